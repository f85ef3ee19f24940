//! Decompressing a payload a chunk at a time. Its first bytes tell how, since names lie.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::{LzipReader, LzmaReader, XzReader};

use super::tar::is_header;
use crate::error::{Error, Result};
use crate::format::encoding::compression::{lz4_decoder, zstd_decoder};
use crate::format::encoding::filter::Filter;
use crate::format::encoding::{Input, Section};

/// The length of every chunk but the last.
pub const CHUNK: usize = 256 << 10;

/// The largest window of xz and lzma, in KiB. It is the same as zstd's, and lzip's is smaller.
const MAX_WINDOW: u32 = 2 << 20;

/// Ends after its first error.
pub struct Chunks(Option<Box<dyn Read + Send>>);

impl Chunks {
    pub(super) fn new(input: Arc<dyn Input + Send>, range: Range<u64>) -> Result<Self> {
        let mut packed = BufReader::with_capacity(128 << 10, Packed { input, rest: range });
        Ok(Self(Some(match packed.fill_buf()? {
            // A member's name can look like any of the marks below.
            head if is_header(head) => Box::new(packed),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd_decoder(packed)?)
            }
            [b'B', b'Z', b'h', ..] => Box::new(MultiBzDecoder::new(packed)),
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(packed)),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                Box::new(XzReader::new_mem_limit(packed, true, MAX_WINDOW))
            }
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => {
                Box::new(lz4_decoder(packed)?)
            }
            [b'L', b'Z', b'I', b'P', ..] => Box::new(LzipReader::new(packed)),
            [0x89, b'L', b'Z', b'O', ..] => Box::new(Filter::start("lzop", "-dc", packed)?),
            // Only RPMs use this one.
            [0x5d, 0, 0, ..] => {
                Box::new(LzmaReader::new_mem_limit(packed, MAX_WINDOW, None).map_err(undecodable)?)
            }
            _ => Box::new(packed),
        })))
    }
}

impl Iterator for Chunks {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut decoder = self.0.take()?;
        let mut chunk = vec![0; CHUNK];
        // The decoders are other people's code, fed with anyone's bytes.
        let filled = panic::catch_unwind(AssertUnwindSafe(|| fill(&mut decoder, &mut chunk)));
        match filled.unwrap_or_else(|_| Err(io::ErrorKind::InvalidData.into())) {
            Ok(0) => return None,
            Ok(CHUNK) => self.0 = Some(decoder),
            Ok(len) => chunk.truncate(len),
            Err(error) => return Some(Err(undecodable(error))),
        }
        Some(Ok(chunk))
    }
}

/// Reads until the buffer is full or the stream ends, and returns the length.
fn fill(stream: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len()
        && let len @ 1.. = stream.read(&mut buffer[filled..])?
    {
        filled += len;
    }
    Ok(filled)
}

fn undecodable(error: io::Error) -> Error {
    Error::of_decoder(error, "cannot decompress the payload")
}

/// A [`Section`] that owns its input.
struct Packed {
    input: Arc<dyn Input + Send>,
    rest: Range<u64>,
}

impl Read for Packed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = Section::new(&*self.input, self.rest.clone()).read(buffer)?;
        self.rest.start += len as u64;
        Ok(len)
    }
}
