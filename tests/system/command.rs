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
        ("-v log binpkgs", 2, "options go after 'log'"),
        ("mount binpkgs mnt", 2, "unexpected argument 'mnt'"),
        ("undo --last 1 --since 1m binpkgs", 2, "cannot be used with"),
        ("log --since soon binpkgs", 2, "--since"),
        ("log -o ro binpkgs", 2, "unknown option 'ro'"),
        ("-o imgae binpkgs mnt", 2, "did you mean 'image'?"),
        ("-o allow-other binpkgs mnt", 2, "mean 'allow_other'?"),
        ("-o noimage binpkgs mnt", 2, "option 'noimage'\n"),
        ("undo -o key=K binpkgs", 2, "did you mean 'sign=KEY'?"),
        ("undo -o nohistory binpkgs", 2, "option 'nohistory'\n"),
        ("undo --key K binpkgs", 2, "'--key'; write -o sign=KEY"),
        ("move --key K binpkgs", 2, "'--key'; write -o sign=KEY"),
        ("move --repo . --key=K binpkgs", 2, "write -o sign=KEY"),
        ("--key K binpkgs mnt", 2, "write -o sign=KEY"),
        ("--image binpkgs mnt", 2, "write -o image"),
        ("log --key K binpkgs", 2, "argument '--key' found"),
        ("chek binpkgs", 1, "did you mean 'xpakfs check'?"),
        ("udno --last 1 binpkgs", 2, "did you mean 'xpakfs undo'?"),
        ("check missing", 1, "missing: No such file"),
        ("missing mnt", 1, "SOURCE: missing: No such file"),
        ("/dev/null mnt", 1, "not a directory or a package file"),
        ("binpkgs missing", 1, "MOUNTPOINT: missing: No such file"),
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
fn a_mount_is_taken_neither_for_a_source_nor_for_a_free_mount_point() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    for arguments in ["mnt bin", "binpkgs mnt"] {
        assert_has(
            &host.fails(&format!("xpakfs {arguments}")),
            host.source.to_str().unwrap(),
        );
    }
}

#[test]
fn swapped_arguments_get_a_warning() {
    let host = Host::with(Format::Xpak, &["foo"]);
    assert_has(&host.start("xpakfs -f mnt", "binpkgs").finish(), "swapped");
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
fn saves_are_logged_only_on_request() {
    let host = Host::with(Format::Xpak, &["foo"]);
    for (prefix, is_logged) in [("", false), ("env RUST_LOG=info", true)] {
        let mount = host.start(&format!("{prefix} xpakfs -f binpkgs"), "mnt");
        save(mount.join("foo-1.0/USE"), prefix).unwrap();
        assert_eq!(mount.finish().contains("info: saved"), is_logged);
    }
}

#[test]
fn a_signal_ends_even_a_busy_mount_cleanly() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let host = Host::with(Format::Xpak, &numbered(20));
        let mut mount = host.mount();
        host.sh("sed -i s/old/new/ mnt/*/RDEPEND");
        let _unfinished = File::create(mount.join("pkg0-1.0/USE")).unwrap();
        mount.signal(signal);
        assert!(mount.wait().success() && !mount.is_mounted());
        assert_has(&mount.log(), "USE: not saved, because it is still open");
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
        if ls mnt/bad; then exit 1; fi; umount mnt; rm /dev/fuse; ! xpakfs binpkgs mnt 2>&1",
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
fn nosymfollow_and_security_contexts_reach_the_kernel() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_with("-o nosymfollow,noexec");
    let complaint = host.fails("cd mnt/foo-1.0; ln -s USE .link; cat .link");
    assert_has(&complaint, "Too many levels of symbolic links");
    assert_eq!(
        host.sh("findmnt -rno VFS-OPTIONS mnt"),
        "rw,nosuid,nodev,noexec,noatime,nosymfollow\n"
    );
    mount.finish();

    let mount = host.start(
        r#"strace -fs 999 -o trace -e trace=mount xpakfs -f -o 'context="u:r:t:s0:c1,c2",ro' binpkgs"#,
        "mnt",
    );
    assert_has(&host.fails("rm mnt/foo-1.0/USE"), "Read-only");
    mount.finish();
    assert_has(
        &text(host.root.join("trace")),
        r#",context=\"u:r:t:s0:c1,c2\""#,
    );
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
        let options = "layout=flat|tree log=FILE sign=KEY poll=SECONDS history=DIR nohistory \
            allow_other allow_root auto_unmount undo /mnt/x";
        for option in options.split(' ') {
            assert_has(text, option);
        }
    }
    assert_has(&manual.stdout, "-n, --dry-run");
    let bash = ". bash-completion/completions/xpakfs; COMP_WORDS=(xpakfs -o noh)
        COMP_CWORD=2; _xpakfs xpakfs noh -o; echo $COMPREPLY";
    assert_eq!(host.sh(&format!("{share} {bash}")), "nohistory\n");

    fs::write(host.root.join("complete.zsh"), COMPLETE_IN_ZSH).unwrap();
    for (typed, completed) in [
        ("ch", "check"),
        ("check --f", "--fix"),
        ("undo --d", "--dry-run"),
        ("-o noh", "nohistory"),
        ("generate ba", "bash"),
        ("-f fi", "fish/"),
    ] {
        let fish = format!("source fish/*/xpakfs.fish; complete -C \"xpakfs {typed}\"");
        assert_has(&host.sh(&format!("{share} fish -Nc '{fish}'")), completed);
        let zsh = format!("{share} timeout 60 zsh -f ~/complete.zsh 'xpakfs {typed}'");
        assert_has(&host.sh(&zsh), completed);
    }
}

/// Types its argument and a tab into an interactive zsh, and prints the line that results.
const COMPLETE_IN_ZSH: &str = r#"
zmodload zsh/zpty
zpty shell zsh -fi
zpty -w shell 'fpath=($PWD/zsh/site-functions $fpath); autoload compinit; compinit -uD'
zpty -w shell 'show() { print -r -- $BUFFER >~/line; print DONE$((1)) }; zle -N show'
zpty -w shell 'bindkey -e; bindkey ^B show; PS1=READY$((1))'
zpty -r shell screen '*READY1*'
zpty -wn shell $1$'\t\C-b'
zpty -r shell screen '*DONE1*'
zpty -d shell
cat ~/line
"#;
