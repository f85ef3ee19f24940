//! The values of entries that are not open, and the hashes by which values and names are known.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::buffer::Bytes;
use super::node::Node;
use crate::cache::Cache;

/// Enough for a dependency string of each of 50,000 packages, which a shell looks up all at once.
const CACHE: usize = 14 << 20;

pub struct Values {
    /// By fingerprint, so a value that many packages have is kept once. The hash has a secret key.
    cache: Cache<u64, Bytes>,
    hasher: RandomState,
}

impl Values {
    pub fn new() -> Self {
        Self {
            cache: Cache::new(CACHE),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, node: &Node) -> Option<Bytes> {
        self.cache.get(&node.fingerprint?)
    }

    /// Notes a node's value as stored, and keeps it at hand.
    pub fn remember(&self, node: &mut Node, bytes: &Bytes) {
        let key = *node.fingerprint.insert(self.fingerprint(bytes));
        self.cache.insert(key, Arc::clone(bytes), bytes.capacity());
    }

    pub fn fingerprint(&self, value: &[u8]) -> u64 {
        self.hasher.hash_one(value)
    }

    /// Slots come from names, so that an entry keeps its inode number when its node is dropped.
    pub fn home_slot(&self, name: &[u8]) -> u32 {
        (self.hasher.hash_one(name) as u32).max(1)
    }
}
