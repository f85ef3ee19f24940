//! A cache bounded in bytes. A key names one value for ever, so nothing is ever invalidated.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

/// What the map and the allocator spend on a value.
const OVERHEAD: usize = 96;

pub struct Cache<K, V> {
    budget: usize,
    always_kept: usize,
    values: Mutex<Weighed<K, V>>,
}

/// Values with their weights, and the sum of those.
struct Weighed<K, V> {
    by_key: LruCache<K, (V, usize)>,
    weight: usize,
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    /// The two values that were used last stay whatever they weigh, so that a value larger than
    /// the whole budget is not made again for each piece of it that is read.
    pub fn new(budget: usize) -> Self {
        let values = Weighed {
            by_key: LruCache::unbounded(),
            weight: 0,
        };
        Self {
            budget,
            always_kept: 2,
            values: Mutex::new(values),
        }
    }

    /// Keeps `count` values whatever they weigh, in place of two.
    pub fn always_keeping(mut self, count: usize) -> Self {
        self.always_kept = count;
        self
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let mut values = self.values.lock();
        values.by_key.get(key).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: K, value: V, weight: usize) {
        let (mut values, weight) = (self.values.lock(), weight + OVERHEAD);
        let replaced = values.by_key.put(key, (value, weight));
        values.weight += weight;
        values.weight -= replaced.as_ref().map_or(0, |(_, weight)| *weight);
        drop(values);
        self.trim(self.budget);
    }

    /// Drops the values that were used longest ago, until the rest weigh at most `budget`.
    pub fn trim(&self, budget: usize) {
        let (mut values, mut evicted) = (self.values.lock(), Vec::new());
        while values.weight > budget
            && values.by_key.len() > self.always_kept
            && let Some((_, (value, weight))) = values.by_key.pop_lru()
        {
            values.weight -= weight;
            evicted.push(value);
        }
        // Freeing a large value takes long, so the lock goes first.
        drop(values);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_used_longest_ago_go_when_the_budget_is_spent() {
        let cache = Cache::new(3 * (1000 + OVERHEAD));
        for key in 0..5 {
            cache.insert(key, key, 1000);
            cache.get(&0);
        }
        let kept: Vec<_> = (0..5).filter_map(|key| cache.get(&key)).collect();
        assert_eq!(kept, [0, 3, 4]);
    }

    #[test]
    fn a_value_over_the_budget_stays_while_it_is_new() {
        let cache = Cache::new(10);
        (0..3).for_each(|key| cache.insert(key, key, 1000));
        assert_eq!(
            [0, 1, 2].map(|key| cache.get(&key)),
            [None, Some(1), Some(2)]
        );
    }
}
