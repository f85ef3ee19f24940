//! One package as a folder: a fixed identity, locked state, and what all folders share.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::buffer::Budget;
use super::state::State;
use super::values::Values;
use crate::store::{Stamp, Store};
use crate::text::Printable;
use crate::vfs::inode::Ino;
use crate::vfs::stale::{Announcer, Stale};

/// All that a folder can reach outside itself.
pub struct Shared {
    store: Store,
    values: Values,
    budget: Budget,
    announcer: Announcer,
    /// The name of a directory that another part may show beside the entries.
    subdirectory: Option<&'static [u8]>,
}

impl Shared {
    pub fn new(
        store: Store,
        announcer: Announcer,
        subdirectory: Option<&'static [u8]>,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            values: Values::new(),
            budget: Budget::default(),
            announcer,
            subdirectory,
        })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }
}

pub struct Folder {
    id: u32,
    path: Arc<OsStr>,
    shared: Arc<Shared>,
    /// The kernel's count of references.
    lookups: AtomicU64,
    /// Held across anything that may save, waiting included. Taken first.
    pub(super) saving: Mutex<()>,
    /// Taken last, after the store's lock files, so that readers never wait for those.
    pub(super) state: Mutex<State>,
}

impl Folder {
    pub fn new(id: u32, path: Arc<OsStr>, stamp: Stamp, shared: Arc<Shared>) -> Self {
        Self {
            id,
            path,
            shared,
            lookups: AtomicU64::new(0),
            saving: Mutex::new(()),
            state: Mutex::new(State::new(stamp)),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(&*self.path)
    }

    pub fn ino(&self) -> Ino {
        self.ino_of(0)
    }

    pub fn count_lookup(&self) {
        self.lookups.fetch_add(1, Ordering::Relaxed);
    }

    pub fn forget(&self, count: u64) {
        self.lookups.fetch_sub(count, Ordering::Relaxed);
    }

    pub fn is_known_to_kernel(&self) -> bool {
        self.lookups.load(Ordering::Relaxed) > 0
    }

    #[cfg(test)]
    pub fn node_count(&self) -> usize {
        self.state.lock().nodes.iter().count()
    }

    pub(super) fn ino_of(&self, slot: u32) -> Ino {
        Ino::new(self.id, slot)
    }

    /// How a message names one of its files.
    pub(super) fn describe(&self, name: &[u8]) -> String {
        format!("{}: {}", self.path().display(), Printable(name))
    }

    pub(super) fn store(&self) -> &Store {
        &self.shared.store
    }

    pub(super) fn values(&self) -> &Values {
        &self.shared.values
    }

    pub(super) fn budget(&self) -> &Budget {
        &self.shared.budget
    }

    pub(super) fn subdirectory(&self) -> Option<&'static [u8]> {
        self.shared.subdirectory
    }

    pub(super) fn announce(&self, stale: Stale) {
        self.shared.announcer.announce(stale);
    }
}
