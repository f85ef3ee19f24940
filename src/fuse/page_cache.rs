//! Filling the page cache, which spares a read request and the getattr that follows a read.
//!
//! This is the one notification that is safe while handling a request, because it waits only for
//! the file's pages, which the kernel locks while a read is in flight. An entry is preloaded before it
//! can be read. A file in an image may have a read in flight, which another thread must answer.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use fuser::{INodeNo, Notifier};

use super::pool::LANE_WIDTH;
use crate::vfs::Ino;

#[derive(Default)]
pub struct PageCache {
    notifier: OnceLock<Notifier>,
    preloading: AtomicUsize,
}

impl PageCache {
    pub fn start(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub fn preload(&self, ino: Ino, start: &[u8]) {
        // Half of a lane stays free to answer the reads that the other half may be waiting for.
        let has_room = self.preloading.fetch_add(1, Ordering::Relaxed) < LANE_WIDTH / 2;
        if let Some(notifier) = self.notifier.get().filter(|_| has_room) {
            notifier.store(INodeNo(ino.0), 0, start).ok();
        }
        self.preloading.fetch_sub(1, Ordering::Relaxed);
    }
}
