//! `Packages` and `Packages.gz` follow every save.

mod namesakes;

use crate::support::*;

#[test]
fn only_the_packages_own_fields_and_the_timestamp_change() {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["bar", "foo"]), format.path("foo"));
        let odd = |index: &str| {
            index
                .replace("MD5:", "FUTURE:  kept \nMD5:")
                .replace("VERSION", "URI: x\nVERSION")
        };
        let (old_index, old_stanza) = (odd(&host.index()), odd(&host.stanza(&path)));
        host.put("Packages", old_index.as_bytes());
        let _mount = host.mount();
        host.sh("printf ' a/b\\n\\n\\tCPV: c/d ' >mnt/foo-1.0/RDEPEND");

        assert_has(&host.index(), "RDEPEND: a/b CPV: c/d\n");
        let now = fs::metadata(host.source.join("Packages")).unwrap().mtime();
        let expected = old_index
            .replace(&old_stanza, &odd(&host.stanza(&path)))
            .replace("TIMESTAMP: 1000", &format!("TIMESTAMP: {}", now - 5));
        assert_eq!(host.index(), expected);
        assert!(now >= fs::metadata(host.source.join(&path)).unwrap().mtime() - 1);
    }
}

#[test]
fn a_stanza_without_a_path_belongs_to_its_cpv() {
    let host = Host::new();
    host.put("app-misc/foo-1.0.tbz2", &xpak(&sample("foo"), PAYLOAD));
    host.put("Packages", b"VERSION: 0\n\nCPV: app-misc/foo-1.0\nPATH: other.xpak\n\nCPV: app-misc/foo-1.0\nDESC: old\n\n");
    let _mount = host.mount();
    host.sh("echo new >mnt/foo-1.0/DESCRIPTION");
    assert_has(
        &host.index(),
        "\n\nCPV: app-misc/foo-1.0\nPATH: other.xpak\n\nCPV: app-misc/foo-1.0\nDESC: new\nMD5: ",
    );
}

#[test]
fn nothing_is_invented() {
    let host = Host::with(Format::Xpak, &["listed"]);
    host.add(Format::Xpak, "unlisted", &sample("unlisted"));
    let (_mount, before) = (host.mount(), host.index());
    host.sh("echo a >mnt/unlisted-1.0/USE");
    assert_eq!(host.index(), before);
    host.sh("rm binpkgs/Packages.gz; echo a >mnt/listed-1.0/USE");
    assert_eq!(names(&host.source), ["Packages", "app-misc"]);
    host.sh("rm binpkgs/Packages; echo b >mnt/listed-1.0/USE");
    assert_eq!(names(&host.source), ["app-misc"]);
}

#[test]
fn the_nearest_index_that_lists_the_package_is_used_even_outside_source() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    host.put("app-misc/Packages", b"VERSION: 0\n\nCPV: a/other-1\n\n");
    fs::create_dir(host.source.join("app-misc/foo/Packages")).unwrap();
    let mount = host.start("xpakfs -f binpkgs/app-misc/foo", "mnt");
    save(mount.join("foo-1.0/USE"), "far").unwrap();
    host.assert_indexed(&[&path]);

    host.put(
        "app-misc/Packages",
        b"VERSION: 0\n\nCPV: a/foo-1\nPATH: foo/foo-1.0-1.xpak\n\n",
    );
    save(mount.join("foo-1.0/USE"), "near").unwrap();
    assert_has(&text(host.source.join("app-misc/Packages")), "USE: near\n");
    assert_has(&host.index(), "USE: far\n");
}

#[test]
fn each_of_the_first_ten_saves_returns_with_the_index_right() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    for turn in 0..10 {
        save(mount.join("foo-1.0/USE"), turn.to_string()).unwrap();
        assert_has(&host.index(), &host.stanza(&path));
    }
}

#[test]
fn a_long_run_shares_index_writes_and_ends_right() {
    for format in FORMATS {
        let (host, paths) = (
            Host::with(format, &numbered(100)),
            numbered(100)
                .iter()
                .map(|name| format.path(name))
                .collect::<Vec<_>>(),
        );
        let (mount, replacements) = (host.mount(), host.count_replacements("Packages"));
        host.sh("sed -i s/old/synced/ mnt/*/RDEPEND; sync mnt");
        host.assert_indexed(&paths);
        assert!(replacements.take() < 90);

        host.sh("sed -i s/synced/awaited/ mnt/*/RDEPEND");
        eventually("the index", || {
            !host.index().contains("synced") && host.leftovers().is_empty()
        });
        host.assert_indexed(&paths);

        host.sh("sed -i s/awaited/unmounted/ mnt/*/RDEPEND");
        mount.finish();
        host.assert_indexed(&paths);
        assert_eq!(host.leftovers(), "");
    }
}

#[test]
fn a_save_does_not_vouch_for_a_payload_that_has_rotted() {
    for payload_len in [100, 3 << 20] {
        let (host, path) = (Host::new(), Format::Xpak.path("foo"));
        host.put(&path, &xpak(&sample("foo"), &vec![0; payload_len]));
        host.write_index(std::slice::from_ref(&path));
        let mount = host.mount();
        host.sh(&format!(
            "echo a >mnt/foo-1.0/USE; cp -p binpkgs/{path} good
            printf x | dd of=binpkgs/{path} conv=notrunc status=none; touch -r good binpkgs/{path}"
        ));
        let (rotted, edit) = (host.bytes(&path), "sed -i s/old/new/ mnt/foo-1.0/RDEPEND");
        assert_has(&host.fails(edit), "Input/output error");
        assert_has(
            &host.fails("echo b >>mnt/foo-1.0/USE"),
            "Input/output error",
        );
        assert_has(&host.fails("xpakfs undo --dry-run binpkgs"), "corrupt");
        assert_has(&mount.log(), "so it may be corrupt");
        assert!(host.bytes(&path) == rotted);
        assert_has(&host.run("xpakfs check binpkgs").stdout, "does not match");

        // With another mtime it may as well have been changed on purpose.
        host.sh(&format!("touch -d @1000 binpkgs/{path}; {edit}"));
        assert_has(&mount.log(), "which now vouches for it");
        host.assert_indexed(&[&path]);
    }
}

#[test]
fn a_stanza_that_is_still_owed_raises_no_doubt() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
    host.sh("for turn in {10..30}; do echo $turn | tee one/foo-1.0/USE; echo a$turn >two/foo-1.0/CFLAGS; done");
    assert_eq!(mounts.map(Mount::finish), ["", ""]);
}

#[test]
fn a_gpkg_with_a_rotted_image_still_shows_it_after_a_save() {
    let host = Host::with(Format::Gpkg, &["foo"]);
    let _mount = host.mount();
    host.sh("sed -i s/days/DAYS/ binpkgs/*/*/*; echo a >mnt/foo-1.0/USE");
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "image.tar.zst does not match",
    );
}

#[test]
fn a_parallel_mass_edit_shares_index_writes() {
    let host = Host::with(Format::Xpak, &numbered(100));
    let (_mount, replacements) = (host.mount(), host.count_replacements("Packages"));
    host.sh("cd mnt; for folder in *; do echo new >$folder/USE & done; wait; sync .");
    let paths = numbered(100)
        .into_iter()
        .map(|name| Format::Xpak.path(&name));
    host.assert_indexed(&paths.collect::<Vec<_>>());
    assert_eq!(host.index().matches("USE: new\n").count(), 100);
    assert!(replacements.take() < 50);
}

#[test]
fn whatever_else_is_called_packages_blocks_no_edit_and_is_no_finding() {
    for make in [
        "ln -s home Packages; mkdir home",
        "ln -s nowhere Packages",
        "ln -s Packages Packages",
        "mkfifo Packages",
        "ln -s other Packages; printf 'TIMESTAMP: 1\\n\\nCPV: a/b-1\\n' >other",
        "truncate -s 65M Packages",
    ] {
        let host = Host::new();
        host.put("foo-1.0.tbz2", &xpak(&sample("foo"), PAYLOAD));
        host.sh(make);
        let mount = host.mount();
        assert_eq!(
            host.sh("echo new >mnt/foo-1.0/USE; xpakfs check binpkgs"),
            ""
        );
        assert_eq!(host.entry("foo-1.0.tbz2", "USE"), "new\n");
        assert_eq!(mount.finish(), "", "{make}");
    }
}

#[test]
fn repo_revisions_follows_an_edit_where_a_stanza_has_it() {
    let host = Host::with(Format::Xpak, &["a", "b"]);
    host.sh("cd binpkgs; rm Packages.gz; sed -i '/^PATH.*a-1/a REPO_REVISIONS: {}' Packages");
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "stale stanza (REPO_REVISIONS)",
    );
    let _mount = host.mount();
    host.sh("echo '{gentoo: abc}' | tee mnt/{a,b}-1.0/REPO_REVISIONS");
    assert_eq!(
        host.index()
            .matches("REPO_REVISIONS: {gentoo: abc}\n")
            .count(),
        1
    );
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "which is not a JSON object",
    );
    host.sh("rm mnt/*/REPO_REVISIONS; xpakfs check binpkgs");
    assert!(!host.index().contains("REPO_REVISIONS"));
}

#[test]
fn the_first_save_warns_of_a_ttl_in_the_header() {
    for (ttl, expected) in [("3600", 1), ("0", 0), ("soon", 0)] {
        let host = Host::with(Format::Xpak, &["bar", "foo"]);
        host.sh(&format!("sed -i '1a TTL: {ttl}' binpkgs/Packages"));
        let warnings = |log: &str| log.matches("up to 3600 seconds").count();
        let mount = host.mount();
        host.sh("cat mnt/*/USE");
        assert_eq!(mount.log(), "");
        host.sh("sed -i s/old/new/ mnt/*/RDEPEND; sync mnt; echo a >mnt/foo-1.0/USE");
        let log = mount.finish();
        assert_eq!((warnings(&log), log.lines().count()), (expected, expected));

        for command in ["move --rule 'move dev-libs/new a/b'", "undo"] {
            let log = host.sh(&format!("xpakfs {command} binpkgs 2>&1"));
            assert_eq!(warnings(&log), expected, "{command}");
        }
    }
}

#[test]
fn recovery_adds_and_drops_the_stanzas_that_markers_call_for() {
    let host = Host::with(Format::Xpak, &["deleted", "kept"]);
    for name in ["added", "foreign"] {
        host.add(Format::Xpak, name, &sample(name));
    }
    host.sh("cd binpkgs/app-misc; mkdir unborn
        for name in added deleted foreign kept unborn; do touch $name/.$name-1.0-1.xpak.xpakfs2-2; done
        rm deleted/*; cd added; touch .$(ls).xpakfs1-$(md5sum <* | cut -c-32)");
    let found = host.run("xpakfs check --fix binpkgs | cut -d/ -f3").stdout;
    assert_eq!(
        found,
        "foreign-1.0-1.xpak: is not in the index; run xpakfs check --reindex\n"
    );
    let stanzas = ["added", "kept"].map(|name| host.stanza(&Format::Xpak.path(name)));
    assert!(
        host.index()
            .ends_with(&format!("VERSION: 0\n\n{}", stanzas.concat()))
    );
    assert_has(&host.index(), "PACKAGES: 2\n");
    assert_eq!(host.leftovers(), "");
}

#[test]
fn a_save_lists_a_package_whose_first_stanza_another_process_owes() {
    let host = Host::with(Format::Xpak, &["old"]);
    let path = host.add(Format::Xpak, "new", &sample("new"));
    let _mount = host.mount();
    host.sh("touch binpkgs/app-misc/new/.new-1.0-1.xpak.xpakfs2-2; echo x >mnt/new-1.0/USE");
    host.assert_indexed(&[path]);
    assert_eq!(host.leftovers(), "");
}
