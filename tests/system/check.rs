//! `xpakfs check`.

use crate::crashes::interrupted_host;
use crate::support::*;

#[test]
fn a_clean_pkgdir_gives_no_output_but_progress_on_a_terminal() {
    for format in FORMATS {
        let host = Host::with(format, &numbered(20));
        let outcome = host.run(
            "xpakfs check binpkgs; xpakfs check binpkgs/app-misc/pkg1
            xpakfs check binpkgs/app-misc/pkg2/*",
        );
        assert_eq!(
            (outcome.status, outcome.stdout + &outcome.stderr),
            (0, String::new())
        );
        assert_has(
            &host.sh("TERM=xterm script -qec 'xpakfs check binpkgs' /dev/null"),
            "/20",
        );
    }
}

#[test]
fn each_finding_is_one_line_with_its_remedy() {
    let host = Host::new();
    let mut paths = ["corrupt", "edited", "gone", "stale", "torn"]
        .map(|name| host.add(Format::Xpak, name, &sample(name)))
        .to_vec();
    paths.push(host.add(Format::Gpkg, "image", &sample("image")));
    paths.push(host.add(
        Format::Gpkg,
        "lacking",
        &entries(&[("RDEPEND", "|| ( a/b")]),
    ));
    host.write_index(&paths);
    host.add(Format::Xpak, "unlisted", &sample("unlisted"));
    host.sh(
        "cd binpkgs; sed -i '/PATH.*stale/,/^$/s/^USE.*/USE: other/' Packages
        cd app-misc; rm gone/*; truncate -s 99 torn/*; sed -i s/days/DAYS/ image/*
        cp -p corrupt/* ~/old; sed -i s/days/DAYS/ corrupt/* edited/*
        touch -r ~/old corrupt/*; touch -d @9 edited/*",
    );
    let before = host.sh("ls -lRa --full-time binpkgs");

    for flag in ["", "--fix"] {
        let outcome = host.run(&format!("xpakfs check {flag} binpkgs | sed s,.*/,,"));
        assert_eq!(outcome.status, 1);
        assert_eq!(outcome.stdout, "\
Packages.gz: does not hold what Packages holds; run emaint binhost --fix
corrupt-1.0-1.xpak: does not match its digests in the index (MD5, SHA1); rebuild it or fetch it again
edited-1.0-1.xpak: has a stale stanza and other digests (MTIME, MD5, SHA1); if it was changed on purpose run emaint binhost --fix, else rebuild it
gone-1.0-1.xpak: has a stanza but no file; run emaint binhost --fix
image-1.0-1.gpkg.tar: damaged: image.tar.zst does not match its BLAKE2B digest in the Manifest; rebuild it or fetch it again
lacking-1.0-1.gpkg.tar: CATEGORY is missing or empty; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: PF is missing or empty; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: RDEPEND has unbalanced parentheses; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: SLOT is missing or empty; correct it through a mount, or rebuild it
stale-1.0-1.xpak: has a stale stanza (USE); run emaint binhost --fix
torn-1.0-1.xpak: damaged: not an xpak, gpkg or RPM package, or a truncated one; rebuild it or fetch it again
unlisted-1.0-1.xpak: is not in the index; run emaint binhost --fix
");
    }
    assert_eq!(host.sh("ls -lRa --full-time binpkgs"), before);
    let outcome = host.run("xpakfs check binpkgs | true");
    assert_eq!((outcome.status, &*outcome.stderr), (1, ""));
}

#[test]
fn fix_finishes_an_interrupted_save() {
    let host = interrupted_host();
    let outcome = host.run("xpakfs check binpkgs");
    assert_eq!(outcome.status, 1);
    assert_has(
        &outcome.stdout,
        "left by an interrupted save; run xpakfs check --fix",
    );
    assert!(
        outcome
            .stdout
            .lines()
            .all(|line| line.ends_with("check --fix")),
        "{}",
        outcome.stdout
    );
    assert_eq!(
        host.sh("xpakfs check --fix binpkgs") + &host.leftovers(),
        ""
    );
    host.assert_indexed(&[Format::Xpak.path("foo")]);
}

#[test]
fn a_stanza_under_another_name_is_a_finding() {
    let host = Host::with(Format::Xpak, &["foo"]);
    host.sh("cd binpkgs; rm Packages.gz; sed -i '/^CPV/s/foo/bar/' Packages");
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "is app-misc/foo-1.0, but its stanza has another CPV",
    );
}

#[test]
fn a_fresh_marker_gets_time_to_go_before_it_is_a_finding() {
    let host = interrupted_host();
    let leftovers = host.leftovers();
    let marker = leftovers
        .lines()
        .find(|name| name.contains("xpakfs1-"))
        .unwrap();
    host.fails("xpakfs check binpkgs");
    let made = fs::metadata(host.root.join(marker)).unwrap().modified();
    assert!(made.unwrap().elapsed().unwrap().as_secs() >= 2);
}
