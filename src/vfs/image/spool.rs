//! The spool: unpacked chunks of all payloads, in one unnamed file that never outgrows its budget.
//! Any chunk can be decoded again, so a chunk that finds no room is simply not kept, and nothing
//! here fails.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use lru::LruCache;
use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use super::registry::ImageId;
use crate::error::Errno;
use crate::format::payload::CHUNK;

/// Names a chunk by its content, so a chunk in the spool is never out of date. The key includes the
/// image, because one package could be crafted to have the hash of another's chunk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    image: ImageId,
    hash: u64,
}

impl Key {
    pub fn new(image: ImageId, chunk: &[u8]) -> Self {
        let hash = XxHash3_64::oneshot(chunk);
        Self { image, hash }
    }
}

pub struct Spool {
    dir: PathBuf,
    /// `None` if the budget is zero, or the file could not be made.
    file: Option<File>,
    slots: Mutex<Slots>,
    warning: Once,
}

/// The places for chunks in the file. A slot is known by its offset.
struct Slots {
    /// The slot of each chunk. A reader holds a clone of the `Arc`, which keeps the slot from being
    /// reused.
    filled: LruCache<Key, Arc<u64>>,
    /// Slots that hold nothing because their last write failed.
    spare: Vec<u64>,
    /// The offset after the last slot, which stays within `budget`.
    end: u64,
    budget: u64,
}

impl Slots {
    fn take_empty(&mut self) -> Option<u64> {
        if let Some(slot) = self.spare.pop() {
            return Some(slot);
        }
        let slot = self.end;
        if slot + CHUNK as u64 > self.budget {
            return None;
        }
        self.end += CHUNK as u64;
        Some(slot)
    }

    /// Evicts the least recently used chunk that nobody is reading.
    fn take_oldest(&mut self) -> Option<u64> {
        let mut oldest_first = self.filled.iter().rev();
        let (&key, _) = oldest_first.find(|(_, slot)| Arc::strong_count(slot) == 1)?;
        self.filled.pop(&key).map(|slot| *slot)
    }
}

impl Spool {
    pub fn new(dir: &Path, budget: u64) -> Self {
        let mut spool = Self {
            dir: dir.to_owned(),
            file: None,
            slots: Mutex::new(Slots {
                filled: LruCache::unbounded(),
                spare: Vec::new(),
                end: 0,
                budget,
            }),
            warning: Once::new(),
        };
        if budget > 0 {
            let file = tempfile::tempfile_in(dir);
            spool.file = file.inspect_err(|error| spool.warn(error)).ok();
        }
        spool
    }

    /// Fills the buffer from `offset` in a chunk. Returns false if the spool lacks the chunk.
    pub fn read(&self, key: Key, offset: usize, buffer: &mut [u8]) -> bool {
        let slot = self.slots.lock().filled.get(&key).cloned();
        let (Some(file), Some(slot)) = (&self.file, slot) else {
            return false;
        };
        file.read_exact_at(buffer, *slot + offset as u64).is_ok()
    }

    /// Stores a chunk, if there is room. For any one image, only one thread at a time may call
    /// this.
    pub fn keep(&self, key: Key, chunk: &[u8]) {
        let Some(file) = &self.file else { return };
        // Finding the chunk counts as a use of it.
        if self.slots.lock().filled.get(&key).is_some() {
            return;
        }
        let empty = self.slots.lock().take_empty();
        if let Some(slot) = empty {
            let written = check_room(file).and_then(|()| file.write_all_at(chunk, slot));
            if self.record_write(key, slot, written) {
                return;
            }
        }
        // Even on a full disk, a slot that has been written can be written again.
        let oldest = self.slots.lock().take_oldest();
        if let Some(slot) = oldest {
            self.record_write(key, slot, file.write_all_at(chunk, slot));
        }
    }

    /// Records a slot as filled or spare after a write to it, and returns whether it is filled.
    fn record_write(&self, key: Key, slot: u64, written: io::Result<()>) -> bool {
        if let Err(error) = written {
            self.slots.lock().spare.push(slot);
            self.warn(&error);
            return false;
        }
        self.slots.lock().filled.put(key, Arc::new(slot));
        true
    }

    fn warn(&self, error: &io::Error) {
        self.warning.call_once(|| {
            log::warn!(
                "{}: cannot keep unpacked files here, so images are slower to read: {error}; \
                 set TMPDIR to a directory with room",
                self.dir.display()
            );
        });
    }
}

/// Fails if another chunk would cut into the disk's last twentieth, or its last GiB if that is
/// less. Saves and builds need that space more.
fn check_room(file: &File) -> io::Result<()> {
    let disk = rustix::fs::fstatvfs(file)?;
    let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
    let reserve = (bytes(disk.f_blocks) / 20).min(1 << 30);
    // A tmpfs with no limit reports no blocks at all.
    if disk.f_blocks > 0 && bytes(disk.f_bavail) < reserve + CHUNK as u64 {
        return Err(Errno::NOSPC.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_chunk_goes_and_the_file_stays_within_the_budget() {
        let spool = Spool::new(&std::env::temp_dir(), 3 * CHUNK as u64 + 1);
        let key = |byte| Key::new(1, &[byte; CHUNK]);
        let holds = |byte| {
            let mut last = [0];
            spool.read(key(byte), CHUNK - 1, &mut last) && last == [byte]
        };
        (1..=3).for_each(|byte| spool.keep(key(byte), &[byte; CHUNK]));
        assert!(holds(1));
        spool.keep(key(4), &[4; CHUNK]);
        assert_eq!([1, 2, 3, 4].map(holds), [true, false, true, true]);
        let len = spool.file.unwrap().metadata().unwrap().len();
        assert_eq!(len, 3 * CHUNK as u64);
    }
}
