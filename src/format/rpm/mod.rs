//! RPM headers, read-only: a lead, the signature header, padding, the main header, the payload.
//!
//! Each tag is an entry. Only the two tag indexes are read up front; a value is read and
//! turned into text when it is asked for.

mod tags;

use std::io::Write;
use std::ops::Range;

use super::draft::Draft;
use super::encoding::{Fields, Input, big_endian};
use super::limits::ensure_readable;
use super::package::{
    self, Entry, Format, Package, PayloadPlace, Piece, Protection, ensure_disjoint,
};
use super::signature::Signer;
use crate::error::{Error, Result, ensure};

const LEAD_MAGIC: &[u8] = b"\xed\xab\xee\xdb";
const LEAD_LEN: u64 = 96;
const HEADER_MAGIC: &[u8] = b"\x8e\xad\xe8\x01";
const INTRO_LEN: u64 = 16;
const TAG_LEN: u64 = 16;

// The types of a tag's value.
const NULL: u64 = 0;
const CHAR: u64 = 1;
const INT8: u64 = 2;
const INT16: u64 = 3;
const INT32: u64 = 4;
const INT64: u64 = 5;
const STRING: u64 = 6;
const BIN: u64 = 7;
const STRING_ARRAY: u64 = 8;
const I18N_STRING: u64 = 9;

#[derive(Clone, Copy)]
enum TagType {
    Binary,
    Integers {
        width: u64,
    },
    /// The first `count` strings of the range.
    Strings {
        count: u64,
    },
}

struct Rpm {
    /// The kind of each entry.
    kinds: Vec<TagType>,
    payload: Range<u64>,
}

pub fn parse(input: &dyn Input, head: &[u8]) -> Result<Option<Package>> {
    if !head.starts_with(LEAD_MAGIC) {
        return Ok(None);
    }
    ensure!(
        matches!(head.get(4), Some(3 | 4)),
        "the RPM lead has an unknown version"
    );
    let mut tags = Vec::new();
    let main_start =
        parse_header(input, LEAD_LEN, tags::signature_name, &mut tags)?.next_multiple_of(8);
    let payload_start = parse_header(input, main_start, tags::name, &mut tags)?;
    let (entries, kinds): (Vec<_>, _) = tags.into_iter().unzip();
    ensure_disjoint(&entries)?;
    let payload = payload_start..input.size();
    let package = Package::new(entries, payload_start, Rpm { kinds, payload });

    for (name, start) in [
        ("signature.SIZE", main_start),
        ("signature.LONGSIZE", main_start),
        ("PAYLOADSIZE", payload_start),
    ] {
        let Some(range) = package.range(name.as_bytes()) else {
            continue;
        };
        ensure!(range.end - range.start <= 8, "{name} is not one integer");
        let end = start.saturating_add(big_endian(&input.bytes(range)?));
        ensure!(end <= input.size(), "the RPM's payload is truncated");
    }
    Ok(Some(package))
}

/// Adds the tags of the header at `start`, and returns where it ends.
fn parse_header(
    input: &dyn Input,
    start: u64,
    name: fn(u64) -> String,
    tags: &mut Vec<(Entry, TagType)>,
) -> Result<u64> {
    let intro = input.bytes(start..start + INTRO_LEN)?;
    let mut intro = Fields(&intro);
    ensure!(
        intro.take(8)?.starts_with(HEADER_MAGIC),
        "no RPM header where one should start"
    );
    let count = intro.integer()?;
    let store_len = intro.integer()?;
    let store_start = start + INTRO_LEN + count * TAG_LEN;
    let end = store_start + store_len;
    ensure_readable(end, tags.len().saturating_add(count as usize))?;
    ensure!(end <= input.size(), "the RPM's header is truncated");

    let index = input.bytes(start + INTRO_LEN..store_start)?;
    let index: Vec<[u64; 4]> = index
        .as_chunks::<16>()
        .0
        .iter()
        .map(|tag| [0, 4, 8, 12].map(|at| big_endian(&tag[at..at + 4])))
        .collect();
    let mut offsets: Vec<u64> = index.iter().map(|&[_, _, offset, _]| offset).collect();
    offsets.sort_unstable();

    for [tag, kind, offset, count] in index {
        // A tag does not state the length of its strings, so they may reach as far as the next
        // tag's value.
        let next = offsets.get(offsets.partition_point(|&other| other <= offset));
        let to_next = next.unwrap_or(&store_len).saturating_sub(offset);
        let integers = |width| (TagType::Integers { width }, width * count);
        let strings = |count| (TagType::Strings { count }, to_next);
        let (kind, len) = match kind {
            NULL => (TagType::Binary, 0),
            CHAR | INT8 => integers(1),
            INT16 => integers(2),
            INT32 => integers(4),
            INT64 => integers(8),
            BIN => (TagType::Binary, count),
            STRING | STRING_ARRAY => strings(count),
            // The C locale's text comes first.
            I18N_STRING => strings(count.min(1)),
            _ => {
                let cause = format!("tag {tag} has the unknown type {kind}");
                return Err(Error::damaged(cause));
            }
        };
        ensure!(
            offset + len <= store_len,
            "tag {tag} points past the end of its header"
        );
        ensure!(
            count <= len || !matches!(kind, TagType::Strings { .. }),
            "tag {tag} lacks some of its strings"
        );
        let range = store_start + offset..store_start + offset + len;
        let name = name(tag).into_bytes().into();
        tags.push((Entry { name, range }, kind));
    }
    Ok(end)
}

impl Format for Rpm {
    fn kind(&self) -> package::PackageKind {
        package::PackageKind::Rpm
    }

    fn value(&self, input: &dyn Input, position: usize, entry: &Entry) -> Result<Vec<u8>> {
        let mut stored = input.bytes(entry.range.clone())?;
        match self.kinds[position] {
            TagType::Binary => Ok(stored),
            TagType::Integers { width } => {
                // A byte takes at most three digits and a newline.
                ensure_readable(4 * stored.size(), 0)?;
                let mut text = Vec::new();
                stored
                    .chunks(width as usize)
                    .try_for_each(|integer| writeln!(text, "{}", big_endian(integer)))?;
                Ok(text)
            }
            TagType::Strings { count } => {
                let mut len = 0;
                for _ in 0..count {
                    let end = memchr::memchr(0, &stored[len..]);
                    len += 1 + end
                        .ok_or_else(|| Error::damaged("a string in the RPM's header has no end"))?;
                    stored[len - 1] = b'\n';
                }
                stored.truncate(len);
                Ok(stored)
            }
        }
    }

    fn value_len(&self, input: &dyn Input, position: usize, entry: &Entry) -> Result<u64> {
        match self.kinds[position] {
            TagType::Binary => Ok(entry.range.end - entry.range.start),
            _ => Ok(self.value(input, position, entry)?.size()),
        }
    }

    fn rewrite(&self, _: &Draft, _: Option<&dyn Signer>, _: u64) -> Result<Vec<Piece>> {
        Err(Protection::Rpm.into())
    }

    fn payload(&self) -> Option<PayloadPlace> {
        Some(PayloadPlace::Rpm(self.payload.clone()))
    }

    fn protection(&self) -> Option<Protection> {
        Some(Protection::Rpm)
    }
}
