//! Whatever is done to an archive, reading it ends without a panic, and a listing that succeeds
//! points only at bytes that the archive has.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::format::encoding::archive::{self, BLOCK};
use crate::format::encoding::compression::{Compression, SUFFIXES};

fn pax_member(records: &[&str], content: &[u8]) -> Vec<u8> {
    let record = |record| format!("{} {record}\n", str::len(record) + 4);
    let records: String = records.iter().copied().map(record).collect();
    let mut bytes = Vec::new();
    archive::append(&mut bytes, b"records", records.as_bytes());
    bytes[156] = b'x';
    archive::append(&mut bytes, b"file", content);
    bytes
}

fn sample_tar() -> Vec<u8> {
    let mut map = b"2\n0\n1\n8\n1\n".to_vec();
    map.resize(BLOCK as usize, 0);
    let mut bytes = [
        pax_member(
            &[
                "path=a/b/c",
                "mtime=-1.5",
                "uid=12345",
                "SCHILY.xattr.user.%3D=b",
            ],
            b"text",
        ),
        pax_member(&["GNU.sparse.size=9", "GNU.sparse.map=0,1,8,1"], b"ab"),
        pax_member(
            &["GNU.sparse.major=1", "GNU.sparse.realsize=9"],
            &[&map, &b"ab"[..]].concat(),
        ),
    ]
    .concat();
    archive::append(&mut bytes, &[b'n'; 200], b"text");
    bytes.extend([0; BLOCK as usize]);
    sign_headers(&mut bytes);
    bytes
}

/// Gives each header the right checksum, so that damage gets past that check.
fn sign_headers(archive: &mut [u8]) {
    for block in archive.as_chunks_mut::<{ BLOCK as usize }>().0 {
        if archive::starts_like_tar(block) {
            let mut header = ::tar::Header::from_byte_slice(block).clone();
            header.set_cksum();
            *block = *header.as_bytes();
        }
    }
}

fn sample_cpio() -> Vec<u8> {
    let member = |mode: u32, name: &str, content: &str| {
        let size = content.len() as u32;
        let name_len = name.len() as u32 + 1;
        let fields = [1, mode, 0, 0, 2, 0, size, 0, 0, 0, 0, name_len, 0];
        let fields = fields.map(|field| format!("{field:08x}")).concat();
        format!("070701{fields}{name}\0{content}").into_bytes()
    };
    let file = member(0o100644, "a", "text");
    let link = member(0o120777, "b", "link");
    [file, link, member(0, "TRAILER!!!", "")].concat()
}

enum Archive {
    Cpio,
    Tar,
}

/// The number of members.
fn list(packed: &[u8], kind: Archive) -> Result<usize> {
    let input = Arc::new(packed.to_vec());
    let len = input.size();
    let codec = Codec::of(&*input, 0..len)?;
    let archive: Vec<_> = Chunks::new(input, 0..len)?.collect::<Result<_>>()?;
    let len = archive.iter().map(Input::size).sum::<u64>();
    let mut chunks = archive.into_iter().map(Ok);
    let mut scanner = Scanner::new(&mut chunks);
    let mut count = 0;
    let mut visit = |member: Member| {
        if let Content::File(file) = member.content {
            assert!(file.next_data(0) < Some(file.len()) && file.next_hole(0) <= file.len());
            for (part, position) in file.parts(0..file.len()) {
                assert!(part.end <= file.len() && position + (part.end - part.start) <= len);
            }
        }
        count += 1;
        Ok(())
    };
    match kind {
        Archive::Cpio => cpio::list(&mut scanner, || Err(scanner::malformed()), &mut visit)?,
        Archive::Tar => tar::list(&mut scanner, |len| codec.proves_whole(len), &mut visit)?,
    }
    scanner.finish().map(|()| count)
}

/// Digits reach further into a parser than other bytes do.
fn changes() -> impl Strategy<Value = Vec<(Index, u8)>> {
    let byte = prop_oneof![any::<u8>(), select(&b"0179fX-,.\n\x80\xff"[..])];
    prop::collection::vec((any::<Index>(), byte), 1..12)
}

fn changed(mut bytes: Vec<u8>, changes: &[(Index, u8)]) -> Vec<u8> {
    for (at, byte) in changes {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

fn compression() -> impl Strategy<Value = Compression> {
    select(&SUFFIXES[..]).prop_map(|(_, compression)| compression)
}

#[test]
fn the_samples_are_sound() {
    assert_eq!(list(&sample_tar(), Archive::Tar).unwrap(), 4);
    assert_eq!(list(&sample_cpio(), Archive::Cpio).unwrap(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_changed_tar_is_listed_or_called_damaged(changes in changes(), kind in select(&b"0125LKSgx"[..]), at in 0..14_usize) {
        let mut bytes = changed(sample_tar(), &changes);
        bytes[at * BLOCK as usize + 156] = kind;
        sign_headers(&mut bytes);
        prop_assert!(list(&bytes, Archive::Tar).err().is_none_or(|error| error.is_damage()));
    }

    #[test]
    fn a_changed_cpio_is_listed_or_called_damaged(changes in changes()) {
        let bytes = changed(sample_cpio(), &changes);
        prop_assert!(list(&bytes, Archive::Cpio).err().is_none_or(|error| error.is_damage()));
    }

    #[test]
    fn a_changed_stream_is_listed_or_called_damaged(compression in compression(), changes in changes()) {
        let bytes = changed(compression.compress(&sample_tar()).unwrap(), &changes);
        prop_assert!(list(&bytes, Archive::Tar).err().is_none_or(|error| error.is_damage()));
    }

    #[test]
    fn a_cut_anywhere_is_damage(compression in compression(), at: Index) {
        let packed = compression.compress(&sample_tar()).unwrap();
        let cut = &packed[..1 + at.index(packed.len() - 1)];
        prop_assert!(list(cut, Archive::Tar).is_err_and(|error| error.is_damage()));
    }
}
