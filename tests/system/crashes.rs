//! A killed daemon loses no acknowledged save, and the next mount finishes its work.

mod power_cut;

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn two_hundred_kills_at_random_moments_lose_nothing() {
    let host = Host::new();
    let packages = [
        (Format::Xpak, "a"),
        (Format::Gpkg, "b"),
        (Format::Xpak, "c"),
        (Format::Gpkg, "d"),
    ];
    let paths =
        packages.map(|(format, name)| host.add(format, name, &with(sample(name), "USE", "0")));
    host.write_index(&paths);
    let (mut random, mut acknowledged, mut turn, mut interrupted) =
        (fastrand::Rng::with_seed(1), [0; 4], 0, 0);

    for _ in 0..200 {
        let mut mount = host.mount();
        host.assert_indexed(&paths);
        assert_eq!(host.leftovers(), "");
        let delay = Duration::from_micros(random.u64(..60_000));
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(delay);
                mount.signal(Signal::SIGKILL);
            });
            loop {
                turn += 1;
                let folder = mount.join(format!("{}-1.0", packages[turn % 4].1));
                let by_rename = || {
                    save(folder.join("USE.tmp"), turn.to_string())
                        .and_then(|()| fs::rename(folder.join("USE.tmp"), folder.join("USE")))
                };
                if (if turn % 3 == 0 {
                    by_rename()
                } else {
                    save(folder.join("USE"), turn.to_string())
                })
                .is_err()
                {
                    break;
                }
                acknowledged[turn % 4] = turn;
            }
        });
        mount.wait();
        interrupted += usize::from(!host.leftovers().is_empty());

        for (at, path) in paths.iter().enumerate() {
            let on_disk: usize = host.entry(path, "USE").parse().unwrap();
            assert!(
                on_disk == acknowledged[at] || on_disk == turn,
                "{path} holds {on_disk}, not {}",
                acknowledged[at]
            );
            assert_eq!(
                host.entries(path),
                with(sample(packages[at].1), "USE", on_disk.to_string())
            );
            acknowledged[at] = on_disk;
        }
    }
    assert!(interrupted > 20, "only {interrupted} kills hit a save");
    host.sh("xpakfs check --fix binpkgs; xpakfs log binpkgs");
}

#[test]
fn everything_is_synced_before_it_is_renamed_and_before_the_save_returns() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_under_strace(
        "-e trace=write,writev,copy_file_range,fsync,renameat,renameat2,openat2,unlinkat",
    );
    // Not from this process: a child that another test starts would inherit the descriptor, and
    // the reply to its `close` could come at any step.
    host.sh("echo new >new; cp new mnt/foo-1.0/USE");
    mount.finish();

    let steps = [
        ("write package", &["write(", ".xpak.xpakfs-new-"][..]),
        ("write package", &["copy_file_range("]),
        ("sync package", &["fsync(", ".xpak.xpakfs-new-"]),
        ("write index", &["write(", "/.Packages."]),
        ("sync index", &["fsync(", "/.Packages."]),
        ("mark", &["O_CREAT", "xpakfs1-"]),
        ("rename package", &["rename", ".xpak\""]),
        ("sync its directory", &["fsync(", "/foo>"]),
        ("rename index", &["rename", "\"Packages"]),
        ("sync the index's directory", &["fsync(", "/binpkgs>"]),
        ("unmark", &["unlinkat(", "xpakfs1-"]),
        // The reply to a `close` is a header alone.
        ("reply", &["writev(", "/dev/fuse", "iov_len=16}], 1"]),
    ];
    let trace = text(host.root.join("trace"));
    let step = |line: &str| {
        steps
            .iter()
            .find(|(_, parts)| parts.iter().all(|part| line.contains(part)))
            .map(|&(step, _)| step)
    };
    let mut seen: Vec<_> = trace
        .lines()
        .filter_map(step)
        .skip_while(|&step| step == "reply")
        .collect();
    let mut expected = steps.map(|(step, _)| step).to_vec();
    seen.dedup();
    expected.dedup();
    assert_eq!(seen, expected);
}

/// A host whose daemon was killed after it replaced `foo` and before it replaced the index.
pub fn interrupted_host() -> Host {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mut mount = host.mount_under_strace("-e trace=renameat -e inject=renameat:signal=KILL");
    save(mount.join("foo-1.0/USE"), "saved").unwrap_err();
    mount.wait();
    assert!(
        host.entry(&Format::Xpak.path("foo"), "USE") == "saved" && !host.index().contains("saved")
    );
    host
}

#[test]
fn only_a_writable_mount_finishes_an_interrupted_save() {
    let host = interrupted_host();
    let before = (host.index(), host.leftovers());
    host.mount_with("-o ro").finish();
    assert_eq!((host.index(), host.leftovers()), before);

    // Neither history nor the same SOURCE is needed.
    let _mount = host.start("xpakfs -f -o nohistory binpkgs/app-misc/foo", "mnt");
    host.assert_indexed(&[Format::Xpak.path("foo")]);
    assert_eq!(host.leftovers(), "");
}

#[test]
fn a_file_that_we_did_not_save_is_never_hashed_into_the_index() {
    let (host, path) = (interrupted_host(), Format::Xpak.path("foo"));
    let index = host.index();
    let package = File::options()
        .write(true)
        .open(host.source.join(path))
        .unwrap();
    let mtime = package.metadata().unwrap().modified().unwrap();
    package
        .write_all_at(b"corrupt", 0)
        .and_then(|()| package.set_modified(mtime))
        .unwrap();
    host.mount().finish();
    assert_eq!((host.index(), host.leftovers()), (index, String::new()));
}

#[test]
fn a_live_daemons_temporary_files_are_left_alone() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (_mount, lock) = (host.mount(), host.lock("Packages"));
    thread::scope(|scope| {
        scope.spawn(|| host.sh("sed -i s/ssl/new/ mnt/foo-1.0/USE"));
        eventually("the staged file", || host.is_staged(&path));
        let leftovers = host.leftovers();
        host.start("xpakfs -f binpkgs", "second").finish();
        host.sh("xpakfs check --fix binpkgs");
        assert_eq!(host.leftovers(), leftovers);
        drop(lock);
    });
    assert_eq!(host.entry(&path, "USE"), "new\n");
}
