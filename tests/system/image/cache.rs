//! Unpacking is lazy, its cache is bounded, and nobody waits for another's.

use super::*;

/// A host with one package of files that fill 5 MB, and their contents.
fn large_host() -> (Host, Vec<Vec<u8>>) {
    let host = Host::new();
    let contents: Vec<_> = (0..10)
        .map(|number| random_bytes(500_000 + number))
        .collect();
    let add = |tar: Tar, (number, content): (usize, _)| tar.file(&number.to_string(), content);
    let payload = contents.iter().enumerate().fold(Tar::default(), add);
    put_payload(&host, Format::Xpak, "foo", &payload.zstd());
    (host, contents)
}

#[track_caller]
fn assert_reads_in_any_order(mount: &Mount, contents: &[Vec<u8>]) {
    thread::scope(|scope| {
        for order in [[9, 0, 5, 4, 1], [2, 8, 3, 7, 6]] {
            scope.spawn(move || {
                for number in order {
                    let read = fs::read(mount.join(format!("foo/image/{number}"))).unwrap();
                    assert!(read == contents[number], "{number}");
                }
            });
        }
    });
}

/// The size of each file that a process has open in the host's `tmp`.
fn cached_sizes(host: &Host) -> Vec<u64> {
    let found = host.run(r#"find /proc/[0-9]*/fd -lname "$PWD/tmp/*" -exec stat -Lc %s {} +"#);
    let sizes = found.stdout.lines().map(|size| size.parse().unwrap());
    sizes.collect()
}

#[test]
fn nothing_is_unpacked_until_someone_looks_inside_and_then_only_once() {
    let (host, contents) = large_host();
    let mount = mount_images(&host, "");
    host.sh("ls -l mnt/foo; stat mnt/foo/image; test -x mnt/foo/image; cat mnt/foo/USE");
    assert_eq!((unpackings(&mount), cached_sizes(&host)), (0, vec![0]));
    assert_reads_in_any_order(&mount, &contents);
    assert_eq!(unpackings(&mount), 1);
    assert!(cached_sizes(&host)[0] > 5_000_000);
    assert!(names(host.root.join("tmp")).is_empty());
}

#[test]
fn a_payload_over_the_budget_reads_right() {
    let (host, contents) = large_host();
    for (option, sizes) in [("image_cache=1M", vec![1 << 20]), ("image_cache=0", vec![])] {
        let mount = mount_images(&host, option);
        assert_reads_in_any_order(&mount, &contents);
        assert_eq!(cached_sizes(&host), sizes);
        assert!(complaints(&mount).is_empty());
    }
    assert_has(
        &host.fails("xpakfs -o image_cache=1X binpkgs mnt"),
        "write image_cache=SIZE",
    );
}

#[test]
fn a_missing_tmpdir_only_costs_a_warning() {
    let (host, contents) = large_host();
    let mount = host.start("env TMPDIR=absent xpakfs -f -o image binpkgs", "mnt");
    assert_reads_in_any_order(&mount, &contents);
    assert_has(&mount.finish(), "absent: cannot keep unpacked files here");
}

#[test]
fn a_full_disk_only_costs_a_warning() {
    if !has_root() {
        return;
    }
    let (host, contents) = large_host();
    host.sh("mkdir tmp; mount -t tmpfs -o size=1M none tmp");
    let mount = mount_images(&host, "");
    assert_reads_in_any_order(&mount, &contents);
    assert!(matches!(&*complaints(&mount), [line] if line.contains("No space left")));
    host.sh("echo 'room for others' >tmp/other");
}

#[test]
fn a_listing_that_was_let_go_comes_back_with_the_same_inodes() {
    let host = Host::new();
    // Each path makes 2,000 directories, so that a small payload has a large listing.
    let deep = |tar: Tar, number| {
        let path = format!("{number}{}", "/d".repeat(2000));
        tar.member(b'L', "", path.as_bytes()).file("", "")
    };
    let payload = (0..25)
        .fold(Tar::default(), deep)
        .file("file", "text")
        .zstd();
    let folders = numbered(thread::available_parallelism().unwrap().get() + 8);
    for name in &folders {
        put_payload(&host, Format::Xpak, name, &payload);
    }
    let mount = mount_images(&host, "ro");
    let file = |name| File::open(mount.join(name).join("image/file")).unwrap();
    let unread: Vec<_> = folders.iter().map(file).collect();
    let before = unpackings(&mount);
    assert_eq!(io::read_to_string(&unread[0]).unwrap(), "text");
    assert!(unpackings(&mount) > before);
}

#[test]
fn slow_unpacks_hold_up_no_other_folder_and_no_metadata() {
    let (host, slow) = (Host::new(), numbered(8));
    let archive = Tar::default().file("file", "text").plain();
    for name in &slow {
        put_payload(&host, Format::Xpak, name, &filter("lzop", "-c", &archive));
    }
    put_payload(&host, Format::Xpak, "quick", &archive);
    // This lzop waits at a gate.
    host.sh(
        r#"printf '#!/bin/sh\nexec flock -s gate %s "$@"\n' "$(command -v lzop)" >lzop
        install lzop bin"#,
    );
    let mount = mount_images(&host, "");
    thread::scope(|scope| {
        let gate = File::create(host.root.join("gate")).unwrap();
        gate.lock().unwrap();
        let files = slow.iter().map(|name| mount.join(name).join("image/file"));
        let readers: Vec<_> = files.map(|file| scope.spawn(|| text(file))).collect();
        eventually("all to wait", || unpackings(&mount) >= slow.len());

        assert_eq!(text(mount.join("quick/image/file")), "text");
        host.sh("ls -l mnt/*; cat mnt/*/USE; sed -i s/ssl/doc/ mnt/*/USE");
        assert!(readers.iter().all(|reader| !reader.is_finished()));
        gate.unlock().unwrap();
        for reader in readers {
            assert_eq!(reader.join().unwrap(), "text");
        }
    });
}

#[test]
fn a_sweep_has_the_next_images_unpacked_ahead_of_it() {
    let host = Host::new();
    // In a tree, the order of the paths is not that of the file names.
    let paths = ["a/v", "b/z", "c/w", "d/y", "e/x"];
    for path in paths {
        put_payload(&host, Format::Xpak, path, &one_file(Format::Xpak, b""));
    }
    for (option, visited, next) in [
        ("layout=flat", ["v", "w", "x"], "d/y.xpak"),
        ("layout=flat", ["z", "y", "x"], "c/w.xpak"),
        ("layout=tree", ["a/v", "b/z", "c/w"], "d/y.xpak"),
    ] {
        let mount = mount_images(&host, option);
        for (count, folder) in visited.iter().enumerate() {
            assert_eq!(unpackings(&mount), count);
            assert!(mount.join(folder).join("image/file").exists());
        }
        eventually("the next image", || mount.log().contains(next));
    }
}

#[test]
fn image_cache_alone_says_that_it_does_nothing() {
    let host = Host::new();
    let log = host.mount_with("-o image_cache=1G").finish();
    assert_has(&log, "image_cache does nothing without -o image");
    assert_eq!(host.mount_with("-o image_cache=1G -o image").finish(), "");
}
