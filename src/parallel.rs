//! Spreading a list of jobs over the cores.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, thread};

/// A job holds up to a dozen descriptors, and a process is commonly allowed 1,024.
const MAX_CORES: usize = 64;

/// How many jobs to run at once: `XPAKFS_JOBS`, or else the number of cores.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| {
        let chosen = env::var("XPAKFS_JOBS").ok().and_then(|it| it.parse().ok());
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
