//! The filesystem, apart from FUSE. [`Vfs`] only hands each request to the part that its inode
//! belongs to: the `tree` of folders, or the `entries` in one.

mod entries;
mod inode;
mod prefetch;
mod stale;
#[cfg(test)]
mod tests;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use self::entries::{Bytes, Listings, Shared};
pub use self::entries::{Creation, Intent};
pub use self::inode::{Attributes, Ino, Kind, Overrides};
use self::inode::{DOTS, Sink};
use self::prefetch::Prefetch;
use self::stale::Announcer;
pub use self::stale::Stale;
use self::tree::Tree;
use crate::error::{Errno, Result};
pub use crate::store::disk::access::{Access, Caller};
use crate::store::history::History;
use crate::store::source::names::Layout;
use crate::store::{Scan, Source, Store};

pub struct Vfs {
    tree: Arc<Tree>,
    shared: Arc<Shared>,
    listings: Listings,
    prefetch: Arc<Prefetch>,
}

impl Vfs {
    pub fn new(
        source: Source,
        store: Store,
        layout: Layout,
        scan: Scan,
    ) -> (Self, Receiver<Stale>) {
        let (announcer, announcements) = Announcer::new();
        let shared = Shared::new(store, announcer.clone());
        let tree = Tree::new(source, layout, scan, Arc::clone(&shared), announcer);
        let vfs = Self {
            tree: Arc::new(tree),
            shared,
            listings: Listings::default(),
            prefetch: Arc::default(),
        };
        (vfs, announcements)
    }

    pub fn source(&self) -> &Source {
        self.tree.source()
    }

    pub fn history_dir(&self) -> Option<&Path> {
        self.shared.store().saver.history().map(History::dir)
    }

    /// The directory or package of SOURCE that a path below a directory leads to, or into.
    pub fn real_path(&self, caller: &Caller, dir: Ino, below: &Path) -> Result<PathBuf> {
        let path = self.tree.real_path(self.tree.descend(dir, below)?)?;
        caller.check(&path, Access::EXISTS).map(|_| path)
    }

    pub fn start_prefetching(&self) {
        self.prefetch.start(&self.tree);
    }

    /// Takes in what is now at and below each of some paths. Only one thread may call this.
    pub fn update(&self, changes: Vec<(PathBuf, Scan)>) {
        self.tree.update(changes);
    }

    /// Returns once the index shows every save so far.
    pub fn sync(&self) -> Result<()> {
        self.shared.store().indexes.sync()
    }

    /// Ends the mount's work.
    pub fn close(&self, all_files_are_closed: bool) -> Result<()> {
        for folder in self.tree.folders() {
            entries::close(&folder, all_files_are_closed);
        }
        self.shared.store().saver.close()
    }

    pub fn lookup(&self, caller: &Caller, parent: Ino, name: &[u8]) -> Result<Attributes> {
        if name.len() > 255 {
            return Err(Errno::NAMETOOLONG.into());
        }
        if parent.is_above_folders() {
            return self.tree.lookup(caller, parent, name);
        }
        self.prefetch.note_lookup(parent.folder(), name);
        entries::lookup(caller, &*self.tree.folder(parent)?, name)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if let Ok(folder) = self.tree.folder(ino) {
            entries::forget(&folder, ino.slot(), count);
        }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.tree.attributes(ino)
    }

    pub fn set_attributes(&self, caller: &Caller, ino: Ino, new: Overrides) -> Result<()> {
        entries::set_attributes(caller, &*self.tree.folder(ino)?, ino.slot(), new)
    }

    /// Answers `access(2)`. A question is not a failure, so the error carries nothing to log.
    pub fn access(&self, caller: &Caller, ino: Ino, wanted: Access) -> Result<(), Errno> {
        let check = || {
            let attributes = self.attributes(ino)?;
            if wanted.contains(Access::EXEC_OK)
                && attributes.kind == Kind::File
                && attributes.mode & 0o111 == 0
            {
                return Err(Errno::ACCESS.into());
            }
            let may = |wanted| caller.check(&self.tree.real_path(ino)?, wanted).map(drop);
            match (ino.is_above_folders(), wanted.contains(Access::WRITE_OK)) {
                (true, true) => Err(Errno::ACCESS.into()),
                (true, false) => may(wanted),
                (false, true) => {
                    entries::check_writable(caller, &*self.tree.folder(ino)?).map(drop)
                }
                (false, false) => may(Access::READ_OK),
            }
        };
        check().map_err(|error| error.errno())
    }

    /// Returns a handle.
    pub fn open_dir(&self, caller: &Caller, ino: Ino) -> Result<u64> {
        if ino.is_above_folders() {
            let permit = caller.check(&self.tree.real_path(ino)?, Access::READ_OK);
            return permit.map(|_| 0);
        }
        self.listings.open(caller, &*self.tree.folder(ino)?)
    }

    pub fn close_dir(&self, handle: u64) {
        self.listings.close(handle);
    }

    /// Each child that `sink` takes counts as looked up.
    pub fn read_dir(
        &self,
        caller: &Caller,
        ino: Ino,
        handle: u64,
        offset: u64,
        mut sink: impl Sink,
    ) -> Result<()> {
        if offset < DOTS {
            let (own, parent) = (self.attributes(ino)?, self.tree.parent(ino));
            if (offset == 0 && !sink(b".", &own, 1))
                || !sink(b"..", &Attributes { ino: parent, ..own }, DOTS)
            {
                return Ok(());
            }
        }
        if ino.is_above_folders() {
            return self.tree.list(caller, ino, offset, sink);
        }
        self.listings
            .read(caller, &*self.tree.folder(ino)?, handle, offset, sink)
    }

    /// `prime` may be given the file's bytes, for the page cache.
    pub fn open(
        &self,
        caller: &Caller,
        ino: Ino,
        intent: Intent,
        prime: impl FnOnce(&[u8]),
    ) -> Result<()> {
        entries::open(caller, &*self.tree.folder(ino)?, ino.slot(), intent, prime)
    }

    pub fn read(&self, ino: Ino) -> Result<Bytes> {
        entries::read(&*self.tree.folder(ino)?, ino.slot())
    }

    pub fn write(
        &self,
        caller: &Caller,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        is_append: bool,
    ) -> Result<()> {
        entries::write(
            caller,
            &*self.tree.folder(ino)?,
            ino.slot(),
            offset,
            bytes,
            is_append,
        )
    }

    pub fn check_room(&self, ino: Ino) -> Result<()> {
        entries::check_room(&*self.tree.folder(ino)?, ino.slot())
    }

    pub fn resize(&self, caller: &Caller, ino: Ino, len: u64) -> Result<()> {
        entries::resize(caller, &*self.tree.folder(ino)?, ino.slot(), len)
    }

    pub fn truncate(&self, caller: &Caller, ino: Ino, len: u64) -> Result<()> {
        entries::truncate(caller, &*self.tree.folder(ino)?, ino.slot(), len)
    }

    pub fn flush(&self, ino: Ino) -> Result<()> {
        entries::flush(&*self.tree.folder(ino)?, ino.slot())
    }

    pub fn fsync(&self, ino: Ino) -> Result<()> {
        entries::fsync(&*self.tree.folder(ino)?, ino.slot())
    }

    pub fn release(&self, ino: Ino, is_writer: bool) -> Result<()> {
        entries::release(&*self.tree.folder(ino)?, ino.slot(), is_writer)
    }

    pub fn create(
        &self,
        caller: &Caller,
        parent: Ino,
        name: &[u8],
        creation: Creation,
    ) -> Result<Attributes> {
        entries::create(caller, &*self.tree.folder(parent)?, name, creation)
    }

    pub fn symlink(
        &self,
        caller: &Caller,
        parent: Ino,
        name: &[u8],
        target: &[u8],
    ) -> Result<Attributes> {
        entries::symlink(caller, &*self.tree.folder(parent)?, name, target)
    }

    pub fn unlink(&self, caller: &Caller, parent: Ino, name: &[u8]) -> Result<()> {
        entries::unlink(caller, &*self.tree.folder(parent)?, name)
    }

    pub fn rename(
        &self,
        caller: &Caller,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        may_replace: bool,
    ) -> Result<()> {
        let folder = self.tree.folder(from.0)?;
        if self.tree.folder(to.0)?.ino() != folder.ino() {
            // Two packages cannot change as one. `mv` copies and deletes instead.
            return Err(Errno::XDEV.into());
        }
        entries::rename(caller, &folder, from.1, to.1, may_replace)
    }
}
