//! A cache for a great many short values. They are packed into a few large allocations, which
//! wastes little, and lets go of memory in pieces that are of use for something else.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

const SLAB: usize = 1 << 20;
/// What a slab's map spends on a value.
const OVERHEAD: usize = 32;

/// Oldest first. A key names one value for ever.
#[derive(Default)]
pub struct Slabs(VecDeque<Slab>);

struct Slab {
    bytes: Vec<u8>,
    ranges: HashMap<u64, Range<u32>>,
}

impl Slabs {
    pub fn get(&self, key: u64) -> Option<&[u8]> {
        self.0.iter().rev().find_map(|slab| {
            let range = slab.ranges.get(&key)?;
            Some(&slab.bytes[range.start as usize..range.end as usize])
        })
    }

    pub fn insert(&mut self, key: u64, value: &[u8]) {
        if self.get(key).is_some() {
            return;
        }
        let has_room =
            |slab: &mut Slab| slab.bytes.len() + slab.ranges.len() * OVERHEAD + value.len() <= SLAB;
        let mut slab = self.0.pop_back_if(has_room).unwrap_or_else(|| Slab {
            bytes: Vec::with_capacity(SLAB),
            ranges: HashMap::new(),
        });
        let start = slab.bytes.len() as u32;
        slab.bytes.extend(value);
        slab.ranges.insert(key, start..slab.bytes.len() as u32);
        self.0.push_back(slab);
    }

    /// Drops the oldest values until the rest take at most `budget` bytes.
    pub fn trim(&mut self, budget: usize) {
        self.0.drain(..self.0.len().saturating_sub(budget / SLAB));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_back_until_their_slab_is_among_the_oldest() {
        let value = |key: u64| vec![key as u8; SLAB / 2 - OVERHEAD];
        let mut slabs = Slabs::default();
        for key in [0, 1, 2, 0, 3, 4] {
            slabs.insert(key, &value(key));
        }
        let kept = |slabs: &Slabs| -> Vec<_> {
            let is_kept = |&key: &u64| slabs.get(key) == Some(&*value(key));
            (0..5).filter(is_kept).collect()
        };
        assert_eq!(kept(&slabs), [0, 1, 2, 3, 4]);
        slabs.trim(2 * SLAB);
        assert_eq!(kept(&slabs), [2, 3, 4]);
    }
}
