//! Keeping a thread free for readers, however many saves are waiting for a lock or a disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use crate::vfs::Vfs;

/// The threads that take requests from the kernel.
pub const THREADS: usize = 4;
/// How many of them may be tied up in requests that can take long.
const MAY_WAIT: usize = 2;

pub struct Dispatcher {
    pub vfs: Arc<Vfs>,
    waiting: AtomicUsize,
}

impl Dispatcher {
    pub fn new(vfs: Arc<Vfs>) -> Self {
        Self {
            vfs,
            waiting: AtomicUsize::new(0),
        }
    }

    /// Runs a request that can take long: on this thread if it can be spared, else on a new one.
    pub fn slow(&self, request: impl FnOnce(&Vfs) + Send + 'static) {
        if self.waiting.fetch_add(1, Ordering::Relaxed) < MAY_WAIT {
            request(&self.vfs);
        } else {
            let vfs = Arc::clone(&self.vfs);
            // If this fails the request is dropped, which fuser answers with EIO.
            if let Err(error) = thread::Builder::new().spawn(move || request(&vfs)) {
                log::error!("cannot start a thread: {error}");
            }
        }
        self.waiting.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn slow_if(&self, is_slow: bool, request: impl FnOnce(&Vfs) + Send + 'static) {
        if is_slow {
            self.slow(request)
        } else {
            request(&self.vfs)
        }
    }
}
