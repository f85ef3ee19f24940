//! The handles that are open for writing, and waiting for those that have been closed.
//!
//! `close` returns before the kernel sends the release, so a later request can overtake that.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::entries::Handle;
use super::inode::Ino;
use crate::error::{Errno, Result};

/// How long a release may take to arrive. If none does, a child still has the file open.
const RELEASE_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Handles {
    table: Mutex<Table>,
    has_release: Condvar,
}

#[derive(Default)]
struct Table {
    /// Each handle, and whether the kernel has released it.
    by_id: HashMap<u64, (Arc<Handle>, bool)>,
    last_id: u64,
}

impl Handles {
    /// Returns an id, which is never 0.
    pub fn insert(&self, handle: Handle) -> u64 {
        let table = &mut *self.table.lock();
        table.last_id += 1;
        table.by_id.insert(table.last_id, (Arc::new(handle), false));
        table.last_id
    }

    pub fn get(&self, id: u64) -> Result<Arc<Handle>> {
        Ok(Arc::clone(
            &self.table.lock().by_id.get(&id).ok_or(Errno::BADF)?.0,
        ))
    }

    /// Notes that the last descriptor has gone, and returns whether `finish` will have to save.
    pub fn note_release(&self, id: u64) -> bool {
        (self.table.lock().by_id.entry(id)).and_modify(|(_, is_released)| *is_released = true);
        self.has_release.notify_all();
        self.get(id).is_ok_and(|handle| handle.is_unsaved())
    }

    /// Saves what is left of a released handle, and ends it.
    pub fn finish(&self, id: u64) {
        if let Ok(handle) = self.get(id) {
            handle.finish();
            self.table.lock().by_id.remove(&id);
            handle.detach();
        }
    }

    /// Returns once every `wanted` file that has been closed is saved, or its edit dropped.
    pub fn settle(&self, wanted: impl Fn(Ino) -> bool) {
        let deadline = Instant::now() + RELEASE_DELAY;
        for (id, handle, _) in self.unsaved(wanted) {
            let wait_until = if handle.usage().is_abandoned(handle.ino()) {
                deadline
            } else {
                Instant::now()
            };
            let is_open = |table: &mut Table| table.by_id.get(&id).is_some_and(|it| !it.1);
            let mut table = self.table.lock();
            self.has_release
                .wait_while_until(&mut table, is_open, wait_until);
            if !is_open(&mut table) {
                drop(table);
                handle.finish();
            }
        }
    }

    /// Ends the mount's writing. At an unmount the kernel drops the releases that are on their way,
    /// and at a signal a `close` may still be waiting its turn.
    pub fn close(&self, is_unmounted: bool) {
        for (_, handle, is_released) in self.unsaved(|_| true) {
            let usage = handle.usage();
            let is_over = is_unmounted || usage.is_closing();
            if is_released || (is_over && usage.is_abandoned(handle.ino())) {
                handle.finish();
            }
        }
    }

    pub fn report_unsaved(&self) {
        (self.unsaved(|_| true).iter()).for_each(|(_, handle, _)| handle.report_unsaved());
    }

    fn unsaved(&self, wanted: impl Fn(Ino) -> bool) -> Vec<(u64, Arc<Handle>, bool)> {
        let table = self.table.lock();
        let all = table.by_id.iter().filter(|(_, it)| wanted(it.0.ino()));
        let mut all: Vec<_> = all.map(|(&id, it)| (id, Arc::clone(&it.0), it.1)).collect();
        drop(table);
        all.retain(|(_, handle, _)| handle.is_unsaved());
        all
    }
}
