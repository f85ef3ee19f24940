//! The threads of this process that want one lock file wait here, so that only the first of them
//! has to ask the kernel again and again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

static TAKEN: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
static FREED: Condvar = Condvar::new();

/// The right to try for a lock file and to hold it, until this is dropped.
pub struct FirstInLine(PathBuf);

impl FirstInLine {
    /// `None` if another thread is still first after `patience`.
    pub fn wait(lock_file: &Path, patience: Duration) -> Option<Self> {
        let mut taken = TAKEN.lock();
        FREED.wait_while_for(&mut taken, |taken| taken.contains(lock_file), patience);
        let is_first = taken.insert(lock_file.to_owned());
        is_first.then(|| Self(lock_file.to_owned()))
    }
}

impl Drop for FirstInLine {
    fn drop(&mut self) {
        TAKEN.lock().remove(&self.0);
        FREED.notify_all();
    }
}
