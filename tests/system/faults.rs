//! A failure gives the true errno and a logged cause, and loses nothing.

use crate::support::*;

/// Every file of SOURCE, with its digest.
fn snapshot(host: &Host) -> String {
    host.sh("cd binpkgs; find . -type f ! -path './filler*' -exec md5sum {} + | sort")
}

#[test]
fn a_full_disk_at_any_step_of_a_save_changes_nothing() {
    if !has_root() {
        return;
    }
    let out_of_blocks = "mkdir filler; cat /dev/zero >filler/0 || true";
    let out_of_inodes = "mkdir filler; n=0; while touch filler/$n; do n=$((n + 1)); done";
    for format in FORMATS {
        for (fill, free_a_little) in [
            (out_of_blocks, "truncate -s -4096 filler/0"),
            (out_of_inodes, "rm filler/$(ls filler | sed -n 1p)"),
        ] {
            let (host, path) = (Host::new(), format.path("foo"));
            host.sh("mount -t tmpfs -o size=256k,nr_inodes=40 none binpkgs");
            host.fill(format, &["foo"]);
            let (mount, before) = (host.mount(), snapshot(&host));
            host.sh(&format!("cd binpkgs; {fill}"));
            let mut failures = 0;
            while let Err(error) = save(mount.join("foo-1.0/USE"), "new") {
                assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
                assert_eq!(
                    (snapshot(&host), text(mount.join("foo-1.0/USE"))),
                    (before.clone(), "ssl\n".to_owned())
                );
                host.sh(&format!("cd binpkgs; {free_a_little}"));
                failures += 1;
            }
            assert!(failures >= 3, "the package and both indexes each need room");
            assert_eq!(
                mount.log().matches("No space left").count(),
                failures,
                "{}",
                mount.log()
            );
            assert_eq!(host.entry(&path, "USE"), "new");
            host.assert_indexed(&[path]);
        }
    }
}

#[test]
fn a_shell_hears_of_a_full_disk() {
    if !has_root() {
        return;
    }
    for format in FORMATS {
        let host = Host::new();
        host.sh("mount -t tmpfs -o size=256k none binpkgs");
        host.fill(format, &["foo"]);
        let (_mount, before) = (host.mount(), snapshot(&host));
        let assert_refused = |script: &str| {
            let complaint = host.fails(&format!("cd mnt/foo-1.0; {script}"));
            assert_has(&complaint, "No space left");
            assert_eq!(snapshot(&host), before);
            assert_eq!(host.sh("cd mnt/foo-1.0; cat USE; test ! -e NOTES"), "ssl\n");
        };
        assert_refused("echo $(head -c 600k /dev/urandom | base64) >USE");
        host.sh("cat /dev/zero >binpkgs/filler || true");
        for script in ["echo new >USE", "echo new >>USE", ": >USE", "touch NOTES"] {
            assert_refused(script);
        }
        host.sh("cd mnt/foo-1.0; sed -i s/absent/x/ USE; touch USE");
    }
}

#[test]
fn a_save_that_fits_only_thanks_to_reflinks_is_not_refused() {
    if !has_root() {
        return;
    }
    let (host, path) = (Host::new(), Format::Xpak.path("foo"));
    host.sh("truncate -s 300M disk; mkfs.xfs -q disk; mount -o loop disk binpkgs");
    host.put(&path, &xpak(&sample("foo"), &vec![1; 24 << 20]));
    host.write_index(std::slice::from_ref(&path));
    host.sh("fallocate -l $(($(stat -fc '%a * %S' binpkgs) - (12 << 20))) binpkgs/filler");
    let _mount = host.mount();
    host.sh("echo new >mnt/foo-1.0/USE");
    assert_has(&host.index(), "USE: new\n");
}

#[test]
fn a_failed_sync_at_any_step_before_the_commit_changes_nothing() {
    // The package, the two indexes, and the package's directory.
    for step in 1..=4 {
        let host = Host::with(Format::Gpkg, &["foo"]);
        let (mount, before) = (
            host.mount_under_strace(&format!(
                "-e trace=fsync -e inject=fsync:error=EDQUOT:when={step}"
            )),
            snapshot(&host),
        );
        assert_eq!(errno(save(mount.join("foo-1.0/USE"), "new")), libc::EDQUOT);
        assert_eq!(snapshot(&host), before);
        assert_has(&mount.finish(), "cannot save");
    }
}

#[test]
fn an_editor_whose_save_fails_leaves_the_entry_as_it_was() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let (mount, before) = (
        host.mount_under_strace("-e trace=fsync -e inject=fsync:error=ENOSPC"),
        snapshot(&host),
    );
    host.fails(
        "vim -Nu NONE -es --cmd 'set backupskip= backupcopy=no' +s/ssl/new/ +wq mnt/foo-1.0/USE",
    );
    assert_has(
        &host.fails("sed -i s/old/new/ mnt/foo-1.0/RDEPEND"),
        "No space left",
    );
    assert_eq!(
        host.sh("cat mnt/foo-1.0/{USE,RDEPEND}"),
        "ssl\ndev-libs/old\n"
    );
    mount.finish();
    assert_eq!(snapshot(&host), before);
}

#[test]
fn an_index_that_fell_behind_on_a_full_disk_catches_up() {
    if !has_root() {
        return;
    }
    let (host, paths) = (
        Host::new(),
        numbered(30)
            .iter()
            .map(|name| Format::Xpak.path(name))
            .collect::<Vec<_>>(),
    );
    // Only the index is on the small disk.
    host.sh(
        "mount -t tmpfs -o size=256k none binpkgs; mkdir packages binpkgs/app-misc
        mount --bind packages binpkgs/app-misc",
    );
    host.fill(Format::Xpak, &numbered(30));
    let mount = host.mount();
    let filler = File::create(host.source.join("filler")).unwrap();
    eventually("a save that leaves its stanza for later", || {
        filler.set_len(0).unwrap();
        numbered(30)[1..].iter().for_each(|name| {
            save(
                mount.join(format!("{name}-1.0/USE")),
                fastrand::u64(..).to_string(),
            )
            .unwrap()
        });
        (0..)
            .take_while(|page| filler.write_all_at(&[0; 4096], page * 4096).is_ok())
            .for_each(drop);
        save(mount.join("pkg0-1.0/USE"), "late").is_ok()
    });
    assert_eq!(errno(mount.sync()), libc::ENOSPC);
    assert_eq!(
        errno(save(mount.join("pkg1-1.0/USE"), "refused")),
        libc::ENOSPC
    );
    filler.set_len(0).unwrap();
    eventually("the index", || {
        host.leftovers().is_empty() && host.index().contains("late")
    });
    host.assert_indexed(&paths);
}

#[test]
fn a_read_only_source_is_refused_at_open() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    host.sh("mount --bind -o ro binpkgs binpkgs");
    let mount = host.mount();
    assert_eq!(errno(File::create(mount.join("foo-1.0/USE"))), libc::EROFS);
    assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n");
    assert_has(&mount.log(), "foo-1.0-1.xpak: Read-only file system");
}

#[test]
fn a_source_that_disappears_empties_the_mount_until_it_returns() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    let mut file = File::create(mount.join("foo-1.0/USE")).unwrap();
    fs::rename(&host.source, host.root.join("away")).unwrap();
    file.write_all(b"new").unwrap();
    assert_eq!(errno(file.sync_all()), libc::ENOENT);
    drop(file);
    eventually("an empty mount", || names(&mount).is_empty());
    assert_has(&mount.log(), "binpkgs: No such file");

    host.sh("mv away binpkgs");
    eventually("the return", || names(&mount) == ["foo-1.0"]);
    assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n");
    host.sh("rm -r binpkgs; mkdir binpkgs");
    host.fill(Format::Gpkg, &["bar"]);
    eventually("the new SOURCE", || names(&mount) == ["bar-1.0"]);
}

#[test]
fn a_malformed_index_keeps_its_bytes_and_still_gets_its_stanza() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let junk = b"no colon\nCPV: a/b-1\nDESC: caf\xe9\n\n\n\0\0\0 torn";
    host.put("Packages", &[host.index().as_bytes(), junk].concat());
    let mount = host.mount();
    save(mount.join("foo-1.0/USE"), "new").unwrap();
    host.assert_indexed(&[path]);
    assert!(host.bytes("Packages").ends_with(junk));
    assert_has(&mount.log(), "Packages: has malformed or non-UTF-8 lines");
}

#[test]
fn an_index_that_cannot_be_updated_refuses_the_edit_early() {
    for (sabotage, expected) in [
        ("mv Packages ../real; ln -s ../real Packages", libc::ELOOP),
        ("rm Packages.gz; mkfifo Packages.gz", libc::EIO),
    ] {
        let host = Host::with(Format::Xpak, &["foo"]);
        host.sh(&format!("cd binpkgs; {sabotage}"));
        let mount = host.mount();
        assert_eq!(errno(File::create(mount.join("foo-1.0/USE"))), expected);
        assert_has(&mount.log(), "Packages");
    }
}

#[test]
fn a_name_too_long_to_save_under_is_refused_at_open() {
    for (len, is_saved) in [(213, true), (214, false)] {
        let name = "x".repeat(len - "-1.0-1.xpak".len());
        let host = Host::with(Format::Xpak, &[&name]);
        let mount = host.mount();
        match File::create(mount.join(format!("{name}-1.0/USE"))) {
            Ok(file) => assert!(is_saved && file.sync_all().is_ok()),
            refused => assert!(!is_saved && errno(refused) == libc::ENAMETOOLONG),
        }
    }
}

#[test]
fn an_append_only_file_or_directory_is_refused_at_open() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.sh("mount -t tmpfs none binpkgs");
    host.fill(Format::Xpak, &["foo"]);
    let mount = host.mount();
    for path in ["app-misc/foo/*", "app-misc/foo", "Packages.gz"] {
        host.sh(&format!("chattr +a binpkgs/{path}"));
        assert_eq!(errno(File::create(mount.join("foo-1.0/USE"))), libc::EPERM);
        host.sh(&format!("chattr -a binpkgs/{path}"));
    }
}

#[test]
fn a_scan_that_fails_removes_nothing_and_is_tried_again() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    let limit = |soft| host.sh(&format!("prlimit --pid {} --nofile={soft}:", mount.id()));
    limit(1);
    host.sh("touch binpkgs/app-misc/foo/* binpkgs/app-misc");
    host.add(Format::Xpak, "bar", &sample("bar"));
    host.put(
        "app-misc/foo/foo-1.1-1.xpak",
        &host.bytes(&Format::Xpak.path("foo")),
    );
    eventually("the log line", || {
        mount.log().contains("Too many open files")
    });
    assert_eq!(names(&mount), ["foo-1.0"]);
    limit(1000);
    eventually("the next scan", || {
        names(&mount) == ["bar-1.0", "foo-1.0", "foo-1.1"]
    });
    assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n");
}
