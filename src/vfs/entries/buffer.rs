//! The bytes of a file that is open or lives only in memory, and the bound on unsaved bytes.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::closing::Party;
use crate::error::{Errno, Error, Result};
use crate::store::disk::access::Caller;

const MAX_UNSAVED: usize = 512 << 20;
/// Charged for each file in memory, so that empty files are bounded too.
const FILE_COST: usize = 512;

/// The unsaved bytes of all folders. A process serves one mount.
static UNSAVED: AtomicUsize = AtomicUsize::new(0);

/// Shared until written, so that a snapshot for a save costs nothing.
pub type Bytes = Arc<Vec<u8>>;

pub struct Buffer {
    bytes: Bytes,
    edit: Option<Edit>,
    /// This buffer's part of `UNSAVED`.
    charge: usize,
}

/// How a buffer differs from the entry in the package.
#[derive(Clone, Default)]
pub struct Edit {
    /// Where the new bytes start, if all were appended. A save then adds them to the value on
    /// disk, and so keeps what other programs have appended meanwhile.
    pub appended_at: Option<usize>,
    /// The opener of each handle that has a part in the edit. The latest to write comes last.
    pub openers: Vec<Arc<Opener>>,
}

/// Who has opened a file for writing.
pub struct Opener {
    /// A save needs this caller's rights.
    pub caller: Caller,
    pub party: Party,
}

pub enum Operation<'a> {
    /// Empties the file, and with it the part that other handles had in the edit.
    Empty,
    /// Makes a new file exist.
    Create,
    Resize(u64),
    Write(Position, &'a [u8]),
}

#[derive(Clone, Copy)]
pub enum Position {
    At(u64),
    /// For O_APPEND. The kernel's idea of the end is stale if a truncation has raced with the write.
    End {
        expected: u64,
    },
}

impl Position {
    fn in_file_of(self, len: u64) -> u64 {
        match self {
            Self::At(offset) => offset,
            Self::End { .. } => len,
        }
    }
}

impl Operation<'_> {
    pub fn len_after(&self, len: u64) -> u64 {
        match *self {
            Self::Empty | Self::Create => 0,
            Self::Resize(len) => len,
            Self::Write(position, bytes) => {
                len.max(position.in_file_of(len).saturating_add(bytes.len() as u64))
            }
        }
    }

    /// Whether the bytes land elsewhere, in a file of this length, than the kernel has cached them.
    pub fn misleads_kernel(&self, len: u64) -> bool {
        matches!(*self, Self::Write(Position::End { expected }, _) if expected != len)
    }
}

impl Buffer {
    pub fn new(bytes: Bytes) -> Self {
        Self {
            bytes,
            edit: None,
            charge: 0,
        }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn edit(&self) -> Option<&Edit> {
        self.edit.as_ref()
    }

    /// Fails with no effect if the result would pass the bound on unsaved bytes.
    pub fn change(&mut self, change: &Operation<'_>, opener: &Arc<Opener>) -> Result<()> {
        let old_len = self.bytes.len();
        let len = usize::try_from(change.len_after(old_len as u64)).map_err(|_| Errno::FBIG)?;
        self.charge_for(len)?;
        if len < old_len {
            // A new allocation, because a shortened vector would keep its memory.
            self.bytes = Arc::new(self.bytes[..len].to_vec());
        }
        let value = Arc::make_mut(&mut self.bytes);
        value.resize(len, 0);
        if let Operation::Write(position, bytes) = *change {
            let offset = position.in_file_of(old_len as u64);
            value[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        }

        let edit = self.edit.get_or_insert(Edit {
            appended_at: Some(old_len),
            openers: Vec::new(),
        });
        match *change {
            Operation::Empty => *edit = Edit::default(),
            Operation::Create | Operation::Write(Position::End { .. }, _) => {}
            _ => edit.appended_at = None,
        }
        edit.openers.retain(|other| !Arc::ptr_eq(other, opener));
        edit.openers.push(Arc::clone(opener));
        Ok(())
    }

    /// Notes that the package now holds `saved`, which were these bytes a moment ago.
    pub fn mark_saved(&mut self, saved: &Bytes) {
        // Any write since then has had to copy the bytes.
        if Arc::ptr_eq(&self.bytes, saved) {
            self.edit = None;
            UNSAVED.fetch_sub(std::mem::take(&mut self.charge), Relaxed);
        } else if let Some(edit) = &mut self.edit {
            edit.appended_at = edit.appended_at.map(|_| saved.len());
        }
    }

    /// Counts the buffer as `len` unsaved bytes.
    pub fn charge_for(&mut self, len: usize) -> Result<()> {
        let charge = len.saturating_add(FILE_COST);
        let fits = |total: usize| {
            let total = (total - self.charge).saturating_add(charge);
            (total <= MAX_UNSAVED).then_some(total)
        };
        if UNSAVED.fetch_update(Relaxed, Relaxed, fits).is_err() {
            let mib = MAX_UNSAVED >> 20;
            let cause = format!("unsaved data and scratch files are at the limit of {mib} MiB");
            return Err(Error::new(Errno::NOSPC, cause));
        }
        self.charge = charge;
        Ok(())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        UNSAVED.fetch_sub(self.charge, Relaxed);
    }
}
