//! Spreading jobs over the cores, and bounding how many run at once.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, panic, thread};

use parking_lot::{Condvar, Mutex};

/// A job holds up to a dozen descriptors, and a process is commonly allowed 1,024.
const MAX_CORES: usize = 64;

/// How many jobs to run at once: `XPAKFS_JOBS`, or else the number of cores.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| {
        let chosen = env::var("XPAKFS_JOBS")
            .ok()
            .and_then(|jobs| jobs.parse().ok());
        let cores = chosen.or_else(|| thread::available_parallelism().ok());
        cores.map_or(1, NonZero::get).min(MAX_CORES)
    });
    *CORES
}

/// Runs `job` on each item, in no set order. A single item starts no thread.
pub fn for_each<T: Sync>(items: &[T], job: impl Fn(&T) + Sync) {
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed)) {
            job(item);
        }
    };
    thread::scope(|scope| {
        for _ in 1..cores().min(items.len()) {
            scope.spawn(work);
        }
        work();
    });
}

/// Runs two jobs side by side.
pub fn both<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        let first = first
            .join()
            .unwrap_or_else(|cause| panic::resume_unwind(cause));
        (first, second)
    })
}

/// A bound on how many threads do something at once.
pub struct Slots {
    free: Mutex<usize>,
    freed: Condvar,
}

/// One of the [`Slots`], which is taken until this is dropped.
pub struct Slot<'a>(&'a Slots);

impl Slots {
    pub const fn new(count: usize) -> Self {
        Self {
            free: Mutex::new(count),
            freed: Condvar::new(),
        }
    }

    /// Waits for a free slot.
    pub fn take(&self) -> Slot<'_> {
        let mut free = self.free.lock();
        self.freed.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        Slot(self)
    }

    pub fn try_take(&self) -> Option<Slot<'_>> {
        let mut free = self.free.lock();
        *free = free.checked_sub(1)?;
        Some(Slot(self))
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        *self.0.free.lock() += 1;
        self.0.freed.notify_one();
    }
}
