//! Extended attributes show as `tar --xattrs` would restore them, and grant nothing.

use rustix::fs::{getxattr, listxattr};
use rustix::io::Errno;

use super::*;

fn with_xattr(tar: Tar, name: &str, value: impl AsRef<[u8]>) -> Tar {
    tar.pax(&format!("SCHILY.xattr.{name}"), value)
}

#[test]
fn attributes_are_those_that_tar_stored_and_copies_keep_them() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.sh(
        "mkdir -p tree/dir; cd tree; touch ping plain; ln ping ping6; ln -s ping link
        setcap cap_net_raw=ep ping; setfattr -n user.pax.flags -v m ping
        setfattr -n 'user.a=b%3D%' -v 0x000aff3d dir; setfattr -n user.empty dir
        setfattr -h -n trusted.note -v text link; setfacl -m u:7:r,d:u:7:rx dir",
    );
    put_payload(
        &host,
        Format::Xpak,
        "foo",
        &tar_of(&host, "tree", "--xattrs"),
    );
    let expected = dump_xattrs(&host, "tree");
    for options in ["rw", "ro"] {
        let _mount = mount_images(&host, options);
        // Entries come first, because ENOSYS for them would switch the requests off.
        host.run("ls -l mnt/foo; getfattr -d mnt/foo/USE; getfattr -n user.x mnt/foo/USE");
        assert_eq!(dump_xattrs(&host, "mnt/foo/image"), expected);
        for copy in ["rsync -aAX", "cp -a"] {
            host.sh(&format!("rm -rf copy; {copy} mnt/foo/image/ copy"));
            assert_eq!(dump_xattrs(&host, "copy"), expected, "{copy}");
        }
    }
}

#[test]
fn a_capability_grants_nothing() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.sh("mkdir tree; cp $(command -v grep) tree; setcap cap_net_raw=ep tree/grep");
    put_payload(
        &host,
        Format::Xpak,
        "foo",
        &tar_of(&host, "tree", "--xattrs"),
    );
    for options in ["allow_other,suid", "allow_other,nosymfollow"] {
        let _mount = mount_images(&host, options);
        assert_has(&host.sh("getcap mnt/foo/image/grep"), "cap_net_raw=ep");
        let held = host.sh(&format!(
            "{NOBODY} mnt/foo/image/grep CapPrm /proc/self/status"
        ));
        assert_eq!(held, "CapPrm:\t0000000000000000\n");
    }
}

#[test]
fn other_users_need_the_right_to_read_the_package() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    let payload = with_xattr(
        with_xattr(Tar::default(), "user.a", "secret"),
        "trusted.b",
        "",
    );
    put_payload(&host, Format::Xpak, "foo", &payload.directory("dir").zstd());
    let _mount = mount_images(&host, "allow_other");
    // Root leads the way in, so that no lookup can be what refuses.
    let getfattr = |arguments| format!("cd mnt/foo/image/dir; {NOBODY} getfattr {arguments} .");
    assert_eq!(
        host.sh(&getfattr("-d -m -")),
        "# file: .\nuser.a=\"secret\"\n\n"
    );
    host.sh("chmod 600 binpkgs/foo.xpak");
    for arguments in ["-m -", "-n user.a", "-n user.absent"] {
        assert_has(&host.fails(&getfattr(arguments)), "Permission denied");
    }
}

#[test]
fn asking_about_a_folder_unpacks_nothing_and_a_short_buffer_is_refused() {
    let host = Host::new();
    let payload = with_xattr(Tar::default(), "user.a", "value").file("file", "");
    put_payload(&host, Format::Xpak, "foo", &payload.zstd());
    let mount = mount_images(&host, "");
    host.sh("ls -l mnt/foo; getfattr -d mnt/foo/image");
    assert_eq!(unpackings(&mount), 0);
    let file = mount.join("foo/image/file");
    assert_eq!(getxattr(&file, "user.a", &mut [0; 5]), Ok(5));
    assert_eq!(getxattr(&file, "user.a", &mut [0; 4]), Err(Errno::RANGE));
    assert_eq!(getxattr(&file, "user.b", &mut [0; 5]), Err(Errno::NODATA));
    assert_eq!(listxattr(&file, &mut [0_u8; 6]), Err(Errno::RANGE));
}

#[test]
fn what_linux_could_not_store_is_hidden_and_logged() {
    let host = Host::new();
    let long = format!("user.{}", "n".repeat(251));
    let mut payload = with_xattr(Tar::default(), "user.a", "").symlink("link", "file");
    for (name, len) in [
        ("com.apple.x", 1),
        ("user.", 1),
        ("user.a\0b", 1),
        (&long, 1),
        ("user.large", 65537),
    ] {
        payload = with_xattr(payload, name, vec![b'v'; len]);
    }
    let payload = with_xattr(payload, "user.kept", "v").file("file", "");
    put_payload(&host, Format::Xpak, "foo", &payload.zstd());
    let mount = mount_images(&host, "");
    assert_eq!(
        dump_xattrs(&host, "mnt/foo/image"),
        "# file: file\nuser.kept=0x76\n\n"
    );
    assert_eq!(complaints(&mount).len(), 2);
    assert_has(
        &mount.log(),
        "link: an extended attribute is not shown, because Linux",
    );
}

#[test]
fn the_memory_for_attributes_is_bounded() {
    let host = Host::new();
    let large = || with_xattr(Tar::default(), "user.a", [0; 65536]);
    let packed = |tar: Tar| filter("zstd", "-c", &tar.0);
    let many_files = [
        packed(large().file("first", "")),
        packed(large().file("last", "text")).repeat(1100),
        Tar::default().zstd(),
    ];
    put_payload(&host, Format::Xpak, "many", &many_files.concat());
    let one_file = [
        packed(large()).repeat(300),
        Tar::default().file("file", "").zstd(),
    ];
    put_payload(&host, Format::Xpak, "one", &one_file.concat());

    let mount = mount_images(&host, "image_cache=0");
    let len = |name| {
        getxattr(
            mount.join("many/image").join(name),
            "user.a",
            &mut [0; 65536],
        )
    };
    assert_eq!([len("first"), len("last")], [Ok(65536), Err(Errno::NODATA)]);
    assert_eq!(text(mount.join("many/image/last")), "text");
    assert_has(&mount.log(), "attributes are over the limit of 64 MiB");
    assert_eq!(errno(fs::read_dir(mount.join("one/image"))), libc::EIO);
    assert_has(&mount.log(), "over the limit of 16 MiB");
}

#[test]
fn a_mount_without_images_is_asked_for_attributes_only_once() {
    let host = Host::new();
    put_payload(&host, Format::Xpak, "foo", &one_file(Format::Xpak, b""));
    let mount = host.mount();
    let file = mount.join("foo/USE");
    let ask = || {
        assert_eq!(getxattr(&file, "user.a", &mut [0; 1]), Err(Errno::NOTSUP));
        assert_eq!(listxattr(&file, &mut [0_u8; 1]), Err(Errno::NOTSUP));
    };
    ask();
    let before = mount.figure("io", "syscr:");
    (0..500).for_each(|_| ask());
    assert!(mount.figure("io", "syscr:") - before < 100);
}

#[test]
fn only_an_image_with_selinux_labels_or_acls_supports_them() {
    if Path::new("/sys/fs/selinux/enforce").exists() {
        return skipped("SELinux answers for labels itself");
    }
    let host = Host::new();
    let labelled = with_xattr(Tar::default(), "security.selinux", "label").file("file", "");
    put_payload(&host, Format::Xpak, "labelled", &labelled.zstd());
    put_payload(&host, Format::Xpak, "plain", &one_file(Format::Xpak, b""));
    let mount = mount_images(&host, "");
    let label = |name| {
        getxattr(
            mount.join(name).join("image/file"),
            "security.selinux",
            &mut [0; 9],
        )
    };
    assert_eq!(
        [label("labelled"), label("plain")],
        [Ok(5), Err(Errno::NOTSUP)]
    );
    let file = mount.join("plain/image/file");
    let acl = getxattr(file, "system.posix_acl_access", &mut [0; 99]);
    assert_eq!(acl, Err(Errno::NOTSUP));
}
