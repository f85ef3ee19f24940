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

/// Why a mount ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Unmount,
    /// Programs may still have files open.
    Signal,
}

#[derive(Default)]
pub struct Handles {
    table: Mutex<Table>,
    has_release: Condvar,
}

#[derive(Default)]
struct Table {
    by_id: HashMap<u64, Row>,
    last_id: u64,
}

struct Row {
    handle: Arc<Handle>,
    is_released: bool,
}

impl Handles {
    /// Returns an id, which is never 0.
    pub fn insert(&self, handle: Handle) -> u64 {
        let row = Row {
            handle: Arc::new(handle),
            is_released: false,
        };
        let table = &mut *self.table.lock();
        table.last_id += 1;
        table.by_id.insert(table.last_id, row);
        table.last_id
    }

    pub fn get(&self, id: u64) -> Result<Arc<Handle>> {
        let table = self.table.lock();
        Ok(Arc::clone(&table.by_id.get(&id).ok_or(Errno::BADF)?.handle))
    }

    /// Notes that the last descriptor has gone, and returns whether `finish` will have to save.
    pub fn note_release(&self, id: u64) -> bool {
        if let Some(row) = self.table.lock().by_id.get_mut(&id) {
            row.is_released = true;
        }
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

    /// Ends a handle that the kernel has not been told of, and takes back what its `open` did.
    pub fn discard(&self, id: u64) {
        if let Ok(handle) = self.get(id) {
            handle.take_back();
            self.finish(id);
        }
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved(|_| true).is_empty()
    }

    /// Returns once every `wanted` file that its opener has closed is saved, or its edit dropped.
    /// Fails if another process keeps such a file open, since that may be halfway through a value.
    pub fn settle(&self, wanted: impl Fn(Ino) -> bool) -> Result<()> {
        let deadline = Instant::now() + RELEASE_DELAY;
        let mut outcome = Ok(());
        for (id, handle) in self.unsaved(wanted) {
            let is_closed = handle.is_closed_by_opener();
            let patience = if is_closed { deadline } else { Instant::now() };
            if self.wait_for_release(id, patience) {
                handle.finish();
            } else if is_closed {
                outcome = outcome.and(handle.ensure_saved());
            }
        }
        outcome
    }

    /// Takes the files that have been closed for released. At an unmount the kernel drops the
    /// releases that are on their way, and at a signal a `close` may still be queued.
    pub fn note_end(&self, ending: Ending) {
        for (id, handle) in self.unsaved(|_| true) {
            if (ending == Ending::Unmount || handle.is_closing()) && handle.is_closed_by_opener() {
                self.note_release(id);
            }
        }
    }

    pub fn report_unsaved(&self) {
        for (_, handle) in self.unsaved(|_| true) {
            if let Err(error) = handle.ensure_saved() {
                log::warn!("{error}");
            }
        }
    }

    /// Returns whether the handle is released.
    fn wait_for_release(&self, id: u64, deadline: Instant) -> bool {
        let is_open = |table: &mut Table| table.by_id.get(&id).is_some_and(|row| !row.is_released);
        let mut table = self.table.lock();
        self.has_release
            .wait_while_until(&mut table, is_open, deadline);
        !is_open(&mut table)
    }

    fn unsaved(&self, wanted: impl Fn(Ino) -> bool) -> Vec<(u64, Arc<Handle>)> {
        let table = self.table.lock();
        let rows = table.by_id.iter();
        let mut all: Vec<_> = rows
            .map(|(&id, row)| (id, Arc::clone(&row.handle)))
            .collect();
        drop(table);
        all.retain(|(_, handle)| wanted(handle.ino()) && handle.is_unsaved());
        all
    }
}
