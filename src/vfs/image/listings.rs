//! The listings that are in memory. One that has been let go is made again, with the same numbers
//! for its nodes, so the kernel may keep its inodes meanwhile.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::listing::Listing;
use crate::parallel;

const BUDGET: usize = 32 << 20;
/// This many stay whatever they weigh, beside one for each core that may work ahead of a sweep.
const ALWAYS_KEPT: usize = 3;

pub struct Listings(Mutex<Contents>);

struct Contents {
    by_image: LruCache<u32, Arc<Listing>>,
    weight: usize,
}

impl Listings {
    pub fn new() -> Self {
        Self(Mutex::new(Contents {
            by_image: LruCache::unbounded(),
            weight: 0,
        }))
    }

    pub fn get(&self, image: u32) -> Option<Arc<Listing>> {
        self.0.lock().by_image.get(&image).cloned()
    }

    /// The image must have none.
    pub fn insert(&self, image: u32, listing: Arc<Listing>) {
        // Declared first, so that large trees are freed after the lock is.
        let mut dropped = Vec::new();
        let contents = &mut *self.0.lock();
        contents.weight += listing.weight();
        contents.by_image.put(image, listing);
        while contents.weight > BUDGET
            && contents.by_image.len() > ALWAYS_KEPT + parallel::cores()
            && let Some((_, oldest)) = contents.by_image.pop_lru()
        {
            contents.weight -= oldest.weight();
            dropped.push(oldest);
        }
    }
}
