//! Nobody gains anything over their rights in SOURCE.

use crate::support::*;

const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";
const IN_GROUP: &str = "setpriv --reuid 65534 --regid 65534 --groups 4242";

#[test]
fn other_users_read_only_what_they_could_in_source() {
    if !has_root() {
        return;
    }
    for options in ["allow_other", "allow_other,ro"] {
        let host = Host::with(
            Format::Xpak,
            &["open", "private", "hidden", "group", "granted", "denied"],
        );
        host.sh(
            "cd binpkgs/app-misc; chmod 600 private/* granted/*; chmod 700 hidden
            chgrp 4242 group/*; chmod 640 group/*
            setfacl -m u:65534:r granted/*; setfacl -m u:65534:- denied/*",
        );
        let _mount = host.mount_with(&format!("-o {options}"));
        // Root fills the kernel's caches first, and opens up what chmod can.
        host.run("cat mnt/*/USE; ls -R mnt; chmod 777 mnt/* mnt/*/USE");

        assert_eq!(
            host.sh(&format!(
                "{NOBODY} cat mnt/{{open,granted}}-1.0/USE; {IN_GROUP} cat mnt/group-1.0/USE"
            )),
            "ssl\n".repeat(3)
        );
        for name in ["private", "hidden", "group", "denied"] {
            for command in [
                format!("cat mnt/{name}-1.0/USE"),
                format!("stat mnt/{name}-1.0/USE"),
                format!("ls mnt/{name}-1.0"),
            ] {
                assert_has(
                    &host.fails(&format!("{NOBODY} {command}")),
                    "Permission denied",
                );
            }
        }
        assert!(!host.sh(&format!("{NOBODY} ls mnt")).contains("hidden"));
        host.sh("chmod 700 binpkgs");
        assert_has(
            &host.fails(&format!("{NOBODY} cat mnt/open-1.0/USE")),
            "Permission denied",
        );
    }
}

#[test]
fn other_users_write_only_what_they_could_in_source() {
    if !has_root() {
        return;
    }
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount_with("-o allow_other");
    host.sh("chmod 666 mnt/foo-1.0/USE; echo x >mnt/foo-1.0/.swp; chgrp -R 4242 binpkgs");
    for script in ["chmod 666 SLOT", "touch SLOT", "rm -f .swp"] {
        assert_has(
            &host.fails(&format!("cd mnt/foo-1.0; {IN_GROUP} {script}")),
            "Permission denied",
        );
    }
    for grant in [&*path, "app-misc/foo", "Packages Packages.gz", "."] {
        for script in [
            "sh -c 'echo a >USE'",
            "sh -c 'echo a >NEW'",
            "rm -f USE",
            "mv USE OTHER",
            "truncate -s 0 USE",
        ] {
            assert_has(
                &host.fails(&format!("cd mnt/foo-1.0; {IN_GROUP} {script}")),
                "Permission denied",
            );
        }
        host.sh(&format!("cd binpkgs; chmod g+w {grant}"));
    }
    assert_eq!(
        host.sh(&format!(
            "{IN_GROUP} sed -i s/ssl/new/ mnt/foo-1.0/USE 2>&1; stat -c %u:%g binpkgs/{path}"
        )),
        "0:4242\n"
    );
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn a_forged_marker_does_not_get_the_index_rewritten() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let index = host.index();
    host.add(Format::Xpak, "foo", &with(sample("foo"), "USE", "forged"));
    host.sh(
        "cd binpkgs/app-misc/foo; marker=.$(ls).xpakfs1-$(md5sum <* | cut -c-32)
        touch $marker; chown 65534:65534 $marker",
    );
    assert_has(&host.mount().finish(), "cannot clear");
    assert_eq!(host.index(), index);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Gpkg, &["foo", "bar"]);
    let output = host.sh_in_namespace(&format!(
        "cp --remove-destination '{XPAKFS}' bin; chown -R 65534:65534 .
        chown 0 binpkgs/app-misc/bar/*; chmod 666 binpkgs/app-misc/bar/*
        {NOBODY} bash -ec '
            xpakfs -o log=log binpkgs mnt
            sed -i s/ssl/new/ mnt/foo-1.0/USE
            findmnt -no FSTYPE mnt
            {{ echo a >mnt/bar-1.0/USE; }} 2>&1 || true
            chmod a-w binpkgs/Packages
            {{ echo a >mnt/foo-1.0/USE; }} 2>&1 || true
            fusermount3 -u mnt'"
    ));
    for expected in [
        "fuse.xpakfs\n",
        "bar-1.0/USE: Operation not permitted",
        "foo-1.0/USE: Permission denied",
    ] {
        assert_has(&output, expected);
    }
    for expected in ["could not keep its owner", "its index cannot be written"] {
        assert_has(&text(host.root.join("log")), expected);
    }
    assert_eq!(host.entry(&Format::Gpkg.path("foo"), "USE"), "new\n");
}

/// Runs a script as `sh_in_namespace` does, in a host that `nobody` owns, and returns all that it
/// prints.
fn given_to_nobody(host: &Host, script: &str) -> String {
    host.sh_in_namespace(&format!(
        "exec 2>&1; cp --remove-destination '{XPAKFS}' bin; chown -R 65534:65534 .
        {script}"
    ))
}

#[test]
fn an_owner_outside_the_packages_group_is_told_the_group_and_a_remedy_that_works() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let script = format!(
        "chgrp -R 0 binpkgs
        {NOBODY} bash -ec '
            xpakfs -o log=log binpkgs mnt
            echo a >mnt/foo-1.0/USE || chgrp -R 65534 binpkgs
            sed -i s/ssl/new/ mnt/foo-1.0/USE
            fusermount3 -u mnt'"
    );
    assert_has(&given_to_nobody(&host, &script), "Operation not permitted");
    let log = text(host.root.join("log"));
    assert_has(&log, "could not keep its group, root, because you are not");
    assert_has(&log, "chgrp -R");
    assert_eq!(host.entry(&Format::Xpak.path("foo"), "USE"), "new\n");
}

#[test]
fn a_mount_warns_at_the_start_only_if_nothing_can_be_saved() {
    if !has_root() {
        return;
    }
    for (change, options, cause) in [
        ("chown 0 app-misc/*/*", "rw", Some("Permission denied")),
        ("chgrp 0 app-misc/*/*", "rw", Some("keep its group")),
        ("chown 0 Packages", "rw", Some("index cannot be written")),
        ("chown 0 app-misc/*/*", "ro", None),
        ("chown 0 app-misc/foo/*", "rw", None),
        ("chown 0 app-misc/bar/*", "rw", None),
        ("sed -i /^PATH/d Packages; chown 0 Packages", "rw", None),
    ] {
        let host = Host::with(Format::Xpak, &["foo", "bar"]);
        let script = format!("(cd binpkgs; {change}); {NOBODY} xpakfs -o {options} binpkgs mnt");
        let output = given_to_nobody(&host, &script);
        match cause {
            Some(cause) => {
                assert_has(&output, "nothing in SOURCE can be saved by this user");
                assert_has(&output, cause);
            }
            None => assert_eq!(output, "", "{change}"),
        }
    }
}

#[test]
fn a_refused_mount_says_what_to_install_or_grant() {
    if !has_root() {
        return;
    }
    let no_helper = "mount --bind /dev/null $(realpath $(type -p fusermount3))";
    let no_setuid = format!("{NOBODY} --no-new-privs");
    let powerless = "setpriv --bounding-set -sys_admin";
    for (change, user, remedy) in [
        (no_helper, NOBODY, "install fusermount3"),
        (no_helper, powerless, "--cap-add SYS_ADMIN"),
        (":", &no_setuid, "fusermount3 must be setuid root"),
        (":", powerless, "root needs CAP_SYS_ADMIN"),
        ("chmod 600 /dev/fuse", NOBODY, "chmod 666 /dev/fuse"),
        ("rm /dev/fuse", "", "modprobe fuse"),
    ] {
        let host = Host::with(Format::Xpak, &["foo"]);
        let script = format!(
            "{change}; {user} xpakfs -o nohistory binpkgs mnt || echo status $?
            {user} xpakfs move -o nohistory --rule 'move app-misc/foo app-misc/bar' binpkgs"
        );
        let output = given_to_nobody(&host, &script);
        assert_has(&output, remedy);
        assert_has(&output, "check, sign, move and undo need no FUSE\nstatus 1");
    }
}

#[test]
fn only_a_mount_point_that_holds_packages_suggests_swapped_arguments() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let log = host.start("xpakfs -f mnt", "binpkgs").finish();
    assert_has(&log, "the arguments seem to be swapped");
    assert_has(&log, &format!("fusermount3 -u {}", host.source.display()));
    host.sh("rm binpkgs/app-misc/foo/*");
    assert_eq!(host.start("xpakfs -f mnt", "binpkgs").finish(), "");
}

#[test]
fn a_symlink_or_fifo_in_a_packages_place_is_not_followed() {
    for swap in [
        "ln -sf ~/secret/foo-1.0-1.xpak foo/",
        "rm foo/*; mkfifo foo/foo-1.0-1.xpak",
        "rm -r foo; ln -s ~/secret foo",
    ] {
        let host = Host::with(Format::Xpak, &["foo"]);
        host.sh("cp -r binpkgs/app-misc/foo secret");
        // With no inotify and no polling, the daemon still takes the path for a package.
        let mount = host.start("strace -f -qq -o trace -e trace=/inotify -e inject=inotify_init1:error=EMFILE xpakfs -f -o poll=0 binpkgs", "mnt");
        let mut file = File::create(mount.join("foo-1.0/USE")).unwrap();
        host.sh(&format!("cd binpkgs/app-misc; {swap}"));
        assert!(
            [libc::ELOOP, libc::EIO].contains(&errno(fs::read(mount.join("foo-1.0/CFLAGS")))),
            "{swap}"
        );
        file.write_all(b"new").unwrap();
        assert!(
            [libc::ELOOP, libc::EIO].contains(&errno(file.sync_all())),
            "{swap}"
        );
        assert_eq!(host.entries("../secret/foo-1.0-1.xpak"), sample("foo"));
    }
}

#[test]
fn allow_root_lets_in_root_and_nobody_else() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let output = host.sh_in_namespace(&format!(
        "cp --remove-destination '{XPAKFS}' bin; chown -R 65534:65534 .
        echo user_allow_other >fuse.conf; mount --bind fuse.conf /etc/fuse.conf
        try() {{ $@ cat mnt/foo-1.0/USE || echo refused; }}
        for option in rw allow_root allow_other; do
            {NOBODY} xpakfs -o $option binpkgs mnt
            try; try setpriv --reuid 4242 --regid 4242 --clear-groups
            umount -l mnt
        done"
    ));
    assert_eq!(output, "refused\nrefused\nssl\nrefused\nssl\nssl\n");
}

#[test]
fn an_open_file_gives_no_right_to_a_rebuild() {
    if !has_root() {
        return;
    }
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount_with("-o allow_other");
    // The first write is refused itself. After an earlier write, only the save can be.
    for earlier in [":", "echo a-long-line"] {
        let outcome = host.run(&format!(
            "chmod -R a+rw binpkgs; rm -f opened rebuilt; mkfifo -m 666 opened rebuilt
            {NOBODY} bash -c '{{ {earlier}; : >opened; : <rebuilt; echo b; }} >>mnt/foo-1.0/USE' &
            timeout 30 cat opened; install -m 600 binpkgs/{path} new; mv new binpkgs/{path}; >rebuilt
            wait $!; sync mnt"
        ));
        assert_has(&outcome.stderr, "Permission denied");
        assert_eq!(host.entries(&path), sample("foo"), "{earlier}");
    }
}

#[test]
fn a_user_can_neither_save_roots_half_value_nor_take_roots_sync_error() {
    if !has_root() {
        return;
    }
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount_with("-o allow_other,strict");
    let mut file = File::create(mount.join("foo-1.0/USE")).unwrap();
    file.write_all(b"half").unwrap();
    host.sh(&format!("{NOBODY} sync mnt/foo-1.0/USE mnt"));
    assert_eq!(host.entries(&path), sample("foo"));

    host.fails(&format!("echo bad >mnt/foo-1.0/RDEPEND; {NOBODY} sync mnt"));
    assert_eq!(errno(mount.sync()), libc::EINVAL);
}

#[test]
fn a_users_open_file_and_roots_rebuild_share_no_bytes() {
    if !has_root() {
        return;
    }
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount_with("-o allow_other");
    let output = host.sh(&format!(
        "chmod -R a+rw binpkgs; mkfifo -m 666 opened edited; cd mnt/foo-1.0
        {NOBODY} bash -c 'exec 4<CFLAGS 5>&1 >USE; echo evil; : >~/opened; : <~/edited; cat <&4 >&5' &
        timeout 30 cat ~/opened; install -m 600 ~/binpkgs/{path} ~/new; mv ~/new ~/binpkgs/{path}
        sed -i 's/$/ more/' USE; echo secret >CFLAGS; : >~/edited; wait"
    ));
    assert_eq!(output, "-O2 -pipe\n");
    assert_eq!(host.entry(&path, "USE"), "ssl more\n");
}
