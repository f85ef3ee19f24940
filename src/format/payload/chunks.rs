//! Decompressing a payload a chunk at a time.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::codec::{Codec, undecodable};
use crate::error::Result;
use crate::format::encoding::{Input, Section};

/// The length of every chunk but the last.
pub const CHUNK: usize = 256 << 10;

/// A payload's decompressed chunks. The iterator ends after its first error.
pub struct Chunks(Option<Box<dyn Read + Send>>);

impl Chunks {
    pub(super) fn new(input: Arc<dyn Input + Send>, range: Range<u64>) -> Result<Self> {
        let codec = Codec::of(&*input, range.clone())?;
        let packed = BufReader::with_capacity(128 << 10, Packed { input, rest: range });
        Ok(Self(Some(codec.decoder(packed)?)))
    }
}

impl Iterator for Chunks {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut decoder = self.0.take()?;
        let mut chunk = vec![0; CHUNK];
        // A decoder from another crate may panic on a crafted stream, which is only damage.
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
