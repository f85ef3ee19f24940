//! Files as they really are: every compressor, odd members, lying extensions, huge images.

use crate::support::*;

/// Mounts one file, reads and sets `USE`, and returns the file afterwards.
fn edited(name: &str, package: &[u8]) -> Vec<u8> {
    let host = Host::new();
    host.put(name, package);
    let _mount = host.mount();
    assert_eq!(
        host.sh("cat mnt/*/USE; echo new >mnt/*/USE; cat mnt/*/USE"),
        "ssl\nnew\n",
        "{name}"
    );
    host.bytes(name)
}

fn expected() -> Entries {
    with(sample("foo"), "USE", "new\n")
}

#[test]
fn a_save_keeps_the_compressor() {
    let inner = metadata_tar(&sample("foo"));
    let packed = COMPRESSORS.map(|(suffix, program)| (suffix, filter(program, "-c", &inner)));
    // lzop, the last, does not take several streams as one.
    let in_two_streams = COMPRESSORS[..6].iter().map(|&(suffix, program)| {
        (
            suffix,
            [&inner[..1024], &inner[1024..]]
                .map(|part| filter(program, "-c", part))
                .concat(),
        )
    });
    for (suffix, packed) in packed.into_iter().chain(in_two_streams).chain([
        ("", inner.clone()),
        (".zst", filter("zstd", ZSTD_LONG, &inner)),
    ]) {
        let name = format!("metadata.tar{suffix}");
        let new = edited(
            "foo-1.0.gpkg.tar",
            &gpkg(&[(&name, &packed), ("image.tar", PAYLOAD)]),
        );
        assert_eq!(
            (members(&new)[1].0.clone(), unpack(&new).0),
            (format!("top/{name}"), expected())
        );
    }
}

#[test]
fn a_missing_compressor_is_named() {
    let host = Host::new();
    host.put(
        "foo-1.gpkg.tar",
        &gpkg(&[(
            "metadata.tar.lzo",
            &filter("lzop", "-c", &metadata_tar(&sample("foo"))),
        )]),
    );
    let mount = host.start(&format!("env PATH=/nowhere '{XPAKFS}' -f binpkgs"), "mnt");
    assert_eq!(errno(fs::read_dir(mount.join("foo-1"))), libc::EIO);
    assert_has(&mount.log(), "cannot run lzop");
}

#[test]
fn a_save_keeps_the_top_folder_the_order_and_unknown_members() {
    let host = Host::new();
    host.sh(
        "mkdir metadata; echo ssl >metadata/USE; ln -s USE metadata/link; echo x >stray
        tar --format=pax -cf inner metadata stray",
    );
    let inner = fs::read(host.root.join("inner")).unwrap();
    // Hashes in the other order, and a top folder too long for a plain tar header.
    let reordered = |line: String| {
        line.split_whitespace()
            .collect::<Vec<_>>()
            .chunks(7)
            .map(|w| [&w[..3], &w[5..], &w[3..5]].concat().join(" ") + "\n")
            .collect()
    };
    let listed = [
        ("image.tar.zst", PAYLOAD),
        ("extra", b"unknown"),
        ("metadata.tar", &inner),
        ("gpkg-1", b""),
    ];
    let lines: Vec<String> = listed
        .iter()
        .map(|(name, content)| reordered(manifest_line(name, content)))
        .collect();
    for top in ["t".repeat(120), "t".repeat(200)] {
        let old = tar(
            &top,
            [("Manifest", lines.concat().as_bytes())]
                .into_iter()
                .chain(listed),
        );
        let (old, new) = (members(&old), members(&edited("foo-1.gpkg.tar", &old)));
        assert!(
            old.iter()
                .map(|member| &member.0)
                .eq(new.iter().map(|member| &member.0))
        );
        assert_eq!([&old[1], &old[2], &old[4]], [&new[1], &new[2], &new[4]]);
        let manifest = [
            &*lines[0],
            &lines[1],
            &manifest_line("metadata.tar", &new[3].1),
            &lines[3],
        ]
        .concat();
        assert_eq!(new[0].1, manifest.as_bytes());
        assert_eq!(
            filter("tar", "-t", &new[3].1).len(),
            "metadata/link stray metadata/USE ".len()
        );
    }
}

#[test]
fn the_format_is_told_by_content() {
    let plain_tar = tar("usr", [("file", PAYLOAD)]);
    assert_eq!(
        edited("foo-1.gpkg.tar", &xpak(&sample("foo"), &plain_tar)),
        xpak(&expected(), &plain_tar)
    );
    assert_eq!(
        unpack(&edited(
            "foo-1.tbz2",
            &Format::Gpkg.build(&sample("foo"), PAYLOAD)
        )),
        (expected(), PAYLOAD.to_vec())
    );
}

#[test]
fn a_bare_blob_stays_bare() {
    assert_eq!(edited("foo.xpak", &blob(&sample("foo"))), blob(&expected()));
    assert_eq!(
        edited("foo.xpak", &xpak(&sample("foo"), b"")),
        xpak(&expected(), b"")
    );
}

#[test]
fn entropys_database_is_read_past_and_kept() {
    // The second puts the mark across the edge of a search window.
    for len in [100_000, (256 << 10) - 10] {
        let database = [b"|ENTROPY:PROJECT:DB:MAGIC:START|", &*random_bytes(len)].concat();
        let package = |entries| [xpak(&entries, PAYLOAD), database.clone()].concat();
        assert!(edited("foo-1.tbz2", &package(sample("foo"))) == package(expected()));
    }
}

#[test]
fn an_image_of_more_than_8_gib_is_read_past() {
    const SIZE: u64 = 9 << 30;
    let metadata = metadata_tar(&sample("foo"));
    let manifest = format!("DATA image.tar {SIZE} SHA512 00\n")
        + &manifest_line("gpkg-1", b"")
        + &manifest_line("metadata.tar", &metadata);
    let mut header = tar::Header::new_gnu();
    header.set_path("top/image.tar").unwrap();
    header.set_size(SIZE);
    header.set_cksum();

    let host = Host::new();
    let file = File::create(host.source.join("foo-1.gpkg.tar")).unwrap();
    file.write_all_at(header.as_bytes(), 0).unwrap();
    let rest = tar(
        "top",
        [
            ("gpkg-1", &b""[..]),
            ("metadata.tar", &metadata),
            ("Manifest", manifest.as_bytes()),
        ],
    );
    file.write_all_at(&rest, 512 + SIZE).unwrap();
    assert_eq!(text(host.mount().join("foo-1/USE")), "ssl\n");
}

#[test]
fn large_packages_get_the_right_digests_save_after_save() {
    for format in FORMATS {
        let (host, path, payload) = (Host::new(), format.path("foo"), random_bytes(3_000_001));
        host.put(&path, &format.build(&sample("foo"), &payload));
        host.write_index(std::slice::from_ref(&path));
        let mount = host.mount();
        for (turn, value) in ["a", "a longer one", "b", "c"].into_iter().enumerate() {
            if turn == 2 {
                // What is known of the old payload's hash must not be used for the new.
                host.put(
                    &path,
                    &format.build(&sample("foo"), &[&[7], &payload[1..]].concat()),
                );
            }
            save(mount.join("foo-1.0/USE"), value).unwrap();
            assert!(unpack(&host.bytes(&path)).1[1..] == payload[1..]);
            host.assert_indexed(&[&path]);
        }
    }
}

#[test]
fn a_global_pax_header_is_read_past_and_kept() {
    let (host, path) = (Host::new(), Format::Gpkg.path("foo"));
    let comment = b"15 comment=abc\n";
    let mut header = tar::Header::new_ustar();
    header.set_entry_type(tar::EntryType::XGlobalHeader);
    header.set_size(comment.len() as u64);
    header.set_cksum();
    let mut global = [header.as_bytes(), &comment[..]].concat();
    global.resize(1024, 0);
    let plain = Format::Gpkg.build(&sample("foo"), PAYLOAD);
    host.put(&path, &[&*global, &plain].concat());

    let _mount = host.mount();
    host.sh("sed -i s/ssl/new/ mnt/foo-1.0/USE");
    let (entries, _) = unpack(host.bytes(&path).strip_prefix(&*global).unwrap());
    assert_eq!(entries, with(sample("foo"), "USE", "new\n"));
}
