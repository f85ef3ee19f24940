//! The filesystem, apart from FUSE: folders, inodes, open files, scratch files, and the rules
//! for when an edit becomes a save.
//!
//! The kernel may cache all that it is told. Whatever stops being true by any other way than its
//! own requests is announced as a [`Stale`].

#[path = "entries/attributes.rs"]
mod attributes;
#[path = "entries/buffer.rs"]
mod buffer;
#[path = "entries/content.rs"]
mod content;
#[path = "entries/folder.rs"]
mod folder;
#[path = "entries/listing.rs"]
mod listing;
#[path = "entries/lookup.rs"]
mod lookup;
#[path = "entries/namespace.rs"]
mod namespace;
#[path = "entries/node.rs"]
mod node;
#[path = "entries/outside.rs"]
mod outside;
mod prefetch;
#[path = "entries/save.rs"]
mod save;
#[path = "entries/scratch.rs"]
mod scratch;
#[cfg(test)]
mod tests;
#[path = "tree/packages.rs"]
mod tree;
#[path = "entries/unpacking.rs"]
mod unpacking;

use std::hash::RandomState;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::RwLock;

pub use self::attributes::{Attributes, Kind, Overrides};
use self::buffer::{Budget, Bytes};
pub use self::content::Intent;
use self::folder::Folder;
use self::listing::Listings;
use self::prefetch::Prefetch;
pub use self::scratch::Creation;
use self::tree::{Directory, Tree};
use crate::cache::Cache;
use crate::error::{Errno, Result};
pub use crate::store::access::{Access, Caller};
use crate::store::names::Layout;
use crate::store::{Scan, Source, Store};

const VALUE_CACHE: usize = 16 << 20;

/// An inode number: a folder's id, then a slot in that folder. Slot 0 is the folder itself, and
/// the slots of folder 0 are the directories above the folders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);

    fn new(folder: u32, slot: u32) -> Self {
        Self(u64::from(folder) << 32 | u64::from(slot))
    }

    fn folder(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn slot(self) -> u32 {
        self.0 as u32
    }

    /// Whether this is a directory of folders, such as the root.
    pub fn is_above_folders(self) -> bool {
        self.folder() == 0
    }
}

/// Something that the kernel may have cached and that is no longer so.
#[derive(Debug, PartialEq, Eq)]
pub enum Stale {
    Name { parent: Ino, name: Box<[u8]> },
    Attributes(Ino),
    Listing(Ino),
}

pub struct Vfs {
    source: Source,
    store: Arc<Store>,
    /// Never held while a folder's lock is taken.
    tree: RwLock<Tree>,
    /// Values of entries that are not open, by inode and fingerprint.
    values: Cache<(Ino, u64), Bytes>,
    listings: Listings,
    prefetch: Prefetch,
    budget: Budget,
    hasher: RandomState,
    stale: Sender<Stale>,
}

impl Vfs {
    pub fn new(
        source: Source,
        store: Arc<Store>,
        layout: Layout,
        scan: Scan,
    ) -> (Self, Receiver<Stale>) {
        let (stale, announcements) = channel();
        let vfs = Self {
            tree: RwLock::new(Tree::new(&source, layout, scan.packages)),
            source,
            store,
            values: Cache::new(VALUE_CACHE),
            listings: Listings::default(),
            prefetch: Prefetch::default(),
            budget: Budget::default(),
            hasher: RandomState::new(),
            stale,
        };
        (vfs, announcements)
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Returns once the index shows every save so far.
    pub fn sync(&self) -> Result<()> {
        self.store.sync()
    }

    /// The folder that an inode is, or is in.
    fn folder(&self, ino: Ino) -> Result<Arc<Folder>> {
        // Nothing can be made, changed or removed above the folders.
        let absent = if ino.is_above_folders() {
            Errno::PERM
        } else {
            Errno::NOENT
        };
        Ok(self.tree.read().folder(ino).ok_or(absent)?)
    }

    /// Looks at a directory above the folders.
    fn with_directory<T>(&self, ino: Ino, look: impl FnOnce(&Directory) -> T) -> Result<T> {
        Ok(look(self.tree.read().directory(ino).ok_or(Errno::NOENT)?))
    }

    fn announce(&self, stale: Stale) {
        // Nobody listens once the mount has ended.
        self.stale.send(stale).ok();
    }
}
