//! `environment`: the entry `environment.bz2`, seen as plain text.

use std::io::{self, Read};

use bzip2::bufread::BzDecoder;

use super::encoding::big_endian;
use super::encoding::compression::Compression;
use super::limits::MAX_METADATA;
use crate::error::Result;

pub const VIEW: &[u8] = b"environment";
pub const STORED: &[u8] = b"environment.bz2";
const MAGIC: &[u8] = b"BZh";

/// Whether `name` means the view in a package with these entries. A real entry of that name wins.
pub fn is_view(name: &[u8], has_entry: impl Fn(&[u8]) -> bool) -> bool {
    name == VIEW && !has_entry(VIEW) && has_entry(STORED)
}

pub fn decode(stored: &[u8]) -> Result<Vec<u8>> {
    Compression::Bzip2
        .decompress(stored)
        .map_err(|error| error.about("environment.bz2"))
}

pub fn encode(text: &[u8]) -> Result<Vec<u8>> {
    Compression::Bzip2.compress(text)
}

/// Whether a value is a saved environment that has not been compressed: text that sets a variable.
pub fn is_text(value: &[u8]) -> bool {
    let sets_variable = |line: &[u8]| {
        let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
        match line.split_at(line.iter().take_while(is_in_name).count()) {
            (b"declare" | b"export", [b' ', ..]) => true,
            (name, rest) => !name.is_empty() && rest.starts_with(b"="),
        }
    };
    !value.starts_with(MAGIC)
        && !value.contains(&0)
        && value.split(|&byte| byte == b'\n').any(sets_variable)
}

/// Why emerge could not unpack the saved environment.
pub fn fault(stored: Option<&[u8]>) -> Option<String> {
    let problem = match stored {
        None => "is missing",
        Some([]) => "is empty",
        Some(stored) if !stored.starts_with(MAGIC) => "is not bzip2",
        Some(stored) => unpack_streams(stored).err()?,
    };
    Some(format!("environment.bz2 {problem}"))
}

/// Whether the value starts and ends as bzip2 does, which is far quicker to tell than `fault`.
pub fn looks_whole(stored: &[u8]) -> bool {
    const END_MARK: u64 = 0x1772_4538_5090;
    // The mark is followed by a checksum of 32 bits, and up to 7 more to fill the last byte.
    let has_end = |tail: &[u8; 11]| {
        (0..8).any(|filling| (big_endian(&tail[..7]) >> filling) & 0xffff_ffff_ffff == END_MARK)
    };
    stored.starts_with(MAGIC) && stored.last_chunk().is_some_and(has_end)
}

/// Like bzip2, this passes over whatever follows the last stream.
fn unpack_streams(mut rest: &[u8]) -> Result<(), &'static str> {
    let mut room = MAX_METADATA;
    while rest.starts_with(MAGIC) {
        let mut stream = BzDecoder::new(&mut rest).take(room + 1);
        let len = io::copy(&mut stream, &mut io::sink()).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => "is truncated",
            _ => "is corrupt",
        })?;
        room = room
            .checked_sub(len)
            .ok_or("unpacks to more than the limit on metadata")?;
    }
    // emerge would install the package without running any of its phases.
    if room == MAX_METADATA {
        return Err("is empty once unpacked");
    }
    Ok(())
}
