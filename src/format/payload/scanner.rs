//! Moving through a decompressed archive, within the limits on a payload. A length is checked
//! when a header states it, before anything is read or allocated for it.

use crate::error::{Error, Result, ensure};

const MAX_MEMBERS: u64 = 1_000_000;
/// The limit on the archive's length, and on the sum of its files with their holes.
const MAX_LEN: u64 = 64 << 30;
/// The limit on a long name, a link's target, a header of pax records, or a member's extended
/// attributes.
const MAX_FIELD: u64 = 16 << 20;

pub struct Scanner<'a> {
    chunks: &'a mut dyn Iterator<Item = Result<Vec<u8>>>,
    chunk: Vec<u8>,
    /// How much of `chunk` has been read.
    used: usize,
    position: u64,
    members: u64,
    files_len: u64,
}

impl<'a> Scanner<'a> {
    pub fn new(chunks: &'a mut dyn Iterator<Item = Result<Vec<u8>>>) -> Self {
        Self {
            chunks,
            chunk: Vec::new(),
            used: 0,
            position: 0,
            members: 0,
            files_len: 0,
        }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Counts a member of `len` bytes against the limits.
    pub fn admit(&mut self, len: u64) -> Result<()> {
        self.members += 1;
        self.files_len = self.files_len.saturating_add(len);
        check_member_count(self.members)?;
        check_len(self.files_len)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        let mut filled = 0;
        self.advance(N as u64, |piece| {
            array[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    pub fn field(&mut self, len: u64) -> Result<Vec<u8>> {
        check_field_len(len)?;
        let mut field = Vec::new();
        self.advance(len, |piece| field.extend(piece))?;
        Ok(field)
    }

    pub fn skip(&mut self, len: u64) -> Result<()> {
        self.advance(len, |_| ())
    }

    /// Skips the padding up to a multiple of `unit`.
    pub fn align(&mut self, unit: u64) -> Result<()> {
        self.skip(self.position.next_multiple_of(unit) - self.position)
    }

    pub fn is_at_end(&mut self) -> Result<bool> {
        if self.used == self.chunk.len() {
            self.chunk = self.chunks.next().transpose()?.unwrap_or_default();
            self.used = 0;
        }
        Ok(self.chunk.is_empty())
    }

    /// Skips whatever follows the archive.
    pub fn finish(mut self) -> Result<()> {
        while !self.is_at_end()? {
            self.skip((self.chunk.len() - self.used) as u64)?;
        }
        Ok(())
    }

    fn advance(&mut self, len: u64, mut take: impl FnMut(&[u8])) -> Result<()> {
        let end = self.position.saturating_add(len);
        check_len(end)?;
        while self.position < end {
            ensure!(!self.is_at_end()?, "the payload is truncated");
            let rest = &self.chunk[self.used..];
            let len = (end - self.position).min(rest.len() as u64);
            take(&rest[..len as usize]);
            self.used += len as usize;
            self.position += len;
        }
        Ok(())
    }
}

pub fn check_member_count(members: u64) -> Result<()> {
    ensure!(
        members <= MAX_MEMBERS,
        "the payload is over the limit of {MAX_MEMBERS} members"
    );
    Ok(())
}

pub fn check_field_len(len: u64) -> Result<()> {
    ensure!(
        len <= MAX_FIELD,
        "a header in the payload is over the limit of {} MiB",
        MAX_FIELD >> 20
    );
    Ok(())
}

fn check_len(len: u64) -> Result<()> {
    ensure!(
        len <= MAX_LEN,
        "the payload is over the limit of {} GiB",
        MAX_LEN >> 30
    );
    Ok(())
}

/// A number written in digits alone.
pub fn number(digits: &[u8], radix: u32) -> Result<u64> {
    let digits = str::from_utf8(digits).ok();
    let number = digits.and_then(|digits| u64::from_str_radix(digits, radix).ok());
    number.ok_or_else(malformed)
}

pub fn malformed() -> Error {
    Error::damaged("a header in the payload is malformed")
}
