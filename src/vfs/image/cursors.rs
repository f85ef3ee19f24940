//! Decoding chunks again when the spool does not have them. A payload can be decoded only from its
//! start, so a decoder is kept where it stopped, as a cursor, for the read that comes next.
//!
//! Each chunk is compared with its key in the listing. Whatever has become of the package, a
//! reader therefore gets the bytes that were listed and verified, or an error.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::registry::ImageId;
use super::spool::{Key, Spool};
use crate::error::{Errno, Error, Result};
use crate::format::payload::Chunks;

/// How many unused cursors are kept. Each holds a decoder's window and a descriptor.
const MAX_IDLE: usize = 4;
/// How many chunks a cursor remembers. The kernel's reads come a little out of order, and the spool
/// may have no room at all.
const RECENT: usize = 4;

/// The cursors that nobody is using.
#[derive(Default)]
pub struct Cursors {
    oldest_first: Mutex<VecDeque<Idle>>,
}

struct Idle {
    cursor: Cursor,
    since: Instant,
}

pub struct Cursor {
    image: ImageId,
    chunks: Chunks,
    /// The number of the chunk that comes next.
    next: usize,
    /// The last few chunks before `next`.
    recent: VecDeque<Vec<u8>>,
}

impl Cursors {
    /// Takes out the image's cursor that has the least to decode to reach chunk `number`.
    pub fn take(&self, image: ImageId, number: usize) -> Option<Cursor> {
        let mut all = self.oldest_first.lock();
        let cursors = all.iter().map(|idle| &idle.cursor).enumerate();
        let (nearest, _) = cursors
            .filter(|(_, cursor)| cursor.image == image && cursor.earliest() <= number)
            .max_by_key(|(_, cursor)| cursor.next)?;
        all.remove(nearest).map(|idle| idle.cursor)
    }

    pub fn put(&self, cursor: Cursor) {
        let since = Instant::now();
        let mut all = self.oldest_first.lock();
        all.push_back(Idle { cursor, since });
        if all.len() > MAX_IDLE {
            all.pop_front();
        }
    }

    pub fn drop_idle(&self, idle_for: Duration) {
        let mut all = self.oldest_first.lock();
        all.retain(|idle| idle.since.elapsed() < idle_for);
    }
}

impl Cursor {
    pub fn new(image: ImageId, chunks: Chunks) -> Self {
        Self {
            image,
            chunks,
            next: 0,
            recent: VecDeque::new(),
        }
    }

    /// The number of the earliest chunk that the cursor can still give.
    fn earliest(&self) -> usize {
        self.next - self.recent.len()
    }

    /// Decodes as far as chunk `number`, and puts each chunk on the way into the spool.
    pub fn chunk(&mut self, number: usize, keys: &[Key], spool: &Spool) -> Result<&[u8]> {
        while self.next <= number {
            let key = keys[self.next];
            let chunk = match self.chunks.next() {
                Some(Ok(chunk)) if Key::new(self.image, &chunk) == key => chunk,
                Some(Err(error)) if !error.is_damage() => return Err(error),
                _ => return Err(payload_replaced()),
            };
            spool.keep(key, &chunk);
            if self.recent.len() == RECENT {
                self.recent.pop_front();
            }
            self.recent.push_back(chunk);
            self.next += 1;
        }
        Ok(&self.recent[number - self.earliest()])
    }
}

pub fn payload_replaced() -> Error {
    let cause = "the payload has changed while its files were in use; open them again";
    Error::new(Errno::STALE, cause)
}
