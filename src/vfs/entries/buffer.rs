//! The bytes of a file that is open or lives only in memory, and the bound on all such bytes
//! that are not saved.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Errno, Error, Result};
use crate::store::history::Author;

const MAX_UNSAVED: usize = 512 << 20;
/// Charged for each file in memory, so that empty ones are bounded too.
const FILE_COST: usize = 512;

/// Shared until written, so that a snapshot for a save costs nothing.
pub type Bytes = Arc<Vec<u8>>;

pub struct Buffer {
    pub bytes: Bytes,
    pub handles: u32,
    pub writers: u32,
    /// The longest that the value may become.
    pub room: u64,
    /// From this length on, it is time to ask again whether a save could succeed.
    pub next_foresight: usize,
    pub unsaved: Option<Unsaved>,
    /// Who made the unsaved change. Whoever closes the file may be another, or unknown.
    pub author: Author,
    pub charge: Charge,
}

#[derive(Clone, Copy)]
pub struct Unsaved {
    /// Where the new bytes start, if all were appended. A save then adds them to the value on
    /// disk, and so keeps what others have appended meanwhile.
    pub appended_at: Option<usize>,
    /// Whether `close` saves. Not after a mere O_TRUNC, for a shell closes a copy of the
    /// descriptor before the first write.
    pub is_due: bool,
}

impl Buffer {
    pub fn new(bytes: Bytes, budget: &Budget) -> Box<Self> {
        let charge = Charge {
            budget: budget.clone(),
            held: 0,
        };
        Box::new(Self {
            bytes,
            handles: 0,
            writers: 0,
            room: 0,
            next_foresight: 0,
            unsaved: None,
            author: Author::default(),
            charge,
        })
    }
}

/// How much unsaved data there is in the whole mount.
#[derive(Clone, Default)]
pub struct Budget(Arc<AtomicUsize>);

/// One file's share of the budget.
pub struct Charge {
    budget: Budget,
    held: usize,
}

impl Charge {
    pub fn cover(&mut self, len: usize) -> Result<()> {
        let wanted = len + FILE_COST;
        let fits =
            |total: usize| Some(total - self.held + wanted).filter(|&total| total <= MAX_UNSAVED);
        if self.budget.0.fetch_update(Relaxed, Relaxed, fits).is_err() {
            let mib = MAX_UNSAVED >> 20;
            let cause = format!("unsaved data and scratch files are at the limit of {mib} MiB");
            return Err(Error::new(Errno::NOSPC, cause));
        }
        self.held = wanted;
        Ok(())
    }

    pub fn release(&mut self) {
        self.budget.0.fetch_sub(mem::take(&mut self.held), Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.release();
    }
}
