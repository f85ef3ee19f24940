//! Bounds-checked reading: by offset from a file, and field by field from a slice.

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;

use crate::error::{Error, Result, ensure};

/// Bytes that can be read at any offset.
pub trait Input: Sync {
    fn size(&self) -> u64;

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Reads a range, after checking that it is in the file. The caller must bound its length.
    fn bytes(&self, range: Range<u64>) -> Result<Vec<u8>> {
        ensure!(
            range.start <= range.end && range.end <= self.size(),
            "the file is truncated"
        );
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }
}

impl Input for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let start = usize::try_from(offset).unwrap_or(usize::MAX);
        self.get(start..).unwrap_or_default().read_exact(buffer)
    }
}

/// An input with one range of it in memory, for many small reads there.
pub struct Preloaded<'a> {
    input: &'a dyn Input,
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> Preloaded<'a> {
    /// A range over 1 MiB is not loaded, and is read from `input` as usual.
    pub fn new(input: &'a dyn Input, range: Range<u64>) -> Result<Self> {
        let is_short = range.end.saturating_sub(range.start) <= 1 << 20;
        Ok(Self {
            input,
            start: range.start,
            bytes: if is_short {
                input.bytes(range)?
            } else {
                Vec::new()
            },
        })
    }
}

impl Input for Preloaded<'_> {
    fn size(&self) -> u64 {
        self.input.size()
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let inside = offset.checked_sub(self.start);
        match inside.filter(|at| at.saturating_add(buffer.len() as u64) <= self.bytes.size()) {
            Some(at) => self.bytes.read_exact_at(buffer, at),
            None => self.input.read_exact_at(buffer, offset),
        }
    }
}

/// A range of an input, as a stream.
pub struct Section<'a> {
    input: &'a dyn Input,
    rest: Range<u64>,
    allowance: u64,
}

impl<'a> Section<'a> {
    pub fn new(input: &'a dyn Input, range: Range<u64>) -> Self {
        Self {
            input,
            rest: range,
            allowance: u64::MAX,
        }
    }

    /// Fails once more than `allowance` bytes are read. Seeking costs nothing.
    pub fn allowing(self, allowance: u64) -> Self {
        Self { allowance, ..self }
    }
}

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self
            .rest
            .end
            .saturating_sub(self.rest.start)
            .min(buffer.len() as u64);
        self.allowance = self
            .allowance
            .checked_sub(len)
            .ok_or_else(|| io::Error::other("the headers are too long"))?;
        if len > 0 {
            self.input
                .read_exact_at(&mut buffer[..len as usize], self.rest.start)?;
        }
        self.rest.start += len;
        Ok(len as usize)
    }
}

/// Positions count from the start of the input.
impl Seek for Section<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => self.rest.start.checked_add_signed(by),
            SeekFrom::End(by) => self.rest.end.checked_add_signed(by),
        };
        self.rest.start = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.rest.start)
    }
}

/// Takes big-endian fields off the front of a slice.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, len: u64) -> Result<&'a [u8]> {
        let field = usize::try_from(len)
            .ok()
            .and_then(|len| self.0.split_off(..len));
        field.ok_or_else(|| Error::damaged("a length points past the end of its table"))
    }

    /// A 32-bit integer, widened so that sums of a few cannot overflow.
    pub fn integer(&mut self) -> Result<u64> {
        self.take(4).map(big_endian)
    }
}

/// The value of up to eight big-endian bytes.
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Passes a whole stream to a hash function.
pub fn feed(mut bytes: impl BufRead, mut update: impl FnMut(&[u8])) -> io::Result<()> {
    while let piece @ [_, ..] = bytes.fill_buf()? {
        update(piece);
        let len = piece.len();
        bytes.consume(len);
    }
    Ok(())
}
