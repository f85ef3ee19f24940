//! The members of a tar archive in the v7, ustar, GNU or pax format, read as GNU tar reads them.
//!
//! Only the header types of the tar crate are used. Its reader allocates whatever a header asks
//! for, splits pax values at newlines, and does not expose the maps of sparse files.

use std::mem;

use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader, Header};

use super::layout::{Layout, SparseMap};
use super::member::{Content, HardLink, Member, Properties, Special, time, until_nul};
use super::pax::Extensions;
use super::scanner::{Scanner, malformed, number};
use crate::error::{Result, ensure};
use crate::format::encoding::archive::BLOCK;

type Block = [u8; BLOCK as usize];

/// What the kernel shows for an owner that it cannot express.
const OVERFLOW_ID: u32 = 65534;

/// A block of zeros ends an archive. Without one, a cut between two members would pass unseen, so
/// `is_whole` must then vouch for an archive of that length.
pub fn list(
    scanner: &mut Scanner<'_>,
    is_whole: impl Fn(u64) -> bool,
    visit: &mut dyn FnMut(Member) -> Result<()>,
) -> Result<()> {
    let mut awaits_member = false;
    let mut global = Extensions::default();
    let mut next = Extensions::default();
    loop {
        if !awaits_member && scanner.is_at_end()? && is_whole(scanner.position()) {
            return Ok(());
        }
        let block: Block = scanner.array()?;
        if block == [0; _] {
            return Ok(());
        }
        ensure!(
            is_header(&block),
            "the payload is damaged, or is not a tar archive in a known compression"
        );
        let header = Header::from_byte_slice(&block);
        let size = integer(&header.as_old().size)?;
        let kind = header.entry_type().as_byte();
        awaits_member = b"xXLK".contains(&kind);
        match kind {
            b'x' | b'X' => next.read(&scanner.field(size)?)?,
            b'g' => global.read(&scanner.field(size)?)?,
            b'L' => next.path = Some(until_nul(&scanner.field(size)?).to_vec()),
            b'K' => next.target = Some(until_nul(&scanner.field(size)?).to_vec()),
            // A volume label.
            b'V' => scanner.skip(size)?,
            _ => visit(member(scanner, header, mem::take(&mut next), &global)?)?,
        }
        scanner.align(BLOCK)?;
    }
}

/// Whether the bytes start with a block that has the right checksum.
pub fn is_header(bytes: &[u8]) -> bool {
    let Some(block): Option<&Block> = bytes.first_chunk() else {
        return false;
    };
    let before = &block[..148];
    let listed = &block[148..156];
    let after = &block[156..];
    let summed = || before.iter().chain(b"        ").chain(after);
    let unsigned = || summed().map(|&byte| i64::from(byte)).sum::<i64>();
    // Some old programs sum signed bytes.
    let signed = || summed().map(|&byte| i64::from(byte.cast_signed())).sum();
    signed_integer(listed).is_ok_and(|listed| listed == unsigned() || listed == signed())
}

/// Makes a member of a header, and reads on to the end of the member's content.
fn member(
    scanner: &mut Scanner<'_>,
    header: &Header,
    mut own: Extensions,
    global: &Extensions,
) -> Result<Member> {
    let fields = header.as_old();
    let id = |extended: Option<u64>, field| -> Result<u32> {
        let id = extended.map_or_else(|| integer(field), Ok)?;
        Ok(id.try_into().unwrap_or(OVERFLOW_ID))
    };
    let properties = Properties {
        mode: integer(&fields.mode)? as u32 & 0o7777,
        uid: id(own.uid.or(global.uid), &fields.uid)?,
        gid: id(own.gid.or(global.gid), &fields.gid)?,
        mtime: (own.mtime.or(global.mtime)).unwrap_or(time(signed_integer(&fields.mtime)?)),
    };
    let path = own.sparse_path.take().or(own.path.take());
    let path = path.unwrap_or_else(|| header.path_bytes().into());
    let target = own.target.take();
    let target = || target.unwrap_or_else(|| until_nul(&fields.linkname).to_vec());
    let device = |kind: fn(u32, u32) -> Special| {
        let [major, minor] = [header.device_major(), header.device_minor()]
            .map(|number| number.ok().flatten().unwrap_or(0));
        Content::Special(kind(major, minor))
    };

    let size = own.size.map_or_else(|| integer(&fields.size), Ok)?;
    let xattrs = mem::take(&mut own.xattrs);
    let mut link = None;
    let (content, rest) = match header.entry_type().as_byte() {
        // Hard links and directories have no content, whatever size they state.
        b'1' => {
            link = Some(HardLink::To(target()));
            (Content::File(Layout::whole(0, 0)), 0)
        }
        b'5' => (Content::Directory, 0),
        b'2' => (Content::Symlink(target()), size),
        b'3' => (device(Special::CharacterDevice), size),
        b'4' => (device(Special::BlockDevice), size),
        b'6' => (Content::Special(Special::Fifo), size),
        kind if kind == b'D' || path.ends_with(b"/") => (Content::Directory, size),
        _ => {
            let layout = layout(scanner, header, own, size)?;
            let stored_len = layout.stored_len();
            (Content::File(layout), stored_len)
        }
    };
    scanner.admit(content.len())?;
    scanner.skip(rest)?;
    Ok(Member {
        path,
        properties,
        content,
        link,
        xattrs,
    })
}

/// Reads a sparse file's map, and stops at the file's own bytes.
fn layout(
    scanner: &mut Scanner<'_>,
    header: &Header,
    own: Extensions,
    size: u64,
) -> Result<Layout> {
    let start = scanner.position();
    match (header.as_gnu(), own.sparse_len) {
        (Some(header), _) if header.typeflag == *b"S" => {
            let map = map_in_headers(scanner, header)?;
            Layout::sparse(scanner.position(), size, integer(&header.realsize)?, map)
        }
        (_, Some(len)) if own.has_map_in_content => {
            let map = map_in_content(scanner)?;
            let stored_len = size.checked_sub(scanner.position() - start);
            let stored_len = stored_len.ok_or_else(malformed)?;
            Layout::sparse(scanner.position(), stored_len, len, map)
        }
        (_, Some(len)) => Layout::sparse(start, size, len, own.sparse_map),
        (_, None) => Ok(Layout::whole(start, size)),
    }
}

fn map_in_headers(scanner: &mut Scanner<'_>, header: &GnuHeader) -> Result<SparseMap> {
    let mut map = SparseMap::default();
    let mut add = |stretches: &[GnuSparseHeader]| {
        let mut used = stretches.iter().filter(|stretch| !stretch.is_empty());
        used.try_for_each(|used| map.push(integer(&used.offset)?, integer(&used.numbytes)?))
    };
    add(&header.sparse)?;
    let mut goes_on = header.is_extended();
    let mut more = GnuExtSparseHeader::new();
    while goes_on {
        *more.as_mut_bytes() = scanner.array()?;
        add(more.sparse())?;
        goes_on = more.is_extended();
    }
    Ok(map)
}

/// Reads a map in version 1.0 of the format: a count, then that many offsets and lengths, each on a
/// line.
fn map_in_content(scanner: &mut Scanner<'_>) -> Result<SparseMap> {
    let mut line = || {
        let mut digits = Vec::new();
        loop {
            match scanner.array()? {
                [b'\n'] => return number(&digits, 10),
                [digit] if digits.len() < 20 => digits.push(digit),
                _ => return Err(malformed()),
            }
        }
    };
    let mut map = SparseMap::default();
    for _ in 0..line()? {
        map.push(line()?, line()?)?;
    }
    scanner.align(BLOCK).map(|()| map)
}

fn integer(field: &[u8]) -> Result<u64> {
    signed_integer(field)?.try_into().map_err(|_| malformed())
}

/// Octal text, or base 256 after a first byte that gives the sign.
fn signed_integer(field: &[u8]) -> Result<i64> {
    let base_256 = |first: i128, rest: &[u8]| {
        let push = |value, &byte| value << 8 | i128::from(byte);
        rest.iter().fold(first, push)
    };
    let value = match field {
        [0x80, rest @ ..] => base_256(0, rest),
        [0xff, rest @ ..] => base_256(-1, rest),
        _ => match until_nul(field).trim_ascii() {
            [] => 0,
            digits => number(digits, 8)?.into(),
        },
    };
    value.try_into().map_err(|_| malformed())
}
