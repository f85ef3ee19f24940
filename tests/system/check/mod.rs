//! `xpakfs check`.

mod entries;
mod first_index;
mod mutants;
mod reindex;
mod remedies;
mod repairs;
mod strict;
mod verdicts;

use crate::crashes::interrupted_host;
use crate::support::*;

/// The index without its header.
fn stanzas(host: &Host) -> String {
    host.index().split_once("\n\n").unwrap().1.to_owned()
}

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
Packages.gz: does not hold what Packages holds; run xpakfs check --reindex
corrupt-1.0-1.xpak: does not match its digests in the index (MD5, SHA1); rebuild it or fetch it again
edited-1.0-1.xpak: has a stale stanza and other digests (MTIME, MD5, SHA1); if it was changed on purpose run xpakfs check --reindex, else rebuild it
gone-1.0-1.xpak: has a stanza but no file; run xpakfs check --reindex
image-1.0-1.gpkg.tar: damaged: image.tar.zst does not match its BLAKE2B digest in the Manifest; rebuild it or fetch it again
lacking-1.0-1.gpkg.tar: CATEGORY is missing or empty; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: PF is missing or empty; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: RDEPEND has unbalanced parentheses; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: SLOT is missing or empty; correct it through a mount, or rebuild it
lacking-1.0-1.gpkg.tar: environment.bz2 is missing; bring it back with xpakfs undo, or rebuild the package
stale-1.0-1.xpak: has a stale stanza (USE); run xpakfs check --reindex
torn-1.0-1.xpak: damaged: not an xpak, gpkg or RPM package, or a truncated one; rebuild it or fetch it again
unlisted-1.0-1.xpak: is not in the index; run xpakfs check --reindex
");
    }
    assert_eq!(host.sh("ls -lRa --full-time binpkgs"), before);
    let outcome = host.run("xpakfs check binpkgs | true");
    assert_eq!((outcome.status, &*outcome.stderr), (1, ""));
}

#[test]
fn a_long_run_of_like_findings_is_folded_only_on_a_terminal() {
    let host = Host::with(Format::Xpak, &numbered(20));
    host.sh("cd binpkgs/app-misc; touch -d @9 */*; rm pkg9/*");
    assert_eq!(host.run("xpakfs check binpkgs").stdout.lines().count(), 20);
    let shown = host
        .run("NO_COLOR=1 script -qec 'xpakfs check binpkgs 2>/dev/null' /dev/null")
        .stdout;
    let subjects = shown
        .lines()
        .map(|line| line.rsplit('/').next().unwrap().split_once(';').unwrap().0);
    assert_eq!(
        subjects.collect::<Vec<_>>(),
        [
            "pkg0-1.0-1.xpak: has the right content, and only its time differs from the index (MTIME)",
            "pkg1-1.0-1.xpak: has the right content, and only its time differs from the index (MTIME)",
            "pkg10-1.0-1.xpak: has the right content, and only its time differs from the index (MTIME)",
            "and 16 more: has the right content, and only its time differs from the index (MTIME)",
            "pkg9-1.0-1.xpak: has a stanza but no file",
        ]
    );
}

#[test]
fn a_source_without_packages_is_always_mentioned_and_one_without_an_index_on_a_terminal() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let on_terminal = |dir| host.sh(&format!("script -qec 'xpakfs check {dir}' /dev/null"));
    assert_eq!(
        host.sh("xpakfs check mnt 2>&1 >/dev/null"),
        "xpakfs: SOURCE has no packages\n"
    );
    assert_eq!(
        host.sh("rm binpkgs/Packages*; xpakfs check binpkgs 2>&1"),
        ""
    );
    assert_has(&on_terminal("binpkgs"), "has no index");
}

#[test]
fn two_packages_that_an_older_portage_would_confuse_are_a_warning() {
    let host = Host::new();
    for category in ["acct-group", "acct-user"] {
        let package = Format::Gpkg.build(&with(sample("q"), "CATEGORY", category), PAYLOAD);
        for pkgdir in ["", "../other/"] {
            host.put(&format!("{pkgdir}{category}/q/q-1.0-1.gpkg.tar"), &package);
        }
    }
    host.sh("touch -d @9 {binpkgs,other}/*/*/*; rm -r other/acct-user
        xpakfs check --reindex binpkgs; xpakfs check --reindex other; mv other binpkgs");
    assert_eq!(
        host.sh("xpakfs check binpkgs 2>&1 >/dev/null"),
        "xpakfs: acct-user/q/q-1.0-1.gpkg.tar has the file name, size and mtime of \
         acct-group/q/q-1.0-1.gpkg.tar, so before Portage 3.0.83 emaint and eclean-pkg drop one \
         from the index; touch it and run xpakfs check --reindex\n"
    );
    let remedy = "touch binpkgs/acct-user/q/*; xpakfs check --reindex binpkgs 2>&1";
    assert_eq!(host.sh(remedy), "");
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
    host.sh("xpakfs check --reindex binpkgs; xpakfs check binpkgs");

    let _mount = host.mount();
    host.sh("echo dev-util >mnt/foo-1.0/CATEGORY");
    assert_has(
        &host.run("xpakfs check --reindex binpkgs").stdout,
        "another CPV; correct CATEGORY, or move it to dev-util/foo/foo-1.0-1.xpak and run",
    );
    host.sh("cd binpkgs; mv app-misc dev-util; xpakfs check --reindex .; xpakfs check .");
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
