//! The values of entries that are not open, and the fingerprints by which values are known.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock};

use super::buffer::Bytes;
use crate::cache::Cache;
use crate::error::{At, Result};
use crate::format::environment::{self, STORED, VIEW};
use crate::store::Opened;

/// A value this short is read when it is looked up, while its package is open anyway.
pub const SHORT: u64 = 4 << 10;

/// Enough for a dependency string of each of 50,000 packages, which a shell looks up all at once.
const SHORT_CACHE: usize = 16 << 20;
const SHORT_CACHE_AFTER_A_SAVE: usize = 4 << 20;
const LONG_CACHE: usize = 8 << 20;

/// Values are kept by fingerprint, so a value that many packages have is kept once.
pub struct Values {
    short: Cache<u64, Box<[u8]>>,
    long: Cache<u64, Bytes>,
}

impl Values {
    pub fn new() -> Self {
        Self {
            short: Cache::new(SHORT_CACHE),
            long: Cache::new(LONG_CACHE),
        }
    }

    pub fn get(&self, fingerprint: u64) -> Option<Bytes> {
        let short = self.short.get(&fingerprint);
        let short = short.map(|value| Arc::new(value.into()));
        short.or_else(|| self.long.get(&fingerprint))
    }

    /// Reads an entry or the view, with its fingerprint, and keeps a value of up to `keep` bytes.
    pub fn read(&self, opened: &Opened<'_>, key: &[u8], keep: u64) -> Result<Option<(u64, Bytes)>> {
        let is_view = opened.package.is_view(key);
        let Some(stored) = opened.value(if is_view { STORED } else { key })? else {
            return Ok(None);
        };
        let shown = if is_view {
            Shown::Unpacked
        } else {
            Shown::AsStored
        };
        let fingerprint = shown.fingerprint(&stored);
        let value = match shown {
            Shown::AsStored => Arc::new(stored),
            Shown::Unpacked => match self.get(fingerprint) {
                Some(text) => text,
                None => Arc::new(environment::decode(&stored).at(opened.path)?),
            },
        };
        let len = value.len();
        let weight = value.capacity();
        if len as u64 <= SHORT {
            self.short.insert(fingerprint, value[..].into(), len);
        } else if len as u64 <= keep {
            self.long.insert(fingerprint, Arc::clone(&value), weight);
        }
        Ok(Some((fingerprint, value)))
    }

    /// A run of saves parses each package anyway, and needs the memory for its stanzas.
    pub fn make_room_for_saves(&self) {
        self.short.trim(SHORT_CACHE_AFTER_A_SAVE);
    }
}

/// The fingerprint of an entry or the view, given the values of real entries. The view is known by
/// its compressed bytes, so comparing it needs no unpacking.
pub fn fingerprint<V: AsRef<[u8]>>(key: &[u8], entry: impl Fn(&[u8]) -> Option<V>) -> Option<u64> {
    let of = |shown: Shown, name| Some(shown.fingerprint(entry(name)?.as_ref()));
    of(Shown::AsStored, key).or_else(|| (key == VIEW).then(|| of(Shown::Unpacked, STORED))?)
}

/// How a file shows the bytes that the package has for it.
#[derive(Clone, Copy, Hash)]
enum Shown {
    AsStored,
    Unpacked,
}

impl Shown {
    fn fingerprint(self, stored: &[u8]) -> u64 {
        hash((self, stored))
    }
}

/// A hash with a secret key, so that no package can aim for a collision.
pub fn hash(value: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(value)
}
