//! What other programs do to SOURCE shows in the mount, although the kernel caches for long.

use nix::sys::signal::Signal;

use crate::support::*;

/// Waits on `stat` and the listing, which come from the kernel's cache until it is told better.
#[track_caller]
fn await_entry(mount: &Mount, file: &str, value: &str) {
    eventually(file, || {
        fs::metadata(mount.join(file)).is_ok_and(|file| file.len() == value.len() as u64)
    });
    assert_eq!(text(mount.join(file)), value);
}

/// Puts a mount of `foo` through every kind of outside change.
fn assert_follows_changes(host: &Host, mount: &Mount, format: Format) {
    await_entry(mount, "foo-1.0/USE", "ssl\n");
    assert_eq!(
        (names(mount), mount.join("bar-1").exists()),
        (vec!["foo-1.0".to_owned()], false)
    );

    host.put(
        "new/deep/category/bar-1.tbz2",
        &xpak(&sample("bar"), PAYLOAD),
    );
    eventually("the new category", || names(mount) == ["bar-1", "foo-1.0"]);
    await_entry(mount, "bar-1/USE", "ssl\n");

    host.add(
        format,
        "foo",
        &without(with(sample("foo"), "USE", "rebuilt"), "SLOT"),
    );
    await_entry(mount, "foo-1.0/USE", "rebuilt");
    assert!(!mount.join("foo-1.0/SLOT").exists());

    let mut tail = File::options()
        .append(true)
        .open(host.source.join("new/deep/category/bar-1.tbz2"))
        .unwrap();
    tail.set_len(PAYLOAD.len() as u64).unwrap();
    tail.write_all(&xpak(&with(sample("bar"), "USE", "gtk\n"), b""))
        .unwrap();
    eventually("the rewrite in place", || {
        fs::read(mount.join("bar-1/USE")).is_ok_and(|value| value == b"gtk\n")
    });

    host.put(
        "app-misc/foo/foo-1.0-2.xpak",
        &xpak(&entries(&[("USE", "second build")]), PAYLOAD),
    );
    await_entry(mount, "foo-1.0/USE", "second build");
    await_entry(mount, "foo-1.0-1/USE", "rebuilt");

    host.sh("rm -r binpkgs/new binpkgs/app-misc/foo/foo-1.0-2.xpak");
    eventually("the removals", || {
        names(mount) == ["foo-1.0"] && !mount.join("bar-1/USE").exists()
    });
    await_entry(mount, "foo-1.0/USE", "rebuilt");
}

#[test]
fn changes_show_through_inotify() {
    for (format, options) in [(Format::Xpak, "-o poll=0"), (Format::Gpkg, "-o poll=0,ro")] {
        let host = Host::with(format, &["foo"]);
        assert_follows_changes(&host, &host.mount_with(options), format);
    }
}

#[test]
fn changes_show_when_watches_run_out() {
    for fault in [
        "inotify_add_watch:error=ENOSPC:when=2+",
        "inotify_init1:error=EMFILE",
    ] {
        let host = Host::with(Format::Xpak, &["foo"]);
        let mount = host.mount_under_strace(&format!("-e trace=/inotify -e inject={fault}"));
        assert_follows_changes(&host, &mount, Format::Xpak);
        assert_eq!(mount.finish().matches("so it is polled").count(), 1);
    }
}

#[test]
fn changes_behind_a_network_filesystem_are_polled_for_and_saves_work() {
    for options in ["", "-o poll=0.1"] {
        let (host, path) = (Host::with(Format::Gpkg, &["foo"]), Format::Gpkg.path("foo"));
        let _remote = host.start(
            "bindfs -f --no-allow-other -o attr_timeout=0,entry_timeout=0 binpkgs",
            "remote",
        );
        let mount = host.start(&format!("xpakfs -f {options} remote"), "mnt");
        assert_follows_changes(&host, &mount, Format::Gpkg);
        host.sh("sed -i s/old/new/ mnt/foo-1.0/RDEPEND");
        assert_eq!(host.entry(&path, "RDEPEND"), "dev-libs/new\n");
        host.assert_indexed(&[path]);
    }
}

#[test]
fn an_inotify_overflow_loses_nothing() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_with("-v -o poll=0");
    assert_eq!(names(&mount), ["foo-1.0"]);
    mount.signal(Signal::SIGSTOP);
    // Two files in turn, or the kernel would merge the events.
    let noise = ["a", "b"].map(|name| File::create(host.source.join(name)).unwrap());
    let queue: usize = text("/proc/sys/fs/inotify/max_queued_events")
        .trim()
        .parse()
        .unwrap();
    noise
        .iter()
        .cycle()
        .take(queue + 1000)
        .for_each(|file| file.write_all_at(b"x", 0).unwrap());
    host.add(Format::Xpak, "bar", &sample("bar"));
    mount.signal(Signal::SIGCONT);
    eventually("the lost event's package", || {
        names(&mount) == ["bar-1.0", "foo-1.0"]
    });
    assert_has(&mount.log(), "overflowed");
}

#[test]
fn a_download_is_damaged_until_it_is_complete() {
    for format in FORMATS {
        let (host, whole) = (Host::new(), format.build(&sample("foo"), PAYLOAD));
        let mount = host.mount();
        let mut download = File::create(host.source.join("foo-1.xpak")).unwrap();
        download.write_all(&whole[..whole.len() / 2]).unwrap();
        eventually("the folder", || names(&mount) == ["foo-1"]);
        assert_eq!(errno(fs::read(mount.join("foo-1/USE"))), libc::EIO);
        download.write_all(&whole[whole.len() / 2..]).unwrap();
        await_entry(&mount, "foo-1/USE", "ssl\n");
    }
}

#[test]
fn a_reader_never_gets_a_mix_of_versions() {
    for format in FORMATS {
        let version = |turn: u8| {
            with(
                with(entries(&[]), "PAD", vec![b'!'; usize::from(turn) * 999]),
                "BIG",
                vec![turn; 400_000],
            )
        };
        let host = Host::new();
        let path = host.source.join(host.add(format, "foo", &version(0)));
        let mount = host.mount();
        let mut held = File::open(mount.join("foo-1.0/BIG")).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for turn in 1..100 {
                    if turn % 2 == 0 {
                        fs::write(&path, format.build(&version(turn), PAYLOAD)).unwrap()
                    } else {
                        drop(host.add(format, "foo", &version(turn)))
                    }
                }
            });
            while !writer.is_finished() {
                // A torn file may give an error, but never wrong bytes.
                if let Ok(value) = fs::read(mount.join("foo-1.0/BIG")) {
                    assert!(value == vec![value[0]; 400_000]);
                }
            }
        });
        let mut first = Vec::new();
        held.read_to_end(&mut first).unwrap();
        assert!(first == [0; 400_000]);
    }
}

#[test]
fn an_entry_that_a_rebuild_left_the_same_keeps_its_inode() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    let stat = || host.sh("stat --cached=never -c '%i %y' mnt/foo-1.0/CFLAGS");
    let before = stat();
    host.add(Format::Xpak, "foo", &with(sample("foo"), "USE", "rebuilt"));
    await_entry(&mount, "foo-1.0/USE", "rebuilt");
    assert_eq!(stat(), before);
    host.sh("chmod 600 binpkgs/app-misc/foo/*");
    eventually("the new mode", || {
        fs::metadata(mount.join("foo-1.0/CFLAGS")).unwrap().mode() == 0o100600
    });
}

#[test]
fn a_save_goes_on_top_of_a_rebuild() {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mount = host.mount();
        let mut replaced = File::create(mount.join("foo-1.0/CFLAGS")).unwrap();
        let mut appended = File::options()
            .append(true)
            .open(mount.join("foo-1.0/USE"))
            .unwrap();
        let rebuilt = with(with(sample("foo"), "USE", "rebuilt "), "NEW", "x");
        host.put(&path, &format.build(&rebuilt, b"a new payload"));
        replaced
            .write_all(b"mine")
            .and(appended.write_all(b"more"))
            .unwrap();
        close(replaced).and(close(appended)).unwrap();

        let expected = with(with(rebuilt, "CFLAGS", "mine"), "USE", "rebuilt more");
        assert_eq!(
            unpack(&host.bytes(&path)),
            (expected, b"a new payload".to_vec())
        );
        await_entry(&mount, "foo-1.0/USE", "rebuilt more");
    }
}

#[test]
fn a_change_while_a_save_waits_is_neither_undone_nor_resurrected() {
    for is_rebuild in [true, false] {
        let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
        let (mount, lock) = (host.mount(), host.lock("Packages"));
        let outcome = thread::scope(|scope| {
            let saving = scope.spawn(|| save(mount.join("foo-1.0/USE"), "mine"));
            eventually("the staged file", || host.is_staged(&path));
            if is_rebuild {
                host.put(&path, &xpak(&entries(&[("NEW", "x")]), PAYLOAD))
            } else {
                fs::remove_file(host.source.join(&path)).unwrap()
            }
            drop(lock);
            saving.join().unwrap()
        });
        if is_rebuild {
            outcome.unwrap();
            assert_eq!(
                host.entries(&path),
                entries(&[("NEW", "x"), ("USE", "mine")])
            );
        } else {
            assert_eq!(
                (errno(outcome), names(host.source.join("app-misc/foo"))),
                (libc::ENOENT, vec![])
            );
        }
    }
}

#[test]
fn a_rebuild_between_the_last_check_and_the_rename_survives() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount =
        host.mount_under_strace("-e trace=renameat2 -e inject=renameat2:delay_enter=1s:when=1");
    thread::scope(|scope| {
        scope.spawn(|| save(mount.join("foo-1.0/USE"), "mine").unwrap());
        eventually("the rename", || {
            text(host.root.join("trace")).contains("RENAME_EXCHANGE")
        });
        host.put(&path, &xpak(&entries(&[("NEW", "x")]), PAYLOAD));
    });
    assert_eq!(get(&host.entries(&path), "NEW"), Some(b"x".to_vec()));
}
