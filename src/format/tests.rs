//! Known bytes, round trips, and parsers that never panic. `PROPTEST_CASES=N` fuzzes for longer.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::encoding::archive;
use super::encoding::compression::{Compression, SUFFIXES};
use super::gpkg::manifest;
use super::index::{Block, entry_fields};
use super::*;
use crate::error::Errno;

type Entries = Vec<(Vec<u8>, Vec<u8>)>;

/// The example of xpak(5).
const EXAMPLE: &[u8; 72] = b"XPAKPACK\0\0\0\x20\0\0\0\x10\
    \0\0\0\x04fil1\0\0\0\0\0\0\0\x08\
    \0\0\0\x04fil2\0\0\0\x08\0\0\0\x08\
    ddDddDddjjJjjJjjXPAKSTOP";

fn read(file: &Vec<u8>) -> Result<Entries> {
    let draft = parse(file)?.draft(file)?;
    Ok(draft
        .records()
        .iter()
        .map(|record| (record.name.clone(), record.value.clone()))
        .collect())
}

fn rewritten(file: &Vec<u8>, draft: &Draft) -> Result<Vec<u8>> {
    let pieces = parse(file)?
        .rewrite(draft, None, 0)?
        .into_iter()
        .map(|piece| match piece {
            Piece::Kept(range) => file.bytes(range).unwrap(),
            Piece::New(bytes) => bytes,
        });
    Ok(pieces.flatten().collect())
}

fn tar<'a>(folder: &[u8], members: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Vec<u8> {
    let mut tar = Vec::new();
    members
        .into_iter()
        .for_each(|(name, content)| archive::append(&mut tar, &[folder, name].concat(), content));
    tar.extend([0; archive::END_LEN as usize]);
    tar
}

fn xpak_of(entries: &Entries) -> Vec<u8> {
    let blob = xpak::serialize(&entries.iter().cloned().collect(), 0).unwrap();
    [
        b"payload",
        &*blob,
        &(blob.len() as u32).to_be_bytes(),
        b"STOP",
    ]
    .concat()
}

fn inner_tar_of(entries: &Entries) -> Vec<u8> {
    tar(
        b"metadata/",
        entries.iter().map(|(name, value)| (&**name, &**value)),
    )
}

fn gpkg_of(suffix: &str, packed: &[u8]) -> Vec<u8> {
    let name = format!("metadata.tar{suffix}");
    let members = [
        ("gpkg-1", &b""[..]),
        (&name, packed),
        ("image.tar", b"payload"),
    ];
    let manifest = members
        .map(|(name, content)| manifest::line(name, content).unwrap())
        .join("\n");
    tar(
        b"top/",
        members
            .into_iter()
            .chain([("Manifest", manifest.as_bytes())])
            .map(|(name, content)| (name.as_bytes(), content)),
    )
}

/// An RPM with one tag of each type.
fn rpm() -> Vec<u8> {
    let header = |tags: &[(u32, u32, u32, &[u8])]| {
        let mut index = Vec::new();
        let mut store = Vec::<u8>::new();
        for &(tag, kind, count, value) in tags {
            index.extend(
                [tag, kind, store.len() as u32, count]
                    .map(u32::to_be_bytes)
                    .as_flattened(),
            );
            store.extend(value);
        }
        [
            [0x8ead_e801, 0, tags.len() as u32, store.len() as u32]
                .map(u32::to_be_bytes)
                .as_flattened(),
            &index,
            &store,
        ]
        .concat()
    };
    let main = header(&[
        (1, 0, 0, b""),
        (2, 1, 1, b"a"),
        (3, 2, 2, b"\x01\xff"),
        (4, 3, 1, b"\x01\0"),
        (5, 4, 1, b"\xff\xff\xff\xff"),
        (6, 5, 1, b"\0\0\0\x01\0\0\0\0"),
        (1000, 6, 1, b"name\0\0\0"),
        (1012, 7, 3, b"\0\n\xff"),
        (1049, 8, 3, b"a\0\0b\0"),
        (1004, 9, 2, b"text\0Text\0"),
    ]);
    [
        &b"\xed\xab\xee\xdb\x04"[..],
        &[0; 91],
        &header(&[(1004, 7, 3, b"md5")]),
        &[0; 5],
        &main,
    ]
    .concat()
}

#[test]
fn the_example_of_the_manual_is_read_and_written_byte_for_byte() {
    let entries = vec![
        (b"fil1".to_vec(), b"ddDddDdd".to_vec()),
        (b"fil2".to_vec(), b"jjJjjJjj".to_vec()),
    ];
    assert_eq!(read(&EXAMPLE.to_vec()).unwrap(), entries);
    assert_eq!(
        rewritten(&EXAMPLE.to_vec(), &entries.into_iter().collect()).unwrap(),
        EXAMPLE
    );
}

#[test]
fn every_rpm_type_is_shown_as_text_or_raw() {
    let expected: [(&str, &[u8]); 11] = [
        ("signature.MD5", b"md5"),
        ("1", b""),
        ("2", b"97\n"),
        ("3", b"1\n255\n"),
        ("4", b"256\n"),
        ("5", b"4294967295\n"),
        ("6", b"4294967296\n"),
        ("NAME", b"name\n"),
        ("GIF", b"\0\n\xff"),
        ("REQUIRENAME", b"a\n\nb\n"),
        ("SUMMARY", b"text\n"),
    ];
    assert_eq!(
        read(&rpm()).unwrap(),
        expected.map(|(name, value)| (name.into(), value.into()))
    );
}

#[test]
fn every_truncation_is_damage() {
    let entries = vec![(b"USE".to_vec(), b"ssl".to_vec())];
    let mut gpkg = gpkg_of("", &inner_tar_of(&entries));
    // The zeros after its two closing blocks are no part of a tar.
    let members_len = gpkg.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    gpkg.truncate(members_len.next_multiple_of(512) + 1024);
    assert!(read(&[&gpkg[..], b"x"].concat()).is_ok());
    for file in [xpak_of(&entries), gpkg, rpm()] {
        for len in 0..file.len() {
            assert!(
                read(&file[..len].to_vec()).is_err_and(|error| error.is_damage()),
                "{len} of {}",
                file.len()
            );
        }
    }
}

fn entries() -> impl Strategy<Value = Entries> {
    // A tar cannot hold a name with NUL in it.
    let name = prop_oneof![vec(b'A'..b'D', 1..3), vec(1..=u8::MAX, 1..300)];
    vec((name, vec(any::<u8>(), 0..600)), 0..6)
}

fn in_process_compression() -> impl Strategy<Value = (&'static str, Compression)> {
    select(
        SUFFIXES
            .into_iter()
            .filter(|&(_, compression)| compression != Compression::Lzop)
            .collect::<Vec<_>>(),
    )
}

type Damage = Vec<(Index, Vec<u8>)>;

/// Overwrites of a few bytes, with a taste for the values that break length checks.
fn damage() -> impl Strategy<Value = Damage> {
    let byte = prop_oneof![any::<u8>(), select(&b"\0\x01\x7f\x80\xff07/\n xLKgS"[..])];
    vec((any::<Index>(), vec(byte, 1..5)), 1..4)
}

fn damaged(mut file: Vec<u8>, damage: &Damage) -> Vec<u8> {
    for (at, bytes) in damage {
        let at = at.index(file.len());
        file[at..]
            .iter_mut()
            .zip(bytes)
            .for_each(|(old, new)| *old = *new);
    }
    file
}

/// Makes the checksums of damaged tar headers right again, so that the damage gets past them.
fn with_checksums(mut tar: Vec<u8>) -> Vec<u8> {
    for block in tar
        .chunks_exact_mut(512)
        .filter(|block| archive::starts_like_tar(block))
    {
        let mut header = tar::Header::from_byte_slice(block).clone();
        header.set_cksum();
        block.copy_from_slice(header.as_bytes());
    }
    tar
}

/// Any file is refused as damaged, or else reads and survives a rewrite.
fn assert_refused_or_sound(file: &Vec<u8>) {
    let entries = match read(file) {
        Ok(entries) => entries,
        Err(error) => return assert!(error.is_damage(), "{error}"),
    };
    match rewritten(file, &entries.iter().cloned().collect()) {
        Ok(new) => assert_eq!(read(&new).unwrap(), entries),
        Err(error) => assert_eq!(error.errno(), Errno::ROFS),
    }
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn one_of(parts: &'static [&'static [u8]]) -> impl Strategy<Value = &'static [u8]> {
    select(parts)
}

const INDEX_PARTS: &[&[u8]] = &[
    b"\n", b"\n", b"\r", b":", b" ", b"USE", b"CPV: a", b"PATH", b"\xff", b"REPO: x",
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_edit_changes_its_entry_and_nothing_else(
        entries in entries(), more in entries(), (suffix, compression) in in_process_compression(),
    ) {
        let packed = compression.compress(&inner_tar_of(&entries))?;
        let mut unhidden = entries.clone();
        let mut later = entries.iter();
        unhidden.retain(|(name, _)| later.next().is_some() && later.clone().all(|(other, _)| other != name));
        for (file, mut expected) in [(xpak_of(&entries), entries), (gpkg_of(suffix, &packed), unhidden)] {
            prop_assert_eq!(&read(&file)?, &expected);
            for (name, value) in &more {
                match expected.iter_mut().rfind(|(known, _)| known == name) {
                    Some((_, old)) => old.clone_from(value),
                    None => expected.push((name.clone(), value.clone())),
                }
            }
            let mut draft = parse(&file)?.draft(&file)?;
            more.iter().try_for_each(|(name, value)| draft.write(name, value))?;
            let new = rewritten(&file, &draft)?;
            parse(&new)?.verify_digests(&new)?;
            prop_assert_eq!(&read(&new)?, &expected);
        }
    }

    #[test]
    fn noise_never_panics(
        start in one_of(&[b"", b"XPAKPACK", b"\xed\xab\xee\xdb\x03"]),
        noise in vec(any::<u8>(), 0..200),
        end in one_of(&[b"", b"XPAKSTOP", b"XPAKSTOP\0\0\0\x18STOP"]),
    ) {
        assert_refused_or_sound(&[start, &noise, end].concat());
    }

    #[test]
    fn a_damaged_xpak_or_rpm_never_panics(entries in entries(), damage in damage()) {
        for file in [xpak_of(&entries), EXAMPLE.to_vec(), rpm()] {
            assert_refused_or_sound(&damaged(file, &damage));
        }
    }

    #[test]
    fn a_damaged_gpkg_never_panics(
        entries in entries(), damage in damage(), (suffix, compression) in in_process_compression(),
    ) {
        let inner = inner_tar_of(&entries);
        let whole = gpkg_of(".gz", &Compression::Gzip.compress(&inner)?);
        assert_refused_or_sound(&with_checksums(damaged(whole, &damage)));
        assert_refused_or_sound(&gpkg_of(suffix, &damaged(compression.compress(&inner)?, &damage)));
        assert_refused_or_sound(&gpkg_of("", &with_checksums(damaged(inner, &damage))));
    }

    #[test]
    fn any_index_is_read_whole_and_any_stanza_can_be_updated(
        parts in vec(one_of(INDEX_PARTS), 0..40),
        value in vec(any::<u8>(), 0..20),
    ) {
        let mut fields = entry_fields(&Draft::from_iter([(b"USE".to_vec(), value)]));
        fields.retain(|&(key, _)| key != "CPV");
        let index = parts.concat();
let header = Block::default();
        let mut rest = &*index;
let mut block = Block::default();
let mut copy = Vec::<u8>::new();
        while block.read_next(&mut rest)? {
            copy.extend(block.bytes());
            let path = block.path().map(Vec::from);
            block.update(&header, &fields);
            prop_assert!(block.outdated(&header, &fields).is_empty());
            prop_assert_eq!(block.path().map(Vec::from), path);
        }
        prop_assert_eq!(copy, index);
    }
}
