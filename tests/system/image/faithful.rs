//! An image holds what `tar -x` would make.

use rustix::mm::{MapFlags, ProtFlags, mmap};

use super::*;

/// Makes the directory `tree`, with one of everything that needs no root.
const TREE: &str = r#"mkdir -p tree/{bin,empty,share/doc}; cd tree
    echo text >share/doc/README; : >share/nothing; seq 200000 >share/numbers
    printf '#!/bin/sh\n' >bin/tool; chmod 4751 bin/tool; ln bin/tool bin/alias; ln bin/tool share/third
    ln -s ../share/doc/README bin/relative; ln -s /etc/passwd bin/absolute; mkfifo share/fifo
    long=$(printf 'n%.0s' {1..200}); mkdir -p $long/$long; echo deep >$long/$long/$long
    ln -s $long/$long/$long far; ln $long/$long/$long near
    echo latin >$'caf\xe9'; echo lines >"$long"$'two\nlines'
    for at in $(seq 40); do echo $at | dd of=sparse bs=64k seek=$at status=none; done
    truncate -s 5M sparse holes; chmod 1750 empty
    touch -d @1234567890.123456789 share/numbers share/doc; touch -d @-1000.25 share/nothing"#;

#[test]
fn every_tar_format_shows_what_tar_extracts() {
    let host = Host::new();
    host.sh(TREE);
    let mount = mount_images(&host, "");
    for (number, options) in [
        "-H gnu",
        "-H gnu -S --owner 1234 --group 3000000",
        "-H oldgnu -S -V label",
        "-H pax -S --sparse-version 0.0 --pax-option gid=77",
        "-H pax -S --sparse-version 0.1 --owner 3000000",
        "-H pax -S --sparse-version 1.0",
        "-H ustar --exclude 'nnn*' --exclude far --exclude nothing",
        "-H v7 --exclude 'nnn*' --exclude far --exclude nothing --exclude fifo",
    ]
    .into_iter()
    .enumerate()
    {
        let payload = tar_of(&host, "tree", options);
        put_payload(&host, Format::Xpak, &format!("p{number}"), &payload);
        let image = mount.join(format!("p{number}/image"));
        eventually("the folder", || image.exists());
        assert_extracts_alike(&host, &payload, "", image.to_str().unwrap());

        let [ours, tars] = [image, host.root.join("judged")];
        let mtime = |top: &Path| fs::metadata(top.join("share/doc")).unwrap().modified().ok();
        assert_eq!(mtime(&ours), mtime(&tars));
        let sparse = fs::metadata(ours.join("sparse")).unwrap();
        assert_eq!(sparse.blocks() * 512 < 1 << 20, options.contains("-S"));
    }
    assert!(complaints(&mount).is_empty());
}

#[test]
fn every_compression_is_told_by_content() {
    let host = Host::new();
    let content = random_bytes(700_000);
    let archive = Tar::default().file("image/file", &content).plain();
    let (front, back) = archive.split_at(300_000);
    let mut payloads = vec![
        archive.clone(),
        filter("lz4", "-lc", &archive),
        filter("zstd", ZSTD_LONG, &archive),
        filter("pzstd", "-qc", &archive),
    ];
    for (_, program) in COMPRESSORS {
        payloads.push(filter(program, "-c", &archive));
        // Parallel compressors write several streams.
        if program != "lzop" {
            payloads.push(
                [front, back]
                    .map(|part| filter(program, "-c", part))
                    .concat(),
            );
        }
    }
    for (number, payload) in payloads.iter().enumerate() {
        put_payload(&host, Format::Xpak, &format!("x{number}"), payload);
        put_payload(&host, Format::Gpkg, &format!("g{number}"), payload);
    }
    let disguised = Tar::default().file("BZh9", "plain").plain();
    put_payload(&host, Format::Xpak, "disguised", &disguised);

    let mount = mount_images(&host, "");
    for number in 0..payloads.len() {
        for file in [format!("x{number}/image/image"), format!("g{number}/image")] {
            let read = fs::read(mount.join(&file).join("file"));
            assert!(read.is_ok_and(|read| read == content), "{file}");
        }
    }
    assert_eq!(text(mount.join("disguised/image/BZh9")), "plain");
}

#[test]
fn later_members_count_and_missing_directories_are_made() {
    let host = Host::new();
    let payload = Tar::default()
        .file("no/parents/here", "first")
        .hard_link("kept", "no/parents/here")
        .hard_link("kept", "./kept")
        .file("./no//parents/here", "second")
        .file("becomes-directory", "file")
        .directory("becomes-directory")
        .directory("becomes-file")
        .file("becomes-file", "file")
        .directory("no")
        .file("/absolute", "inside")
        .directory("lib64")
        .symlink("lib", "lib64")
        .file("lib/through", "the symlink")
        .hard_link("linked", "lib/through")
        .zstd();
    put_payload(&host, Format::Xpak, "foo", &payload);
    put_payload(&host, Format::Xpak, "empty", &Tar::default().zstd());
    let mount = mount_images(&host, "");
    assert_extracts_alike(&host, &payload, "", "mnt/foo/image");
    assert_eq!(text(mount.join("foo/image/kept")), "first");
    assert!(names(mount.join("empty/image")).is_empty());
}

#[test]
fn a_pax_mtime_keeps_its_sign() {
    let (host, times) = (Host::new(), ["-0.25", "-1.25", "-1.00", "0.25"]);
    let add = |tar: Tar, time: &&str| tar.pax("mtime", time).file(time, "");
    put_payload(
        &host,
        Format::Xpak,
        "foo",
        &times.iter().fold(Tar::default(), add).zstd(),
    );
    let _mount = mount_images(&host, "");
    for time in times {
        assert_eq!(
            host.sh(&format!("stat --printf %.2Y mnt/foo/image/{time}")),
            time
        );
    }
}

#[test]
fn a_large_directory_lists_each_name_once() {
    let host = Host::new();
    let mut expected = numbered(5000);
    let payload = (expected.iter()).fold(Tar::default(), |tar, name| tar.file(name, ""));
    put_payload(&host, Format::Xpak, "foo", &payload.zstd());
    let many = (expected.iter()).fold(sample("many"), |all, name| with(all, name, ""));
    host.put("many.xpak", &xpak(&many, &Tar::default().plain()));
    let mount = mount_images(&host, "");
    expected.sort();
    assert_eq!(names(mount.join("foo/image")), expected);
    assert_eq!(names(mount.join("many")).len(), many.len() + 1);
}

#[test]
#[allow(unsafe_code)]
fn programs_run_and_files_can_be_mapped() {
    let host = Host::new();
    host.sh("mkdir tree; cp $(command -v busybox) tree");
    put_payload(&host, Format::Xpak, "foo", &tar_of(&host, "tree", "-z"));
    let expected = fs::read(host.root.join("tree/busybox")).unwrap();
    for options in ["rw", "ro", "image_cache=0"] {
        let mount = mount_images(&host, options);
        assert_eq!(host.sh("mnt/foo/image/busybox sh -c 'echo ran'"), "ran\n");
        let file = File::open(mount.join("foo/image/busybox")).unwrap();
        let (anywhere, len) = (std::ptr::null_mut(), expected.len());
        // SAFETY: the mapping is new and as long as the file, which cannot change.
        unsafe {
            let start = mmap(anywhere, len, ProtFlags::READ, MapFlags::SHARED, &file, 0).unwrap();
            assert!(std::slice::from_raw_parts(start.cast::<u8>(), len) == expected);
            rustix::mm::munmap(start, len).unwrap();
        }
    }
}

#[test]
fn only_a_payload_gets_an_image_and_only_with_the_option() {
    let host = Host::new();
    let payload = one_file(Format::Xpak, b"text");
    put_payload(&host, Format::Xpak, "foo", &payload);
    host.put("bare.xpak", &blob(&sample("bare")));
    let own = with(sample("own"), "image", "an entry");
    host.put("own.xpak", &xpak(&own, &payload));
    let images = "find mnt -maxdepth 2 -name image -printf '%p %y\\n' | sort";

    let mount = host.mount();
    assert_eq!(host.sh(images), "mnt/own/image f\n");
    assert!(!mount.join("foo/image").exists());
    mount.finish();

    let mount = mount_images(&host, "");
    assert_eq!(host.sh(images), "mnt/foo/image d\nmnt/own/image f\n");
    assert!(!mount.join("bare/image").exists());
    host.sh("sed -i s/an/the/ mnt/own/image");
    assert_eq!(text(mount.join("own/image")), "the entry");
    fs::remove_file(mount.join("own/image")).unwrap();
    assert_eq!(text(mount.join("own/image/file")), "text");
}

#[test]
fn an_image_is_what_emerge_installs() {
    for format in FORMATS {
        let host = Host::with_portage(format);
        host.portage("emerge -B foo; emerge -K foo");
        let _mount = mount_images(&host, "");
        let dir = if Host::portage_has("installs that make no usr/etc", "3.0.82") {
            "prefix/usr"
        } else {
            "prefix/usr/share"
        };
        let found = host.sh(&format!(
            "diff -r mnt/foo-1.0/image$PWD/{dir} {dir}
            find mnt/foo-1.0/image -type f -printf '%f\\n'"
        ));
        assert_eq!(found, "foo.txt\n");
    }
}

#[test]
fn every_real_package_shows_what_its_own_tools_extract() {
    let Ok(corpus) = std::env::var("XPAKFS_CORPUS") else {
        return skipped("XPAKFS_CORPUS is not set");
    };
    let (host, corpus) = (Host::new(), fs::canonicalize(corpus).unwrap());
    host.sh(&format!("cp -r '{}'/. binpkgs", corpus.display()));
    let mount = mount_images(&host, "ro,layout=tree");
    let mut compared = 0;
    for path in host.sh("find binpkgs -type f -printf '%P\\n'").lines() {
        let extensions = [".gpkg.tar", ".xpak", ".tbz2", ".rpm"];
        let Some(folder) = extensions.iter().find_map(|end| path.strip_suffix(end)) else {
            continue;
        };
        let (package, image) = (host.bytes(path), format!("mnt/{folder}/image"));
        if path.ends_with(".rpm") {
            rpm::assert_installs_alike(&host, path, &image);
        } else if path.ends_with(".gpkg.tar") {
            assert_extracts_alike(&host, &unpack(&package).1, "--strip-components 1", &image);
        } else if !package.starts_with(b"XPAKPACK") {
            let end = memchr::memmem::rfind(&package, b"XPAKSTOP").unwrap() + 16;
            assert_extracts_alike(&host, &unpack(&package[..end]).1, "", &image);
        }
        compared += 1;
    }
    assert!(compared > 0 && complaints(&mount).is_empty());
}
