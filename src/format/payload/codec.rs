//! How a payload is compressed. Its first bytes tell, since names lie.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use lzma_rust2::{LzmaReader, XzReader};

use super::tar::is_header;
use crate::error::{Error, Result, ensure};
use crate::format::encoding::archive::BLOCK;
use crate::format::encoding::compression::zstd_decoder;
use crate::format::encoding::filter::Filter;
use crate::format::encoding::lz4::{self, lz4_decoder};
use crate::format::encoding::padded::{bzip2_decoder, gzip_decoder, lzip_decoder};
use crate::format::encoding::{ALL_STREAMS, Input};

/// The largest window of xz and lzma, in KiB. It is the same as zstd's, and lzip's is smaller.
const MAX_WINDOW: u32 = 2 << 20;

#[derive(Clone, Copy)]
pub enum Codec {
    None,
    Zstd,
    Bzip2,
    Gzip,
    Xz,
    Lz4,
    LegacyLz4,
    Lzip,
    Lzop,
    /// Only RPMs use this one.
    Lzma,
}

impl Codec {
    /// The codec of the payload that takes `range` of the input.
    pub fn of(input: &dyn Input, range: Range<u64>) -> Result<Self> {
        let head = input.bytes(range.start..range.end.min(range.start + BLOCK))?;
        Ok(match *head {
            // A member's name can look like any of the marks below.
            _ if is_header(&head) => Self::None,
            [b'B', b'Z', b'h', ..] => Self::Bzip2,
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'L', b'Z', b'I', b'P', ..] => Self::Lzip,
            [0x89, b'L', b'Z', b'O', ..] => Self::Lzop,
            [0x5d, 0, 0, ..] => Self::Lzma,
            [_, _, _, _, ..] => Self::of_frames(input, range)?,
            _ => Self::None,
        })
    }

    /// zstd and lz4 share their skippable frames, so the first frame of another kind decides.
    fn of_frames(input: &dyn Input, range: Range<u64>) -> Result<Self> {
        const ZSTD: u32 = 0xfd2f_b528;
        let word = |at: u64| -> Result<u32> {
            ensure!(at + 4 <= range.end, "the payload is truncated");
            let mut bytes = [0; 4];
            input.read_exact_at(&mut bytes, at)?;
            Ok(u32::from_le_bytes(bytes))
        };
        let mut frame = range.start;
        while lz4::is_skippable(word(frame)?) {
            frame += 8 + u64::from(word(frame + 4)?);
        }
        Ok(match word(frame)? {
            ZSTD => Self::Zstd,
            lz4::ORDINARY => Self::Lz4,
            lz4::LEGACY => Self::LegacyLz4,
            _ => Self::None,
        })
    }

    /// Whether a stream that decodes to `len` bytes without an error cannot have been cut short.
    pub fn proves_whole(self, len: u64) -> bool {
        match self {
            Self::None => len == 0,
            // This format has no end mark, but only its last block can be short.
            Self::LegacyLz4 => !len.is_multiple_of(lz4::LEGACY_BLOCK as u64),
            _ => true,
        }
    }

    pub fn decoder(self, packed: impl BufRead + Send + 'static) -> Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::None => Box::new(packed),
            Self::Zstd => Box::new(zstd_decoder(packed)?),
            Self::Bzip2 => Box::new(bzip2_decoder(packed)),
            Self::Gzip => Box::new(gzip_decoder(packed)),
            Self::Xz => Box::new(XzReader::new_mem_limit(packed, ALL_STREAMS, MAX_WINDOW)),
            Self::Lz4 | Self::LegacyLz4 => Box::new(lz4_decoder(packed)),
            Self::Lzip => Box::new(lzip_decoder(packed)),
            Self::Lzop => Box::new(Filter::start("lzop", "-dc", packed)?),
            Self::Lzma => {
                Box::new(LzmaReader::new_mem_limit(packed, MAX_WINDOW, None).map_err(undecodable)?)
            }
        })
    }
}

pub fn undecodable(error: io::Error) -> Error {
    Error::of_decoder(error, "cannot decompress the payload")
}
