//! `xpakfs check --reindex`, and how stanzas are compared.

use super::stanzas;
use crate::support::*;

const REINDEX: &str = "xpakfs check --reindex binpkgs";

#[test]
fn it_writes_what_portage_would_and_emerge_installs_from_it() {
    for format in FORMATS {
        let host = Host::with_portage(format);
        host.portage("emerge -B foo bar; FEATURES=-binpkg-multi-instance emerge -B foo");
        let mount = host.mount_with("-o layout=tree");
        host.sh("echo '|| ( doc? ( a/b ) app-misc/bar[ssl=,doc?] )' | tee mnt/app-misc/{foo/foo-1.0-1,foo-1.0}/RDEPEND
            xpakfs check binpkgs");
        mount.finish();
        host.portage("rm binpkgs/Packages*; emaint binhost --fix; xpakfs check binpkgs");
        let sorted = || {
            let mut all: Vec<_> = stanzas(&host).split("\n\n").map(str::to_owned).collect();
            all.sort();
            all
        };
        let theirs = sorted();
        host.portage(&format!(
            "rm binpkgs/Packages.gz; {REINDEX}; emaint binhost --check"
        ));
        assert_has(&theirs.concat(), "RDEPEND: app-misc/bar[ssl]\n");

        assert_eq!(host.sh(&format!("rm binpkgs/Packages*; {REINDEX}")), "");
        assert_eq!(sorted(), theirs);
        assert_has(&host.index(), "PACKAGES: 3\n");
        assert_eq!(host.sh("stat -c %a binpkgs/Packages*"), "644\n644\n");
        host.portage("emaint binhost --check; emerge -K foo");
        assert_eq!(host.installed("bar", "PF"), "bar-1.0\n");
    }
}

#[test]
fn a_string_with_groups_is_compared_too() {
    let host = Host::new();
    let path = host.add(
        Format::Xpak,
        "foo",
        &with(sample("foo"), "RDEPEND", "|| ( a/b a/c )"),
    );
    host.write_index(&[path]);
    host.sh("cd binpkgs; rm Packages.gz; sed -i s,a/c,a/d, Packages");
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "has a stale stanza (RDEPEND)",
    );
}

#[test]
fn it_adds_refreshes_and_drops_in_one_write_and_keeps_the_rest() {
    let host = Host::with(Format::Gpkg, &["gone", "stale", "touched"]);
    host.add(Format::Xpak, "new", &sample("new"));
    host.sh("cd binpkgs; rm app-misc/gone/*; touch -d @9 app-misc/touched/*
        sed -i -e '1i OURS: kept' -e '/PATH.*stale/,/^$/s/^USE.*/USE: other\\nZONE: kept/' Packages");
    let writes = host.count_replacements("Packages");
    assert_eq!(
        host.sh(&format!("{REINDEX}; xpakfs check binpkgs; {REINDEX}")),
        ""
    );
    assert_eq!(writes.take(), 1);

    let [new, stale, touched] = [
        Format::Xpak.path("new"),
        Format::Gpkg.path("stale"),
        Format::Gpkg.path("touched"),
    ];
    host.assert_indexed(&[&new, &touched]);
    let stale = host.stanza(&stale).replace("MTIME", "ZONE: kept\nMTIME");
    assert_eq!(
        stanzas(&host),
        [host.stanza(&new), stale, host.stanza(&touched)].concat()
    );
    assert!(host.index().starts_with("OURS: kept\nPACKAGES: 3\n"));
    assert_eq!(host.leftovers(), "");
}

#[test]
fn it_names_what_it_adds_and_drops_and_a_dry_run_says_the_same() {
    let host = Host::with(Format::Xpak, &["edited", "gone", "twice"]);
    host.add(Format::Xpak, "new", &sample("new"));
    host.add(
        Format::Xpak,
        "edited",
        &with(sample("edited"), "USE", "longer"),
    );
    let repeated = host.index() + &host.stanza(&Format::Xpak.path("twice"));
    host.put("Packages", repeated.as_bytes());
    host.sh("rm binpkgs/app-misc/gone/*");
    let listing = || host.sh("ls -lRa --full-time binpkgs");
    let (before, plan) = (listing(), host.run(&format!("{REINDEX} --dry-run")));
    assert_eq!((plan.status, listing()), (0, before));

    let real = host.run(REINDEX);
    assert_eq!(
        real.stderr,
        "xpakfs: added the stanza of app-misc/new/new-1.0-1.xpak\n\
         xpakfs: dropped the stanza of app-misc/gone/gone-1.0-1.xpak\n\
         xpakfs: dropped a repeated stanza of app-misc/twice/twice-1.0-1.xpak\n"
    );
    let planned = real.stderr.replace("added", "would add");
    assert_eq!(
        plan.stderr,
        planned.replace("dropped", "would drop") + "xpakfs: would write Packages\n"
    );
    assert_has(&plan.stdout, "edited-1.0-1.xpak: would replace its digests");
    assert_eq!(host.sh(&format!("{REINDEX} -n 2>&1")), "");
    for wrong in ["--dry-run", "--reindex --dry-run --fix"] {
        assert_eq!(host.run(&format!("xpakfs check {wrong} binpkgs")).status, 2);
    }
}

#[test]
fn a_long_run_of_dropped_stanzas_is_folded_only_on_a_terminal() {
    let host = Host::with(Format::Xpak, &numbered(20));
    host.sh("rm -r binpkgs/app-misc");
    let plan = host.run(&format!("{REINDEX} -n")).stderr;
    assert_eq!(plan.matches("would drop the stanza of").count(), 20);
    let shown = host.sh(&format!("script -qec '{REINDEX}' /dev/null"));
    assert_eq!(shown.matches("dropped the stanza of").count(), 3);
    assert_has(&shown, "dropped 17 more stanzas");
}

#[test]
fn unevaluated_conditionals_are_no_finding_and_get_evaluated() {
    let host = Host::new();
    let all = with(sample("foo"), "RDEPEND", "a/b[ssl=,doc?]\n  doc? ( a/c )\n");
    let all = with(with(all, "IUSE", "doc ssl"), "EAPI", "8");
    host.add(Format::Xpak, "foo", &all);
    host.sh(&format!("{REINDEX}; rm binpkgs/Packages.gz"));
    let evaluated = stanzas(&host);
    assert_has(&evaluated, "RDEPEND: a/b[ssl]\n");
    let check_with = |value: &str| {
        host.run(&format!(
            "sed -i '/^RDEPEND/c RDEPEND: {value}' binpkgs/Packages; xpakfs check binpkgs"
        ))
    };
    assert_has(&check_with("a/b[doc?]").stdout, "stale stanza (RDEPEND)");
    assert_eq!(check_with("a/b[ssl]").status, 0);
    assert_eq!(check_with("a/b[ssl=,doc?] doc? ( a/c )").status, 0);
    host.sh(REINDEX);
    assert_eq!(stanzas(&host), evaluated);
}

#[test]
fn it_mends_an_index_that_portage_would_misread() {
    for spoil in [
        "sed -i /^VERSION/d Packages",
        "sed -i /^TIMESTAMP/d Packages",
        "sed -i 's/^SIZE: /SIZE:/' Packages",
        "sed -i '3a\\\\' Packages",
        "sed -i '5a no key' Packages",
        "sed '1,/^$/d' Packages >more; cat more >>Packages",
        r"sed -i 's/$/\r/' Packages",
        "sed -i '/^MD5/s/$/ /' Packages",
        "sed -i 's/^PATH:/& /' Packages",
        "sed -i 's,^PATH: ,&./,' Packages",
        "sed -i '/^TIMESTAMP/s/$/x/' Packages",
        "truncate -s 0 Packages",
        "truncate -s 150 Packages",
        "echo noise >Packages.gz",
        "touch Packages.gz",
    ] {
        let host = Host::with(Format::Xpak, &["a", "b"]);
        let whole = stanzas(&host);
        host.sh(&format!("cd binpkgs; {spoil}"));
        if !spoil.ends_with(".gz") {
            host.sh("cd binpkgs; gzip -kf Packages");
        }
        assert_has(
            &host.run("xpakfs check binpkgs").stdout,
            "run xpakfs check --reindex",
        );
        host.sh(&format!("{REINDEX}; xpakfs check binpkgs"));
        assert_eq!(stanzas(&host), whole, "{spoil}");
        assert_has(&host.index(), "VERSION: 0\n");
    }
}

#[test]
fn it_never_vouches_for_damage_and_names_the_digests_that_it_replaces() {
    let host = Host::new();
    let mut paths = ["corrupt", "edited", "torn"]
        .map(|name| host.add(Format::Xpak, name, &sample(name)))
        .to_vec();
    paths.push(host.add(Format::Gpkg, "image", &sample("image")));
    host.write_index(&paths);
    let kept = [0, 2, 3].map(|at| host.stanza(&paths[at]));
    host.add(Format::Gpkg, "unlisted", &sample("unlisted"));
    host.sh(
        "cd binpkgs/app-misc; cp -p corrupt/* ~/old; sed -i s/days/DAYS/ */*; truncate -s 99 torn/*
        touch -r ~/old corrupt/*; touch -d @9 edited/* image/*",
    );

    let outcome = host.run(&format!("{REINDEX} | sed 's,.*/,,; s/[(;].*//'"));
    assert_eq!(
        (outcome.status, &*outcome.stdout),
        (
            1,
            "\
edited-1.0-1.xpak: replaced its digests in the index
corrupt-1.0-1.xpak: does not match its digests in the index\x20
image-1.0-1.gpkg.tar: damaged: image.tar.zst does not match its BLAKE2B digest in the Manifest
torn-1.0-1.xpak: damaged: not an xpak, gpkg or RPM package, or a truncated one
unlisted-1.0-1.gpkg.tar: damaged: image.tar.zst does not match its BLAKE2B digest in the Manifest
"
        )
    );
    host.assert_indexed(&paths[1..2]);
    kept.iter()
        .for_each(|stanza| assert_has(&host.index(), stanza));
    assert!(!host.index().contains("unlisted"));
}

#[test]
fn a_new_stanza_does_not_hide_a_truncated_environment() {
    let host = Host::new();
    let stored = get(&sample("foo"), "environment.bz2").unwrap();
    host.add(
        Format::Xpak,
        "foo",
        &with(
            sample("foo"),
            "environment.bz2",
            &stored[..stored.len() - 1],
        ),
    );
    assert_has(&host.run(REINDEX).stdout, "environment.bz2 is truncated");
}

#[test]
fn with_a_part_of_a_pkgdir_the_other_stanzas_stay() {
    let host = Host::with(Format::Xpak, &["a", "b", "c", "d"]);
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| Format::Xpak.path(name));
    let kept = host.stanza(&c) + &host.stanza(&d);
    host.sh(&format!(
        "cd binpkgs; rm {b} {d}; touch -d @9 {a} {c}
        xpakfs check --reindex {a}; xpakfs check --reindex app-misc/b"
    ));
    assert_eq!(stanzas(&host), host.stanza(&a) + &kept);
    assert_has(&host.index(), "PACKAGES: 3\n");
}

#[test]
fn it_makes_an_index_only_in_a_pkgdir_and_spares_other_programs_files() {
    let host = Host::new();
    host.add(Format::Gpkg, "foo", &sample("foo"));
    for source in [
        ".",
        "binpkgs/app-misc",
        "binpkgs/app-misc/foo",
        "binpkgs/app-misc/foo/*",
    ] {
        let outcome = host.run(&format!("xpakfs check --reindex {source}"));
        assert_eq!(
            (outcome.status, &*outcome.stdout),
            (
                1,
                "Packages: is not made, because SOURCE is not a PKGDIR; give the directory that holds the categories\n"
            )
        );
    }
    assert_eq!(host.sh("find -name 'Packages*'"), "");
    host.put("debian/Packages", b"Package: foo\n\nPackage: bar\n");
    host.sh(REINDEX);
    host.assert_indexed(&[Format::Gpkg.path("foo")]);
    assert_eq!(
        host.bytes("debian/Packages"),
        b"Package: foo\n\nPackage: bar\n"
    );
}

#[test]
fn it_waits_for_portages_lock_and_keeps_what_was_written_meanwhile() {
    let host = Host::with(Format::Xpak, &["a", "b"]);
    let paths = ["a", "b", "c"].map(|name| Format::Xpak.path(name));
    host.sh("touch -d @9 binpkgs/app-misc/*/*");
    let lock = host.lock("Packages");
    let inode = format!(":{} ", lock.metadata().unwrap().ino());
    thread::scope(|scope| {
        scope.spawn(|| host.run(REINDEX));
        eventually("the wait for the lock", || {
            text("/proc/locks")
                .lines()
                .any(|line| line.contains("->") && line.contains(&inode))
        });
        host.add(Format::Xpak, "b", &with(sample("b"), "USE", "rebuilt"));
        host.add(Format::Xpak, "c", &sample("c"));
        host.write_index(&paths[1..]);
        drop(lock);
    });
    host.assert_indexed(&paths);
}

#[test]
fn clients_can_tell_each_write_from_the_last_even_in_one_second() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let timestamp = || {
        host.sh("sed -n 's/^TIMESTAMP: //p' binpkgs/Packages")
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    host.sh(r#"sed -i "s/^TIMESTAMP.*/TIMESTAMP: $EPOCHSECONDS/" binpkgs/Packages"#);
    for turn in 0..3 {
        let before = timestamp();
        host.sh(&format!("touch -d @{turn} binpkgs/*/*/*; {REINDEX}"));
        assert!(timestamp() > before);
        host.assert_indexed(&[Format::Xpak.path("foo")]);
    }
}

#[test]
fn an_index_that_cannot_be_written_is_a_finding() {
    let host = Host::with(Format::Xpak, &["foo"]);
    host.sh("touch -d @9 binpkgs/app-misc/*/*; mkdir binpkgs/.Packages.portage_lockfile");
    let (before, outcome) = (host.index(), host.run(REINDEX));
    assert_eq!((outcome.status, host.index()), (1, before));
    assert_has(&outcome.stdout, "Packages: cannot be written: ");
    assert_has(&outcome.stdout, "only its time differs");
}

#[test]
fn a_stanza_without_a_path_gets_one_even_if_its_package_is_damaged() {
    let host = Host::new();
    host.put("app-misc/foo-1.0.tbz2", &xpak(&sample("foo"), PAYLOAD));
    host.sh(&format!("{REINDEX}; rm binpkgs/Packages.gz"));
    let whole = stanzas(&host);
    for spoil in ["", "truncate -s 99 binpkgs/*/*"] {
        host.sh(&format!("sed -i /^PATH/d binpkgs/Packages; {spoil}"));
        assert_has(
            &host.run("xpakfs check binpkgs").stdout,
            "Packages: has stanzas with no PATH, which HTTP clients need; run",
        );
        assert_eq!(host.run(REINDEX).status, i32::from(!spoil.is_empty()));
        assert_eq!(stanzas(&host), whole);
    }
}

#[test]
fn builds_keep_their_order_and_new_ones_go_by_build_id() {
    let host = Host::new();
    let put = |id: u32| {
        let path = format!("app-misc/foo/foo-1.0-{id}.xpak");
        host.put(&path, &xpak(&sample("foo"), PAYLOAD));
        path
    };
    let order = || {
        host.sh(&format!(
            "{REINDEX}; grep -oP '\\d+(?=.xpak)' binpkgs/Packages | xargs"
        ))
    };
    let paths = [9, 1, 10].map(put);
    assert_eq!(order(), "1 9 10\n");
    host.write_index(&paths);
    host.sh("touch -d @9 binpkgs/*/*/*-9.xpak");
    for id in [100, 20] {
        put(id);
    }
    assert_eq!(order(), "9 1 10 20 100\n");
}

#[test]
fn a_listed_package_is_checked_through_a_symlink_too() {
    let (host, path) = (Host::with(Format::Gpkg, &["foo"]), Format::Gpkg.path("foo"));
    host.sh(&format!(
        "mv binpkgs/app-misc elsewhere; ln -s ../elsewhere binpkgs/app-misc
        xpakfs check binpkgs; touch -d @9 elsewhere/*/*; {REINDEX}"
    ));
    host.assert_indexed(&[&path]);
    let found = host
        .run("sed -i s/days/DAYS/ elsewhere/*/*; xpakfs check binpkgs")
        .stdout;
    assert_has(&found, &format!("{path}: damaged: "));
    assert_has(&found, "image.tar.zst does not match");
}
