//! Compressed streams of unusual shapes: read if GNU tar reads them, and refused if they are cut.

use super::safe::assert_refused;
use super::*;

/// A frame that lz4 and zstd pass over.
const SKIPPABLE: &[u8] = b"\x5a\x2a\x4d\x18\x03\0\0\0abc";

fn members() -> Tar {
    Tar::default()
        .file("file", "first")
        .file("more", random_bytes(300_000))
}

fn legacy_lz4(bytes: &[u8]) -> Vec<u8> {
    filter("lz4", "-lc", bytes)
}

#[test]
fn what_tar_reads_is_shown() {
    let host = Host::new();
    let (unended, archive) = (members().0, members().plain());
    let (front, back) = archive.split_at(100_000);
    let [lz4, zstd] = ["lz4", "zstd"].map(|program| filter(program, "-c", &archive));
    let mut payloads = vec![
        ("zstd", [SKIPPABLE, &zstd, SKIPPABLE].concat()),
        ("lz4", [SKIPPABLE, SKIPPABLE, &lz4].concat()),
        ("lz4", [&lz4, SKIPPABLE].concat()),
        ("lz4", [legacy_lz4(front), legacy_lz4(back)].concat()),
        (
            "lz4",
            [legacy_lz4(front), filter("lz4", "-c", back)].concat(),
        ),
        (
            "lz4",
            [&filter("lz4", "-c", front), &legacy_lz4(back), SKIPPABLE].concat(),
        ),
        (
            "lz4",
            legacy_lz4(&Tar::default().file("long", vec![7; 9 << 20]).plain()),
        ),
        ("lz4", legacy_lz4(&unended)),
        ("xz", [filter("xz", "-c", &archive), vec![0; 512]].concat()),
    ];
    for program in ["gzip", "bzip2", "lzip", "lzop"] {
        let packed = filter(program, "-c", &archive);
        payloads.extend([1, 200_000].map(|len| (program, [&*packed, &vec![0; len]].concat())));
    }
    payloads.extend(COMPRESSORS.map(|(_, program)| (program, filter(program, "-c", &unended))));
    for (number, (_, payload)) in payloads.iter().enumerate() {
        put_payload(&host, Format::Xpak, &format!("p{number}"), payload);
    }
    // A Manifest's digest shows that a plain archive is whole.
    put_payload(
        &host,
        Format::Gpkg,
        "plain",
        &Tar::default().file("image/file", "text").0,
    );

    let mount = mount_images(&host, "");
    for (number, (program, payload)) in payloads.iter().enumerate() {
        let image = format!("mnt/p{number}/image");
        assert_extracts_alike(&host, payload, &format!("-I {program}"), &image);
    }
    assert_eq!(text(mount.join("plain/image/file")), "text");
    assert!(complaints(&mount).is_empty());
}

#[test]
fn what_is_cut_or_followed_by_stray_bytes_is_refused() {
    let (host, mut causes) = (Host::new(), Vec::new());
    let mut add = |name: &str, payload: &[u8], cause| {
        put_payload(&host, Format::Xpak, name, payload);
        causes.push((name.to_owned(), cause));
    };
    let unended = members().0;
    for (_, program) in COMPRESSORS {
        let (packed, cause) = (filter(program, "-c", &unended), "the payload");
        add(
            &format!("{program}_tail"),
            &packed[..packed.len() - 1],
            cause,
        );
        let in_member = filter(program, "-c", &unended[..5120]);
        add(&format!("{program}_member"), &in_member, "truncated");
    }
    for program in ["gzip", "bzip2", "lzip"] {
        let packed = filter(program, "-c", &unended);
        for (name, gap) in [("zeros", &[0; 9][..]), ("stray", b"?")] {
            let payload = [&packed, gap, &packed].concat();
            add(&format!("{program}_{name}"), &payload, "cannot decompress");
        }
        let mut zeroed = packed.clone();
        zeroed[packed.len() / 2..].fill(0);
        add(&format!("{program}_zeroed"), &zeroed, "the payload");
    }
    let only_header = filter("zstd", "-c", &members().pax("path", "lost").0);
    add("after_header", &only_header, "truncated");
    add("only_skippable", SKIPPABLE, "truncated");
    let lz4 = filter("lz4", "-c", &unended);
    add(
        "in_skippable",
        &[&lz4, &SKIPPABLE[..9]].concat(),
        "incomplete",
    );
    add(
        "in_length",
        &[&legacy_lz4(&unended), &[9, 0][..]].concat(),
        "incomplete",
    );
    let full_block = Tar::default().file("file", vec![7; (8 << 20) - 512]).0;
    add("between_blocks", &legacy_lz4(&full_block), "truncated");
    assert_refused(&host, &causes);
}
