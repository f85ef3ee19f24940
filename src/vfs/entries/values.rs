//! The values of entries that are not open, and the hashes by which values and names are known.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;

use super::buffer::Bytes;
use super::node::Node;
use super::slabs::Slabs;
use crate::cache::Cache;

/// A value this short is read when it is looked up, while its package is open anyway.
pub const SHORT: u64 = 4 << 10;

/// Enough for a dependency string of each of 50,000 packages, which a shell looks up all at once.
const SHORT_CACHE: usize = 13 << 20;
const SHORT_CACHE_AFTER_A_SAVE: usize = 4 << 20;
const LONG_CACHE: usize = 8 << 20;

/// Kept by fingerprint, so a value that many packages have is kept once. The hash has a secret key.
pub struct Values {
    short: Mutex<Slabs>,
    long: Cache<u64, Bytes>,
    hasher: RandomState,
}

impl Values {
    pub fn new() -> Self {
        Self {
            short: Mutex::default(),
            long: Cache::new(LONG_CACHE),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, node: &Node) -> Option<Bytes> {
        let key = node.fingerprint?;
        let short = self.short.lock().get(key).map(Vec::from);
        short.map(Arc::new).or_else(|| self.long.get(&key))
    }

    /// Notes a node's value as stored, and keeps it at hand.
    pub fn remember(&self, node: &mut Node, bytes: &Bytes) {
        let key = *node.fingerprint.insert(self.fingerprint(bytes));
        if bytes.len() as u64 <= SHORT {
            let mut short = self.short.lock();
            short.insert(key, bytes);
            short.trim(SHORT_CACHE);
        } else {
            self.long.insert(key, Arc::clone(bytes), bytes.capacity());
        }
    }

    /// A run of saves parses each package anyway, and needs the memory for its stanzas.
    pub fn make_room_for_saves(&self) {
        self.short.lock().trim(SHORT_CACHE_AFTER_A_SAVE);
    }

    pub fn fingerprint(&self, value: &[u8]) -> u64 {
        self.hasher.hash_one(value)
    }

    /// Slots come from names, so that an entry keeps its inode number when its node is dropped.
    pub fn home_slot(&self, name: &[u8]) -> u32 {
        (self.hasher.hash_one(name) as u32).max(1)
    }
}
