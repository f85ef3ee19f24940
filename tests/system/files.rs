//! A folder's files behave as files do, and each change reaches the package.

use std::time::{Duration, SystemTime};

use crate::support::*;

/// Runs a test on a mount of `foo-1.0` in each format. It gets the folder and the package's path.
fn on_foo(test: impl Fn(&Host, &Mount, &Path, &str)) {
    for format in FORMATS {
        let host = Host::with(format, &["foo"]);
        let mount = host.mount();
        test(&host, &mount, &mount.join("foo-1.0"), &format.path("foo"));
    }
}

#[test]
fn files_are_the_entries_with_the_packages_owner_mode_and_time() {
    for format in FORMATS {
        let host = Host::new();
        let entries = with(
            with(sample("foo"), "EMPTY", ""),
            "BINARY",
            random_bytes(300_000),
        );
        let path = host.add(format, "foo", &entries);
        host.sh(&format!(
            "chmod 750 binpkgs/{path}; touch -d @1234567890 binpkgs/{path}"
        ));
        let package = fs::metadata(host.source.join(path)).unwrap();
        for options in ["-o rw", "-o ro"] {
            let mount = host.mount_with(options);
            assert_eq!(names(mount.join("foo-1.0")).len(), entries.len());
            for (name, value) in &entries {
                let file = fs::metadata(mount.join("foo-1.0").join(name)).unwrap();
                assert_eq!(
                    (file.len(), file.mode(), file.mtime()),
                    (value.len() as u64, 0o100640, 1234567890)
                );
                assert_eq!((file.uid(), file.gid()), (package.uid(), package.gid()));
                assert_eq!(&fs::read(mount.join("foo-1.0").join(name)).unwrap(), value);
            }
        }
    }
}

#[test]
fn reading_costs_neither_the_payload_nor_descriptors() {
    for format in FORMATS {
        let host = Host::with(format, &numbered(300));
        host.put(
            &format.path("big"),
            &format.build(&sample("big"), &vec![0; 32 << 20]),
        );
        let mount = host.mount();
        let before = mount.figure("io", "rchar:");
        assert_eq!(text(mount.join("big-1.0/USE")), "ssl\n");
        assert!(mount.figure("io", "rchar:") - before < 64 << 10);

        let open: Vec<_> = numbered(300)
            .iter()
            .map(|name| File::open(mount.join(format!("{name}-1.0/USE"))).unwrap())
            .collect();
        assert!(
            mount.open_descriptors() < 20,
            "with {} files open",
            open.len()
        );
    }
}

#[test]
fn creating_renaming_and_deleting_keep_the_order_of_entries() {
    on_foo(|host, mount, folder, path| {
        for name in ["XXHASH64", "XXH64SUM", "sediments", "USE.options"] {
            // Unlike a shell, cp makes a file exclusively, as the tools with such names do.
            host.sh(&format!("printf x >x; cp x mnt/foo-1.0/{name}"));
            assert_eq!(host.entries(path), with(sample("foo"), name, "x"));
            fs::remove_file(folder.join(name)).unwrap();
        }
        for name in ["NOTES", "CFLAGS_OLD", "license.json", &"n".repeat(255)] {
            save(folder.join(name), "x").unwrap();
            assert_eq!(host.entries(path), with(sample("foo"), name, "x"));
            fs::remove_file(folder.join(name)).unwrap();
        }
        fs::rename(folder.join("CFLAGS"), folder.join("CXXFLAGS")).unwrap();
        fs::rename(folder.join("USE"), folder.join("RDEPEND")).unwrap();
        let mut expected = with(without(sample("foo"), "USE"), "RDEPEND", "ssl\n");
        expected[1].0 = "CXXFLAGS".to_owned();
        assert_eq!(host.entries(path), expected);
        mount.sync().unwrap();
        host.assert_indexed(&[path]);
    });
}

#[test]
fn a_save_that_changes_nothing_leaves_the_file_untouched() {
    on_foo(|host, mount, _, path| {
        let stat = || {
            host.sh(&format!(
                "stat -c '%i %y %z' binpkgs/{path} binpkgs/Packages"
            ))
        };
        let before = stat();
        host.sh(
            "cd mnt/foo-1.0; echo ssl >USE; sed -i s/x/x/ CFLAGS environment; touch SLOT
            chmod 600 PF; echo x >.swp; sync USE",
        );
        mount.sync().unwrap();
        assert_eq!(stat(), before);
    });
}

#[test]
fn a_package_keeps_its_attributes_and_its_other_links_keep_the_old_content() {
    on_foo(|host, _, folder, path| {
        let owner = if rustix::process::geteuid().is_root() {
            "chown 12:34 $p;"
        } else {
            ""
        };
        let attributes = format!("p=binpkgs/{path}; stat -c '%u %g %a' $p; getfattr -dm- $p");
        host.sh(&format!(
            "p=binpkgs/{path}; {owner} chmod 604 $p
            setfattr -n user.note -v kept $p; touch -d @1000 $p; ln $p snapshot
            setfacl -dm u:77:rw ${{p%/*}}"
        ));
        let (old_attributes, old_bytes) = (host.sh(&attributes), host.bytes(path));
        save(folder.join("USE"), "new").unwrap();
        assert_eq!(host.sh(&attributes), old_attributes);
        assert_eq!(fs::read(host.root.join("snapshot")).unwrap(), old_bytes);
        assert!(fs::metadata(host.source.join(path)).unwrap().mtime() > 1000);
        assert_eq!(host.entry(path, "USE"), "new");
    });
}

#[test]
fn an_entry_keeps_its_inode_and_mtime_while_neighbours_are_saved() {
    on_foo(|host, _, _, _| {
        // --cached=never asks the daemon and not the kernel's cache.
        let stat =
            || host.sh("stat --cached=never -c '%i %y' mnt/foo-1.0/{CFLAGS,environment.bz2}");
        let before = stat();
        host.sh("cd mnt/foo-1.0; echo a >USE; sed -i s/old/new/ RDEPEND; rm SLOT");
        assert_eq!(stat(), before);
    });
}

#[test]
fn chmod_chown_and_utimes_hold_while_mounted() {
    on_foo(|host, _, folder, _| {
        host.sh(
            "cd mnt/foo-1.0; chmod 751 USE .; chown 5:6 USE .; touch -d @1000 USE .
            echo a >CFLAGS",
        );
        assert_eq!(
            host.sh("stat --cached=never -c '%a %u %g %Y' mnt/foo-1.0/{USE,}"),
            "751 5 6 1000\n".repeat(2)
        );
        save(folder.join("USE"), "new").unwrap();
        assert!(
            fs::metadata(folder.join("USE"))
                .unwrap()
                .modified()
                .unwrap()
                > SystemTime::UNIX_EPOCH + Duration::from_secs(1000)
        );
    });
}

#[test]
fn an_entry_renamed_to_a_scratch_name_stays_until_the_scratch_file_goes() {
    on_foo(|host, _, folder, path| {
        host.sh("cd mnt/foo-1.0; mv USE USE.bak; mv USE.bak USE~; test ! -e USE");
        assert_eq!(
            (host.entries(path), text(folder.join("USE~"))),
            (sample("foo"), "ssl\n".to_owned())
        );
        host.sh("cd mnt/foo-1.0; mv USE~ USE; mv CFLAGS CFLAGS~; echo new >CFLAGS; rm CFLAGS~");
        assert_eq!(host.entries(path), with(sample("foo"), "CFLAGS", "new\n"));
        host.sh("cd mnt/foo-1.0; mv CFLAGS .gone; rm .gone");
        assert_eq!(host.entries(path), without(sample("foo"), "CFLAGS"));
    });
}

#[test]
fn deleting_entries_while_listing_them_misses_none() {
    for format in FORMATS {
        let host = Host::new();
        let path = host.add(
            format,
            "foo",
            &numbered(150)
                .into_iter()
                .map(|name| (name.repeat(30), vec![1]))
                .collect(),
        );
        let mount = host.mount();
        let removed = fs::read_dir(mount.join("foo-1.0"))
            .unwrap()
            .map(|child| fs::remove_file(child.unwrap().path()).unwrap())
            .count();
        assert_eq!(
            (removed, host.entries(&path), names(mount.join("foo-1.0"))),
            (150, vec![], vec![])
        );
    }
}

#[test]
fn a_reader_keeps_the_entry_that_it_opened() {
    on_foo(|host, _, folder, _| {
        let old = random_bytes(1 << 20);
        save(folder.join("CONTENTS"), &old).unwrap();
        let [replaced, removed] =
            ["CONTENTS", "USE"].map(|name| File::open(folder.join(name)).unwrap());
        host.sh("cd mnt/foo-1.0; echo new >x.tmp; mv x.tmp CONTENTS; rm USE");
        assert_eq!(io::read_to_string(removed).unwrap(), "ssl\n");
        let mut read = Vec::new();
        (&replaced).read_to_end(&mut read).unwrap();
        assert!(read == old && replaced.metadata().unwrap().nlink() == 0);
        assert_eq!(text(folder.join("CONTENTS")), "new\n");
    });
}

#[test]
fn two_appenders_lose_nothing() {
    on_foo(|host, _, _, path| {
        host.sh(
            "append() { for n in {1..30}; do echo $1$n >>mnt/foo-1.0/NOTES; done; }
            append a & append b; wait $!",
        );
        let notes = host.entry(path, "NOTES");
        for writer in ["a", "b"] {
            let lines: Vec<_> = notes
                .lines()
                .filter(|line| line.starts_with(writer))
                .collect();
            assert_eq!(
                lines,
                (1..=30)
                    .map(|number| format!("{writer}{number}"))
                    .collect::<Vec<_>>()
            );
        }
    });
}

#[test]
fn unusable_and_repeated_names_survive_a_save() {
    for format in FORMATS {
        let host = Host::new();
        let odd = entries(&[
            ("USE", "first"),
            ("a/b", "1"),
            (&"n".repeat(300), "2"),
            (".hidden", "3"),
            ("USE", "last"),
        ]);
        let path = host.add(format, "foo", &odd);
        let mount = host.mount();
        assert_eq!(names(mount.join("foo-1.0")), [".hidden", "USE"]);
        assert_eq!(text(mount.join("foo-1.0/USE")), "last");
        assert_has(&mount.log(), "a/b: not shown");
        save(mount.join("foo-1.0/.hidden"), "4").unwrap();
        // Portage refuses a gpkg that has an entry twice, so there the hidden one goes.
        let kept = odd[usize::from(format == Format::Gpkg)..].to_vec();
        assert_eq!(host.entries(&path), with(kept, ".hidden", "4"));
        fs::remove_file(mount.join("foo-1.0/USE")).unwrap();
        assert_eq!(get(&host.entries(&path), "USE"), None);
    }
}

#[test]
fn a_real_entry_called_environment_wins() {
    let host = Host::new();
    let path = host.add(
        Format::Xpak,
        "foo",
        &with(sample("foo"), "environment", "real\n"),
    );
    let _mount = host.mount();
    assert_eq!(
        host.sh("cd mnt/foo-1.0; cat environment; echo more >>environment; ls env*"),
        "real\nenvironment\nenvironment.bz2\n"
    );
    assert_eq!(
        host.entries(&path),
        with(sample("foo"), "environment", "real\nmore\n")
    );
}

#[test]
fn what_portage_would_reject_is_stored_with_a_warning() {
    on_foo(|host, mount, _, path| {
        host.sh("cd mnt/foo-1.0; echo '|| ( a/b' >RDEPEND; echo bar-2 >PF; rm SLOT *.bz2");
        assert_eq!(host.entry(path, "RDEPEND"), "|| ( a/b\n");
        for warning in [
            "RDEPEND has unbalanced parentheses",
            r#"PF has "bar-2", which does not match the file name"#,
            "SLOT is missing",
            "environment.bz2 is missing",
        ] {
            assert_eq!(mount.log().matches(warning).count(), 1, "{}", mount.log());
        }
    });
}

#[test]
fn a_read_only_mount_refuses_every_change() {
    let host = Host::with(Format::Gpkg, &["foo"]);
    let _mount = host.mount_with("-o ro");
    for script in ["echo a >USE", "touch NOTES", "rm USE", "mv USE x"] {
        assert_has(
            &host.fails(&format!("cd mnt/foo-1.0; {script}")),
            "Read-only file system",
        );
    }
}
