//! The mount command as a system tool: usage, the daemon, signals, mount(8) and installation.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn mistakes_get_a_message_and_a_status_before_any_daemon_starts() {
    let host = Host::with(Format::Xpak, &["foo"]);
    for (arguments, status, message) in [
        ("binpkgs", 2, "<MOUNTPOINT>"),
        ("-o ro,bogus binpkgs mnt", 2, "unknown option 'bogus'"),
        ("-o layout=deep binpkgs mnt", 2, "write layout=flat|tree"),
        ("-o poll=-1 binpkgs mnt", 2, "write poll=SECONDS"),
        ("-o ro=1 binpkgs mnt", 2, "write ro"),
        ("-o sign binpkgs mnt", 2, "write sign=KEY"),
        ("undo binpkgs", 2, "--last"),
        ("undo --last 1 --since 1m binpkgs", 2, "cannot be used with"),
        ("log --since soon binpkgs", 2, "--since"),
        ("log -o ro binpkgs", 2, "unknown option 'ro'"),
        ("check missing", 1, "missing: No such file"),
        ("missing mnt", 1, "missing: No such file"),
        ("/dev/null mnt", 1, "not a directory or a package file"),
        ("binpkgs missing", 1, "missing: No such file"),
        ("binpkgs binpkgs/Packages", 1, "not a directory"),
        ("binpkgs binpkgs", 1, "may not be SOURCE"),
        ("binpkgs binpkgs/app-misc", 1, "may not be SOURCE"),
        ("binpkgs/app-misc binpkgs", 1, "may not be SOURCE"),
        (
            "-o log=missing/log binpkgs mnt",
            1,
            "missing/log: No such file",
        ),
    ] {
        let outcome = host.run(&format!("xpakfs {arguments}"));
        assert_eq!(outcome.status, status, "{arguments}");
        assert_has(&outcome.stderr, message);
    }
}

#[test]
fn the_command_returns_with_a_usable_mount_and_leaves_a_daemon() {
    let host = Host::with(Format::Xpak, &["foo"]);
    // `run` waits for its pipes to close, so this also shows that the daemon lets go of them.
    assert_eq!(
        host.sh("xpakfs binpkgs mnt -v -o log=log -o layout=flat; cat mnt/foo-1.0/USE"),
        "ssl\n"
    );
    assert_eq!(
        host.sh("findmnt -rno FSTYPE,SOURCE mnt"),
        format!("fuse.xpakfs {}\n", host.source.display())
    );
    assert_eq!(
        host.sh("stat -fc '%b %S' mnt"),
        host.sh("stat -fc '%b %S' binpkgs")
    );
    host.sh("cd mnt/foo-1.0; echo a >USE; echo a >USE~; cd; fusermount3 -uz mnt");
    eventually("the daemon's end", || {
        text(host.root.join("log")).contains("USE~: scratch file dropped")
    });
    assert_has(&text(host.root.join("log")), "info: saved");
}

#[test]
fn a_signal_ends_even_a_busy_mount_cleanly() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let host = Host::with(Format::Xpak, &numbered(20));
        let mut mount = host.mount();
        host.sh("sed -i s/old/new/ mnt/*/RDEPEND");
        let _unfinished = File::create(mount.join("pkg0-1.0/USE")).unwrap();
        mount.signal(signal);
        assert!(mount.wait().success() && !mount.is_mounted());
        assert_has(&mount.log(), "USE: not saved, for it is still open");
        assert_eq!(
            host.sh("xpakfs check binpkgs") + &host.entry(&Format::Xpak.path("pkg0"), "USE"),
            "ssl\n"
        );
    }
}

#[test]
fn a_dead_mount_gets_a_message_that_says_how_to_clear_it() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mut mount = host.mount();
    assert_eq!(names(&mount), ["foo-1.0"]);
    mount.signal(Signal::SIGKILL);
    mount.wait();
    assert_has(&host.fails("xpakfs binpkgs mnt"), "fusermount3 -uz mnt");
}

#[test]
fn auto_unmount_clears_the_mount_of_a_killed_daemon() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_with("-o auto_unmount");
    assert_eq!(names(&mount), ["foo-1.0"]);
    mount.signal(Signal::SIGKILL);
    eventually("the unmount", || !mount.is_mounted());
}

#[test]
fn the_daemon_logs_to_syslog_and_a_missing_device_is_explained() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.put("bad.xpak", b"%s%n");
    let syslog = UnixDatagram::bind(host.root.join("syslog")).unwrap();
    let output = host.sh_in_namespace(
        "ln -s $PWD/syslog /dev/log; xpakfs binpkgs mnt
        ! ls mnt/bad; umount mnt; rm /dev/fuse; ! xpakfs binpkgs mnt 2>&1",
    );
    assert_has(&output, "cannot open /dev/fuse");
    let mut line = [0; 1000];
    syslog
        .set_nonblocking(true)
        .and_then(|()| syslog.recv(&mut line))
        .unwrap();
    let line = String::from_utf8_lossy(&line);
    assert!(
        line.starts_with("<27>")
            && line.contains("xpakfs")
            && line.contains("bad.xpak: not an xpak"),
        "{line}"
    );
}

#[test]
fn mount_8_and_fstab_work() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Gpkg, &["foo"]);
    let output = host.sh_in_namespace(
        "mount --bind bin /usr/local/sbin
        mount -t fuse.xpakfs -o nohistory $PWD/binpkgs mnt; echo new >mnt/foo-1.0/USE; umount mnt
        echo $PWD/binpkgs $PWD/mnt fuse.xpakfs defaults,rw,noexec,nosuid,nodev,noauto,user,nofail,_netdev,x-systemd.automount,x-systemd.idle-timeout=60,layout=tree,nohistory 0 0 >fstab
        mount -T fstab $PWD/mnt; cat mnt/app-misc/foo/foo-1.0-1/USE
        findmnt -rno FSTYPE,VFS-OPTIONS mnt; umount mnt",
    );
    assert_eq!(output, "new\nfuse.xpakfs rw,nosuid,nodev,noexec,noatime\n");
}

#[test]
fn install_puts_the_command_its_man_page_and_completions_under_a_prefix() {
    let host = Host::new();
    host.sh(&format!(
        "DESTDIR=stage PREFIX=/usr XPAKFS='{XPAKFS}' '{PROJECT}/scripts/install'"
    ));
    let share = "cd stage/usr/share;";
    let manual = host.run(&format!(
        "{share} MANWIDTH=200 man --warnings -l man/man1/xpakfs.1"
    ));
    assert_eq!(manual.stderr, "");
    for text in [&manual.stdout, &host.sh("stage/usr/bin/xpakfs --help")] {
        for option in "layout=flat|tree log=FILE sign=KEY poll=SECONDS history=DIR nohistory allow_other allow_root auto_unmount undo /mnt/x".split(' ') {
            assert_has(text, option);
        }
    }
    assert_has(&manual.stdout, "--dry-run");
    let bash = ". bash-completion/completions/xpakfs; COMP_WORDS=(xpakfs -o noh)
        COMP_CWORD=2; _xpakfs xpakfs noh -o; echo $COMPREPLY";
    assert_eq!(host.sh(&format!("{share} {bash}")), "nohistory\n");
    assert_has(&host.sh(&format!("{share} fish -Nc 'source fish/vendor_completions.d/xpakfs.fish; complete -C \"xpakfs undo --d\"'")), "--dry-run");
    host.sh(&format!("{share} zsh -n zsh/site-functions/_xpakfs"));
}
