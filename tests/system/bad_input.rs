//! Damaged and hostile packages, and the limits.

use crate::support::*;

const MIB: usize = 1 << 20;

/// Each package gives EIO and one log line with its cause, and is never written to.
fn assert_damaged(cases: &[(Vec<u8>, &str)]) {
    let host = Host::with(Format::Gpkg, &["good"]);
    cases
        .iter()
        .enumerate()
        .for_each(|(number, (bytes, _))| host.put(&format!("bad{number}.xpak"), bytes));
    let mount = host.mount();
    for (number, (bytes, cause)) in cases.iter().enumerate() {
        let folder = mount.join(format!("bad{number}"));
        let errnos = [
            errno(fs::read_dir(&folder)),
            errno(fs::read(folder.join("USE"))),
            errno(save(folder.join("NEW"), "x")),
        ];
        assert_eq!(errnos, [libc::EIO; 3], "{cause}");
        let log = mount.log();
        let lines: Vec<_> = log
            .lines()
            .filter(|line| line.contains(&format!("/bad{number}.xpak: ")))
            .collect();
        assert!(
            lines.len() == 1 && lines[0].contains(cause),
            "no {cause:?} in {lines:?}"
        );
        assert!(host.bytes(&format!("bad{number}.xpak")) == *bytes);
    }
    assert_eq!(text(mount.join("good-1.0/USE")), "ssl\n");
    let peak = mount.figure("status", "VmHWM:");
    assert!(peak < 300 << 10, "{peak} KiB");
}

fn patched(bytes: &[u8], at: usize, patch: &[u8]) -> Vec<u8> {
    [&bytes[..at], patch, &bytes[at + patch.len()..]].concat()
}

#[test]
fn damaged_xpaks() {
    let good = xpak(&entries(&[("A", "aaaa"), ("B", "bbbb")]), b"");
    assert_damaged(&[
        (good[..good.len() - 1].to_vec(), "truncated"),
        (b"text".to_vec(), "not an xpak"),
        (
            patched(&good, good.len() - 8, &be(0xffff_ffff)),
            "longer than the file",
        ),
        (patched(&good, good.len() - 8, &be(30)), "no XPAKPACK"),
        (patched(&good, 8, &be(0xffff_ffff)), "do not add up"),
        (patched(&good, 16, &be(0xffff_ffff)), "past the end"),
        (patched(&good, 25, &be(0xffff_ffff)), "past the end"),
        (patched(&good, 34, &be(2)), "overlap"),
        (
            xpak(&vec![(String::new(), vec![]); 65_537], b""),
            "65536 entries",
        ),
        (
            xpak(&vec![("BIG".to_owned(), vec![0; 128 * MIB])], b""),
            "128 MiB",
        ),
    ]);
}

#[test]
fn damaged_gpkgs() {
    let inner = metadata_tar(&sample("foo"));
    let good = gpkg(&[("metadata.tar", &inner), ("image.tar", PAYLOAD)]);
    let at = |part: &[u8]| memchr::memmem::rfind(&good, part).unwrap();
    let mut endless_name = tar::Header::new_gnu();
    endless_name.set_entry_type(tar::EntryType::GNULongName);
    endless_name.set_size(1 << 40);
    endless_name.set_cksum();
    assert_damaged(&[
        (good[..2000].to_vec(), "truncated"),
        (good[..good.len() - 512].to_vec(), "truncated"),
        (
            patched(&good, at(b"ssl"), b"SSL"),
            "does not match its BLAKE2B",
        ),
        (
            patched(&good, at(b"DATA image.tar "), b"DATA image.tar 9"),
            "size",
        ),
        (patched(&good, at(b"top/image"), b"TOP"), "bad tar archive"),
        (
            tar("top", [("gpkg-1", &b""[..]), ("metadata.tar", &inner)]),
            "no Manifest",
        ),
        (
            gpkg(&[("metadata.tar", &inner), ("metadata.tar", &inner)]),
            "same name",
        ),
        (gpkg(&[("metadata.tar.rar", &inner)]), "known compression"),
        (gpkg(&[("metadata.tar.xz", &inner)]), "cannot decompress"),
        (gpkg(&[("metadata.tar", &inner[..600])]), "truncated"),
        (
            [&good[..512], endless_name.as_bytes(), &vec![b'x'; MIB]].concat(),
            "too long",
        ),
    ]);
}

#[test]
fn a_read_checks_one_digest_and_a_save_and_check_both() {
    let (host, good) = (Host::new(), Format::Gpkg.build(&sample("foo"), PAYLOAD));
    let end_of_sha512 = memchr::memmem::rfind(&good, b"\nDATA image").unwrap();
    let bad = patched(&good, end_of_sha512 - 8, b"00000000");
    host.put("foo-1.0.gpkg.tar", &bad);
    let mount = host.mount();
    assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n");
    assert_has(
        &host.fails("echo new >mnt/foo-1.0/USE"),
        "Input/output error",
    );
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "does not match its SHA512",
    );
    assert!(host.bytes("foo-1.0.gpkg.tar") == bad);
}

#[test]
fn decompression_bombs() {
    // Each format takes several streams in a row, which makes a bomb cheap to build.
    let bomb = |suffix: &str, packed: Vec<u8>| {
        (
            gpkg(&[(&format!("metadata.tar{suffix}"), &packed)]),
            "128 MiB",
        )
    };
    let mut bombs: Vec<_> = COMPRESSORS
        .iter()
        .map(|(suffix, program)| bomb(suffix, filter(program, "-c", &vec![0; 4 * MIB]).repeat(100)))
        .collect();
    bombs.push(bomb(".zst", filter("zstd", ZSTD_LONG, &vec![0; 200 * MIB])));
    let mut wide_window = filter("lzip", "-0", &vec![0; 200 * MIB]);
    wide_window[5] = 29; // 512 MiB
    bombs.push(bomb(".lz", wide_window));
    assert_damaged(&bombs);
}

#[test]
fn a_bad_environment_fails_alone() {
    for stored in [
        b"not bzip2".to_vec(),
        filter("bzip2", "-c", &vec![0; 4 * MIB]).repeat(100),
    ] {
        let host = Host::new();
        host.add(
            Format::Xpak,
            "foo",
            &with(sample("foo"), "environment.bz2", &stored),
        );
        let mount = host.mount();
        assert_eq!(
            errno(fs::read(mount.join("foo-1.0/environment"))),
            libc::EIO
        );
        assert_eq!(
            fs::read(mount.join("foo-1.0/environment.bz2")).unwrap(),
            stored
        );
        assert_has(&mount.log(), "xpak: environment.bz2: ");
    }
}

#[test]
fn an_oversized_write_is_refused_and_no_part_of_it_is_saved() {
    for format in FORMATS {
        let host = Host::with(format, &["foo"]);
        let mount = host.mount();
        for script in [
            "head -c 200M /dev/zero >USE",
            "head -c 200M /dev/zero >NEW",
            "truncate -s 1T USE",
            "echo x | dd of=USE bs=1 seek=1T conv=notrunc",
        ] {
            assert_has(
                &host.fails(&format!("cd mnt/foo-1.0; {script}")),
                "File too large",
            );
        }
        assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n");
        let peak = mount.figure("status", "VmHWM:");
        assert!(peak < 300 << 10, "{peak} KiB");
        assert_has(
            &mount.finish(),
            "USE: the metadata would pass the limit of 128 MiB",
        );
        assert_eq!(host.entries(&format.path("foo")), sample("foo"));
    }
}

#[test]
fn unsaved_data_is_capped() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    assert_has(
        &host.fails("cd mnt/foo-1.0; truncate -s 120M {1..5}.tmp"),
        "'5.tmp' at 125829120 bytes: No space left",
    );
    assert_has(&mount.log(), "limit of 512 MiB");
    fs::remove_file(mount.join("foo-1.0/1.tmp")).unwrap();
    eventually("room again", || {
        host.run("truncate -s 120M mnt/foo-1.0/5.tmp").status == 0
    });
}

#[test]
fn a_package_with_the_most_entries_takes_no_more() {
    let host = Host::new();
    host.add(
        Format::Xpak,
        "foo",
        &numbered(65_536)
            .into_iter()
            .map(|name| (name, vec![]))
            .collect(),
    );
    let mount = host.mount();
    assert_eq!(names(mount.join("foo-1.0")).len(), 65_536);
    assert_eq!(
        errno(File::create(mount.join("foo-1.0/MORE"))),
        libc::ENOSPC
    );
    host.sh("cd mnt/foo-1.0; echo a >pkg7; sed -i s/a/b/ pkg7; grep -q b pkg7");
}

#[test]
fn ten_times_the_usual_works() {
    for format in FORMATS {
        let host = Host::new();
        let many = with(
            numbered(300)
                .into_iter()
                .map(|name| (name, vec![b'x'; 100]))
                .collect(),
            "CONTENTS",
            "obj /a\n".repeat(2_500_000),
        );
        let path = host.add(format, "foo", &many);
        let _mount = host.mount();
        host.sh("sed -i s/obj/sym/ mnt/foo-1.0/CONTENTS");
        assert!(host.entries(&path) == with(many, "CONTENTS", "sym /a\n".repeat(2_500_000)));
    }
}

#[test]
fn text_from_a_package_stays_text_in_the_log() {
    let host = Host::new();
    host.put(
        "a\nb\x1b[2J.xpak",
        &xpak(&entries(&[("x/\n\x1b[2J", "")]), PAYLOAD),
    );
    let mount = host.mount();
    host.sh("ls mnt/*");
    assert_has(
        &mount.log(),
        "a\\x0ab\\x1b[2J.xpak: x/\\x0a\\x1b[2J: not shown",
    );
}
