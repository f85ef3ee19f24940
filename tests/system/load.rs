//! Threads, descriptors and memory have bounds, and slow requests hold up no others.

use crate::support::*;

/// How many requests of one kind the daemon runs at once.
pub const LANE_WIDTH: usize = 16;

fn count_staged(host: &Host, paths: &[String]) -> usize {
    paths.iter().filter(|path| host.is_staged(path)).count()
}

#[test]
fn any_number_of_writers_are_saved_within_bounds_and_reads_go_on_while_they_wait() {
    let (names, format) = (numbered(600), Format::Xpak);
    let host = Host::with(format, &names);
    let paths: Vec<_> = names.iter().map(|name| format.path(name)).collect();
    let mount = host.start("prlimit --nofile=1024:1024 xpakfs -f binpkgs", "mnt");
    let lock = host.lock("Packages");
    thread::scope(|scope| {
        scope.spawn(|| host.sh("cd mnt; for d in *; do echo new >$d/USE & done; >~/started; wait"));
        eventually("a full lane of waiting saves", || {
            host.root.join("started").exists() && count_staged(&host, &paths) == LANE_WIDTH
        });
        for name in &names {
            assert_eq!(text(mount.join(format!("{name}-1.0/SLOT"))), "0\n");
        }
        assert_eq!(count_staged(&host, &paths), LANE_WIDTH);
        assert!(mount.figure("status", "Threads:") < 5 * LANE_WIDTH as u64);
        assert!(mount.open_descriptors() < 12 * LANE_WIDTH);
        drop(lock);
    });
    mount.sync().unwrap();
    assert_eq!(host.index().matches("USE: new\n").count(), 600);
    host.assert_indexed(&paths);
}

#[test]
fn the_soft_limit_on_descriptors_is_raised() {
    let host = Host::new();
    let mount = host.start("prlimit --nofile=100:900 xpakfs -f binpkgs", "mnt");
    assert_eq!(mount.figure("limits", "Max open files"), 900);
}

#[test]
fn truncating_a_scratch_file_gives_its_memory_back() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    host.sh("cd mnt/foo-1.0; for n in {1..10}; do truncate -s 100M .$n; truncate -s 0 .$n; done");
    assert!(mount.figure("status", "VmHWM:") < 256 << 10);
}

#[test]
fn other_folders_are_read_while_any_number_of_lookups_wait_for_a_slow_package() {
    let (host, slow) = (
        Host::with(Format::Xpak, &["slow", "quick"]),
        Format::Xpak.path("slow"),
    );
    // Until strace is ended, a read of the slow package does not return.
    let mount = host.mount();
    assert!(mount.join("slow-1.0").exists());
    let mut strace = host.command("strace");
    strace.args([
        "-f",
        "-o",
        "trace",
        "-e",
        "trace=pread64",
        "-e",
        "inject=pread64:delay_enter=600s",
    ]);
    strace
        .arg("-P")
        .arg(host.source.join(slow))
        .arg("-p")
        .arg(mount.id().to_string());
    let mut strace = strace
        .stderr(File::create(host.root.join("attached")).unwrap())
        .spawn()
        .unwrap();
    eventually("strace", || {
        text(host.root.join("attached")).contains("attached")
    });
    thread::scope(|scope| {
        let names = ["environment", "USE", "SLOT", "CFLAGS", "PF", "CATEGORY"];
        for name in names {
            let file = mount.join("slow-1.0").join(name);
            scope.spawn(|| fs::metadata(file).unwrap());
        }
        let quick = scope.spawn(|| {
            let waiting = || text(host.root.join("trace")).matches("pread64(").count();
            eventually("the lookups", || waiting() == 6);
            host.sh("timeout 30 sh -c 'ls -l mnt; cat mnt/quick-1.0/environment mnt/quick-1.0/USE'")
        });
        let read = quick.join();
        strace.kill().and(strace.wait()).unwrap();
        assert!(read.unwrap().ends_with("ssl\n"));
    });
}

#[test]
fn the_mount_stays_current_while_a_save_waits_and_the_log_names_the_lock() {
    let (host, path) = (
        Host::with(Format::Xpak, &["foo", "bar"]),
        Format::Xpak.path("foo"),
    );
    let (mount, lock) = (host.mount(), host.lock("Packages"));
    host.sh("ls -l mnt/*; cat mnt/*/SLOT");
    let slot_len = |folder: &str| fs::metadata(mount.join(folder).join("SLOT")).unwrap().len();
    thread::scope(|scope| {
        // The kernel keeps the folder locked for as long as sed's rename waits.
        let _lock = lock;
        scope.spawn(|| host.sh("sed -i s/ssl/new/ mnt/foo-1.0/USE"));
        eventually("the log line", || {
            mount.log().contains("/.Packages.portage_lockfile")
        });
        host.add(Format::Xpak, "foo", &with(sample("foo"), "SLOT", "10\n"));
        eventually("the change", || {
            fs::metadata(mount.join("foo-1.0"))
                .unwrap()
                .modified()
                .unwrap()
                == fs::metadata(host.source.join(&path))
                    .unwrap()
                    .modified()
                    .unwrap()
        });
        host.add(Format::Xpak, "bar", &with(sample("bar"), "SLOT", "10\n"));
        host.add(Format::Xpak, "new", &sample("new"));
        eventually("the rest of the mount", || {
            names(&mount).len() == 3 && slot_len("bar-1.0") == 3
        });
    });
    eventually("the folder itself", || slot_len("foo-1.0") == 3);
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn a_signal_loses_no_edit_whose_close_is_waiting_its_turn() {
    let (names, format) = (numbered(2 * LANE_WIDTH), Format::Xpak);
    let host = Host::with(format, &names);
    let paths: Vec<_> = names.iter().map(|name| format.path(name)).collect();
    let (mut mount, lock) = (host.mount_with("-vv"), host.lock("Packages"));
    let write = |name: &String| {
        let mut file = File::create(mount.join(format!("{name}-1.0/USE"))).unwrap();
        file.write_all(b"new").map(|()| file).unwrap()
    };
    let files: Vec<_> = names.iter().map(write).collect();
    thread::scope(|scope| {
        let _lock = lock;
        files
            .into_iter()
            .for_each(|file| _ = scope.spawn(|| drop(file)));
        eventually("the closes", || {
            count_staged(&host, &paths) == LANE_WIDTH
                && mount.log().matches(" FLUSH ").count() >= names.len()
        });
        mount.signal(nix::sys::signal::Signal::SIGTERM);
        eventually("the unmount", || !mount.is_mounted());
    });
    assert!(mount.wait().success());
    assert_eq!(host.index().matches("USE: new\n").count(), names.len());
}

#[test]
fn a_walk_through_the_folders_has_the_next_entries_read_ahead_of_it_but_only_so_far() {
    let names: Vec<_> = (100..300).map(|number| format!("pkg{number}")).collect();
    let host = Host::with(Format::Xpak, &names);
    let mount = host.mount_under_strace("-e trace=pread64");
    let is_read = |number| text(host.root.join("trace")).contains(&format!("pkg{number}-1.0-1"));
    host.sh("cat mnt/pkg10{0,1,2}-1.0/USE");
    eventually("the last package within reach", || is_read(166));
    mount.finish();
    assert!(!is_read(167));
}
