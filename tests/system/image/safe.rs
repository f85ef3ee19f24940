//! An image cannot be changed, grants nothing, and is whole or absent.

use super::*;

/// Each folder must give EIO for `image` alone, and one line with its cause.
#[track_caller]
pub fn assert_refused(host: &Host, causes: &[(String, &str)]) {
    let mount = mount_images(host, "");
    for (name, cause) in causes {
        let folder = mount.join(name);
        for _ in 0..2 {
            assert_eq!(
                errno(fs::read_dir(folder.join("image"))),
                libc::EIO,
                "{name}"
            );
            assert_eq!(
                errno(fs::read(folder.join("image/file"))),
                libc::EIO,
                "{name}"
            );
        }
        host.sh(&format!("ls -l mnt/{name}; cat mnt/{name}/USE"));
        let mut lines = complaints(&mount);
        lines.retain(|line| line.contains(&format!("/{name}.")));
        assert!(
            matches!(&*lines, [line] if line.contains(cause)),
            "{name}: {lines:?}"
        );
    }
}

#[test]
fn every_change_gives_erofs_and_metadata_stays_writable() {
    let host = Host::new();
    let payload = Tar::default().file("file", "text").directory("dir").zstd();
    put_payload(&host, Format::Xpak, "foo", &payload);
    let mount = mount_images(&host, "");
    for change in [
        "echo x >image/file",
        "echo x >>image/file",
        "echo x >image/new",
        "truncate -s 0 image/file",
        "chmod 600 image/file",
        "chmod 700 image",
        "touch image/dir",
        "rm -f image/file",
        "rmdir image/dir",
        "rmdir image",
        "mkdir image/new",
        "mkfifo image/new",
        "ln image/file image/new",
        "ln -s file image/new",
        "mv image/file image/new",
        "mv image/file NEW",
        "mv USE image/new",
        "mv image NEW",
        "setfattr -n user.x -v y image/file",
    ] {
        let complaint = host.fails(&format!("cd mnt/foo; {change}"));
        assert!(
            complaint.contains("Read-only file system"),
            "{change}: {complaint}"
        );
    }
    host.sh(
        "cd mnt/foo; test -r image/file -a -x image/file -a ! -w image/file -a ! -w image
        sed -i s/ssl/doc/ USE",
    );
    assert_eq!(unpack(&host.bytes("foo.xpak")).1, payload);
    assert_eq!(text(mount.join("foo/USE")), "doc\n");
    assert_eq!(names(mount.join("foo/image")), ["dir", "file"]);
}

#[test]
fn setuid_bits_and_devices_show_but_do_nothing() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.sh("mkdir tree; cd tree; cp $(command -v id) id; chmod 4755 id
        mknod -m 666 null c 1 3; mknod disk b 259 300");
    put_payload(&host, Format::Xpak, "foo", &tar_of(&host, "tree", ""));
    let _mount = mount_images(&host, "allow_other");
    assert_eq!(
        host.sh("cd mnt/foo/image; stat -c '%A %t,%T' disk id null"),
        host.sh("cd tree; stat -c '%A %t,%T' disk id null")
    );
    assert_eq!(host.sh(&format!("{NOBODY} mnt/foo/image/id -u")), "65534\n");
    assert_has(&host.fails("cat mnt/foo/image/null"), "Permission denied");
}

#[test]
fn a_member_that_would_land_outside_is_hidden_and_logged() {
    let host = Host::new();
    let payload = Tar::default()
        .file("image/../USE", "")
        .file("image/a/../b\x1b", "")
        .file("beside", "")
        .symlink("image/up", "..")
        .file("image/up/through", "")
        .symlink("image/root", "/")
        .file("image/root/through", "")
        .symlink("image/loop", "loop")
        .file("image/loop/through", "")
        .hard_link("image/hard", "image/../USE")
        .member(b'L', "", format!("image/{}", "n".repeat(256)).as_bytes())
        .file("long", "")
        .zstd();
    put_payload(&host, Format::Gpkg, "foo", &payload);
    let mount = mount_images(&host, "");
    assert_eq!(names(mount.join("foo/image")), ["loop", "root", "up"]);
    assert_eq!(names(mount.join("foo")).len(), sample("foo").len() + 1);
    assert_eq!(text(mount.join("foo/USE")), "ssl\n");
    assert_eq!(complaints(&mount).len(), 8);
    assert_has(
        &mount.log(),
        "image/a/../b\\x1b: not shown, because its path has '..' in it",
    );
}

#[test]
fn an_absolute_symlink_leads_out_of_the_mount_unless_it_is_nosymfollow() {
    let host = Host::new();
    let payload = Tar::default().symlink("link", "/dev/null").zstd();
    put_payload(&host, Format::Xpak, "foo", &payload);
    let mount = mount_images(&host, "");
    assert_eq!(text(mount.join("foo/image/link")), "");
    mount.finish();
    if has_root() {
        let mount = mount_images(&host, "nosymfollow");
        let link = mount.join("foo/image/link");
        assert_eq!(errno(fs::read(&link)), libc::ELOOP);
        assert_eq!(fs::read_link(&link).unwrap(), Path::new("/dev/null"));
    }
}

#[test]
fn whoever_may_read_the_package_may_read_its_image_and_nobody_else() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.sh("mkdir -p tree/dir; echo secret >tree/dir/file; chmod -R go= tree");
    put_payload(&host, Format::Xpak, "foo", &tar_of(&host, "tree", ""));
    for options in ["allow_other", "allow_other,ro"] {
        host.sh("chmod 644 binpkgs/foo.xpak");
        let _mount = mount_images(&host, options);
        assert_eq!(
            host.sh(&format!("{NOBODY} cat mnt/foo/image/dir/file")),
            "secret\n"
        );
        // Root fills the kernel's caches, and leads the way in.
        host.sh("chmod 600 binpkgs/foo.xpak; ls -lR mnt; cat mnt/foo/image/dir/file");
        for (dir, command) in [
            (".", "cat mnt/foo/image/dir/file"),
            (".", "stat mnt/foo/image"),
            ("mnt/foo/image/dir", "cat file"),
            ("mnt/foo/image/dir", "stat absent"),
            ("mnt/foo/image/dir", "ls"),
        ] {
            let complaint = host.fails(&format!("cd {dir}; {NOBODY} {command}"));
            assert_has(&complaint, "Permission denied");
        }
    }
}

#[test]
fn a_readable_rebuild_does_not_open_up_the_image_before_it() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    put_payload(
        &host,
        Format::Xpak,
        "foo",
        &one_file(Format::Xpak, b"secret"),
    );
    put_payload(
        &host,
        Format::Xpak,
        "next",
        &one_file(Format::Xpak, b"public"),
    );
    host.sh("chmod 600 binpkgs/foo.xpak");
    let _mount = mount_images(&host, "allow_other");
    let complaint = host.fails(&format!(
        "source=$PWD/binpkgs; cd mnt/foo/image; cat file
        mv $source/next.xpak $source/foo.xpak; {NOBODY} cat file"
    ));
    assert_has(&complaint, "Stale file handle");
}

#[test]
fn a_damaged_payload_gives_eio_for_the_image_alone_and_one_line() {
    let (host, mut causes) = (Host::new(), Vec::new());
    let archive = Tar::default()
        .file("file", "first")
        .file("more", random_bytes(600_000));
    let (unended, archive) = (archive.0.clone(), archive.plain());
    let mut add = |name: String, payload: &[u8], cause| {
        put_payload(&host, Format::Xpak, &name, payload);
        causes.push((name, cause));
    };
    for (_, program) in COMPRESSORS {
        let mut packed = filter(program, "-c", &archive);
        let (len, cause) = (packed.len(), "the payload");
        add(format!("{program}_half"), &packed[..len / 2], cause);
        add(format!("{program}_tail"), &packed[..len - 8], cause);
        packed[len / 2] ^= 1;
        add(format!("{program}_flipped"), &packed, cause);
    }
    add("in_member".into(), &archive[..5000], "truncated");
    add("between_members".into(), &unended, "truncated");
    add(
        "no_archive".into(),
        &random_bytes(2000),
        "not a tar archive",
    );

    let mut gpkg = Format::Gpkg.build(&sample("digest"), &archive);
    let middle = gpkg.len() / 2;
    gpkg[middle] ^= 1;
    host.put("digest.gpkg.tar", &gpkg);
    causes.push(("digest".into(), "does not match its digest (BLAKE2B)"));
    assert_refused(&host, &causes);
}

#[test]
fn a_payload_over_a_limit_is_refused_at_its_header() {
    let host = Host::new();
    let thousand = (0..1000).fold(Tar::default(), |tar, _| tar.directory("same"));
    let million = filter("zstd", "-c", &thousand.0).repeat(1000);
    let over = |kind, size| Tar::default().header(kind, "file", "", size).plain();
    let holes = Tar::default().member(b'x', "", b"31 GNU.sparse.size=99000000000\n");
    let mut causes = Vec::new();
    for (name, payload, cause) in [
        ("long", over(b'0', (64 << 30) + 1), "limit of 64 GiB"),
        ("holes", holes.file("file", "").plain(), "limit of 64 GiB"),
        ("name", over(b'L', 1 << 30), "limit of 16 MiB"),
        (
            "many",
            [&*million, &Tar::default().file("file", "").zstd()].concat(),
            "limit of 1000000 members",
        ),
    ] {
        put_payload(&host, Format::Xpak, name, &payload);
        causes.push((name.to_owned(), cause));
    }
    assert_refused(&host, &causes);
}
