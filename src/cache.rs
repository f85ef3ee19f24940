//! A cache bounded in bytes. A key names one value for ever, so nothing is ever invalidated.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

use parking_lot::Mutex;

/// This many of the newest values stay whatever they weigh, so that a value larger than the
/// whole budget is not made again for each piece of it that is read.
const ALWAYS_KEPT: usize = 2;

/// What the map, the queue and the allocator spend on a value.
const OVERHEAD: usize = 112;

pub struct Cache<K, V> {
    budget: usize,
    contents: Mutex<Contents<K, V>>,
}

struct Contents<K, V> {
    values: HashMap<K, V>,
    oldest_first: VecDeque<(K, usize)>,
    weight: usize,
}

impl<K: Copy + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(budget: usize) -> Self {
        let contents = Contents {
            values: HashMap::new(),
            oldest_first: VecDeque::new(),
            weight: 0,
        };
        Self {
            budget,
            contents: Mutex::new(contents),
        }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.contents.lock().values.get(key).cloned()
    }

    pub fn insert(&self, key: K, value: V, weight: usize) {
        let mut contents = self.contents.lock();
        if contents.values.insert(key, value).is_some() {
            return;
        }
        contents.oldest_first.push_back((key, weight + OVERHEAD));
        contents.weight += weight + OVERHEAD;
        while contents.weight > self.budget
            && contents.oldest_first.len() > ALWAYS_KEPT
            && let Some((key, weight)) = contents.oldest_first.pop_front()
        {
            contents.values.remove(&key);
            contents.weight -= weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_values_go_when_the_budget_is_spent() {
        let cache = Cache::new(3 * (1000 + OVERHEAD));
        (0..5).for_each(|key| cache.insert(key, key, 1000));
        let kept: Vec<_> = (0..5).filter_map(|key| cache.get(&key)).collect();
        assert_eq!(kept, [2, 3, 4]);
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
