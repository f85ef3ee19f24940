//! xpak, the format of `.tbz2` and `.xpak` files (see xpak(5)):
//!
//! ```text
//! payload  XPAKPACK index_len values_len index values XPAKSTOP  blob_len STOP  [database]
//!          `------------------- the blob --------------------'
//! ```
//!
//! The database is Entropy's. A file may also be a bare blob. A rewrite keeps every byte outside
//! the blob and its length.

use std::ops::Range;

use super::draft::Draft;
use super::encoding::{Fields, Input, big_endian};
use super::flaw::Flaw;
use super::limits::{MAX_METADATA, check_metadata_len, ensure_readable};
use super::package::{Entry, Format, Package, PackageKind, PayloadPlace, Piece, ensure_disjoint};
use super::signature::Signer;
use crate::error::{Result, ensure};

const START: &[u8] = b"XPAKPACK";
const END: &[u8] = b"XPAKSTOP";
const STOP: &[u8] = b"STOP";
const HEADER_LEN: u64 = 16;
const END_LEN: u64 = END.len() as u64;
/// `blob_len` and `STOP`.
const TRAILER_LEN: u64 = 8;

const ENTROPY_MARK: &[u8] = b"|ENTROPY:PROJECT:DB:MAGIC:START|";
/// How far from the end of the file Entropy's database may start.
const ENTROPY_REACH: u64 = 64 << 20;

struct Xpak {
    blob: Range<u64>,
    /// What follows `STOP`. A bare blob has no `STOP`.
    suffix: Option<Range<u64>>,
    /// Whether Portage can tell how to unpack the payload.
    has_known_start: bool,
}

pub fn parse(input: &dyn Input, head: &[u8]) -> Result<Option<Package>> {
    let Some(mut xpak) = locate(input, head)? else {
        return Ok(None);
    };
    xpak.has_known_start = is_known_start(head);
    let blob_len = xpak.blob.end - xpak.blob.start;
    ensure_readable(blob_len, 0)?;

    let index_start = xpak.blob.start + HEADER_LEN;
    let header = input.bytes(xpak.blob.start..index_start)?;
    let mut header = Fields(&header);
    ensure!(
        header.take(8)? == START,
        "no XPAKPACK where the xpak's length points"
    );
    let index_len = header.integer()?;
    let values_len = header.integer()?;
    ensure!(
        HEADER_LEN + index_len + values_len + END_LEN == blob_len,
        "the xpak's lengths do not add up"
    );

    let values_start = index_start + index_len;
    let index = input.bytes(index_start..values_start)?;
    let mut index = Fields(&index);
    let mut entries = Vec::new();
    while !index.0.is_empty() {
        let name_len = index.integer()?;
        let name = index.take(name_len)?.into();
        let offset = index.integer()?;
        let len = index.integer()?;
        ensure!(
            offset + len <= values_len,
            "an entry points past the end of the xpak"
        );
        entries.push(Entry {
            name,
            range: values_start + offset..values_start + offset + len,
        });
        ensure_readable(0, entries.len())?;
    }
    ensure_disjoint(&entries)?;
    Ok(Some(Package::new(entries, blob_len, xpak)))
}

/// Portage knows a plain tar and these compressors, bzip2 only at its default level.
fn is_known_start(head: &[u8]) -> bool {
    const MAGICS: [&[u8]; 7] = [
        b"BZh9",
        b"\x1f\x8b",
        b"\x04\x22\x4d\x18",
        b"\x02\x21\x4c\x18",
        b"LZIP",
        b"\x89LZO\0\r\n\x1a\n",
        b"\xfd7zXZ\0",
    ];
    let is_zstd = matches!(head, [0x22..=0x28, 0xb5, 0x2f, 0xfd, ..]);
    is_zstd || MAGICS.iter().any(|magic| head.starts_with(magic)) || is_tar_block(head)
}

/// Whether a tar could start with this block, even an empty tar or one from before ustar.
fn is_tar_block(block: &[u8]) -> bool {
    if block.len() != size_of::<tar::Header>() {
        return false;
    }
    let mut header = tar::Header::from_byte_slice(block).clone();
    let stated = header.cksum().ok();
    header.set_cksum();
    stated == header.cksum().ok() || block.iter().all(|&byte| byte == 0)
}

fn locate(input: &dyn Input, head: &[u8]) -> Result<Option<Xpak>> {
    let size = input.size();
    if let Some(xpak) = ending_at(input, size)? {
        return Ok(Some(xpak));
    }
    if head.starts_with(START) && input.bytes(size - END_LEN..size)? == END {
        return Ok(Some(Xpak {
            blob: 0..size,
            suffix: None,
            has_known_start: false,
        }));
    }
    before_entropy_database(input)
}

/// The xpak whose `STOP` ends at `end`, if one does.
fn ending_at(input: &dyn Input, end: u64) -> Result<Option<Xpak>> {
    let Some(start) = end.checked_sub(END_LEN + TRAILER_LEN) else {
        return Ok(None);
    };
    let tail = input.bytes(start..end)?;
    let Some(blob_len) = tail
        .strip_prefix(END)
        .and_then(|rest| rest.strip_suffix(STOP))
    else {
        return Ok(None);
    };
    let blob_len = big_endian(blob_len);
    let blob_end = end - TRAILER_LEN;
    ensure!(
        blob_len <= blob_end,
        "the xpak claims to be longer than the file"
    );
    Ok(Some(Xpak {
        blob: blob_end - blob_len..blob_end,
        suffix: Some(end..input.size()),
        has_known_start: false,
    }))
}

fn before_entropy_database(input: &dyn Input) -> Result<Option<Xpak>> {
    const STEP: u64 = 256 << 10;
    let size = input.size();
    let mut end = size;
    while end > size.saturating_sub(ENTROPY_REACH) {
        let start = end.saturating_sub(STEP);
        // Windows overlap, so that a mark on a boundary is seen whole.
        let window = input.bytes(start..size.min(end + ENTROPY_MARK.len() as u64 - 1))?;
        for mark in memchr::memmem::rfind_iter(&window, ENTROPY_MARK) {
            if let Some(xpak) = ending_at(input, start + mark as u64)? {
                return Ok(Some(xpak));
            }
        }
        end = start;
    }
    Ok(None)
}

impl Format for Xpak {
    fn values_range(&self) -> Range<u64> {
        self.blob.clone()
    }

    fn kind(&self) -> PackageKind {
        PackageKind::Xpak
    }

    fn flaws(&self) -> Vec<Flaw> {
        if self.blob.start == 0 {
            return vec![Flaw::NoPayload];
        }
        let trailer = self.suffix.as_ref().filter(|suffix| !suffix.is_empty());
        let trailer = trailer.map(|suffix| Flaw::Trailer(suffix.start));
        let unknown = (!self.has_known_start).then_some(Flaw::UnknownCompression);
        trailer.into_iter().chain(unknown).collect()
    }

    fn payload(&self) -> Option<PayloadPlace> {
        (self.blob.start > 0).then_some(PayloadPlace::Xpak(0..self.blob.start))
    }

    fn rewrite(&self, draft: &Draft, _: Option<&dyn Signer>, min_len: u64) -> Result<Vec<Piece>> {
        let after_blob = self
            .suffix
            .as_ref()
            .map_or(0, |suffix| suffix.end - self.blob.end);
        let mut blob = serialize(draft, min_len.saturating_sub(self.blob.start + after_blob))?;
        let Some(suffix) = self.suffix.clone() else {
            return Ok(vec![Piece::New(blob)]);
        };
        blob.extend(integer(blob.len()));
        blob.extend(STOP);
        Ok(vec![
            Piece::Kept(0..self.blob.start),
            Piece::New(blob),
            Piece::Kept(suffix),
        ])
    }
}

/// The blob, with as many zeros after the values as make it `min_len` long.
pub fn serialize(draft: &Draft, min_len: u64) -> Result<Vec<u8>> {
    let records = draft.records();
    let index_len: usize = records.iter().map(|record| record.name.len() + 12).sum();
    let values_len: usize = records.iter().map(|record| record.value.len()).sum();
    let blob_len = (HEADER_LEN + END_LEN) as usize + index_len + values_len;
    check_metadata_len(blob_len)?;
    let padding = (min_len.min(MAX_METADATA) as usize).saturating_sub(blob_len);

    let mut blob = Vec::with_capacity(blob_len + padding + TRAILER_LEN as usize);
    blob.extend(START);
    blob.extend(integer(index_len));
    blob.extend(integer(values_len + padding));
    let mut offset = 0;
    for record in records {
        blob.extend(integer(record.name.len()));
        blob.extend(&record.name);
        blob.extend(integer(offset));
        blob.extend(integer(record.value.len()));
        offset += record.value.len();
    }
    records.iter().for_each(|record| blob.extend(&record.value));
    blob.resize(blob.len() + padding, 0);
    blob.extend(END);
    Ok(blob)
}

/// The limit on metadata keeps every length within 32 bits.
fn integer(value: usize) -> [u8; 4] {
    (value as u32).to_be_bytes()
}
