//! The values of entries that are not open, and the hashes by which values and names are known.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::buffer::Bytes;
use super::node::Node;
use crate::cache::Cache;
use crate::vfs::inode::Ino;

const CACHE: usize = 16 << 20;

pub struct Values {
    /// By inode and fingerprint.
    cache: Cache<(Ino, u64), Bytes>,
    hasher: RandomState,
}

impl Values {
    pub fn new() -> Self {
        Self {
            cache: Cache::new(CACHE),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, ino: Ino, node: &Node) -> Option<Bytes> {
        self.cache.get(&(ino, node.fingerprint?))
    }

    /// Notes a node's value as stored, and keeps it at hand.
    pub fn remember(&self, ino: Ino, node: &mut Node, bytes: &Bytes) {
        let key = (ino, *node.fingerprint.insert(self.fingerprint(bytes)));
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
