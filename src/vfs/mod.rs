//! The filesystem, apart from FUSE. [`Vfs`] only hands each request to the part that its inode
//! belongs to: the `tree` of folders, the `entries` in one, or an `image`.

mod entries;
mod image;
mod inode;
mod payloads;
mod prefetch;
mod stale;
#[cfg(test)]
mod tests;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;

pub use self::entries::{Creation, Intent};
use self::entries::{Folder, Listings, Shared};
use self::image::Images;
pub use self::image::{ImageCache, NAME as IMAGE};
pub use self::inode::{Attributes, Ino, Kind, Overrides, Region};
use self::inode::{DOTS, Sink};
use self::payloads::{AFTER_IMAGE, Payloads};
use self::prefetch::Prefetch;
use self::stale::Announcer;
pub use self::stale::Stale;
use self::tree::Tree;
use crate::error::{Errno, Result};
pub use crate::format::payload::Special;
pub use crate::store::disk::access::{Access, Caller};
use crate::store::history::History;
use crate::store::save::gpg::Key;
use crate::store::source::names::Layout;
use crate::store::{Scan, Source, Store};

pub struct Vfs {
    tree: Arc<Tree>,
    shared: Arc<Shared>,
    listings: Listings,
    prefetch: Arc<Prefetch>,
    /// `None` without `-o image`.
    payloads: Option<Arc<Payloads>>,
}

impl Vfs {
    pub fn new(
        source: Source,
        store: Store,
        layout: Layout,
        scan: Scan,
        image_cache: Option<ImageCache>,
    ) -> (Self, Receiver<Stale>) {
        let (announcer, announcements) = Announcer::new();
        let images = image_cache.map(|cache| Images::new(Arc::clone(&store.reader), &cache));
        let shared = Shared::new(store, announcer.clone(), images.is_some().then_some(IMAGE));
        let tree = Tree::new(source, layout, scan, Arc::clone(&shared), announcer);
        let tree = Arc::new(tree);
        let vfs = Self {
            payloads: images.map(|images| Arc::new(Payloads::new(images, Arc::clone(&tree)))),
            tree,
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

    pub fn key_name(&self) -> Option<&str> {
        self.shared.store().saver.key().map(Key::name)
    }

    /// The directory or package of SOURCE that a path below a directory leads to, or into.
    pub fn real_path(&self, caller: &Caller, dir: Ino, below: &Path) -> Result<PathBuf> {
        let reached = match self.payloads_for(dir) {
            Some(payloads) => payloads.images.place(dir)?.0,
            None => self.tree.descend(dir, below)?,
        };
        let path = self.tree.real_path(reached)?;
        caller.check(&path, Access::EXISTS).map(|_| path)
    }

    pub fn has_images(&self) -> bool {
        self.payloads.is_some()
    }

    pub fn start_prefetching(&self) {
        self.prefetch.start(&self.tree);
        if let Some(payloads) = &self.payloads {
            payloads.start();
        }
    }

    /// Takes in what is now at and below each of some paths. Only one thread may call this.
    pub fn update(&self, changes: Vec<(PathBuf, Scan)>) {
        self.tree.update(changes, |folder| {
            if let Some(payloads) = &self.payloads {
                payloads.images.forget_folder(folder);
            }
        });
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
        if let Some(payloads) = self.payloads_for(parent) {
            return payloads.enter(caller, parent)?.lookup(parent, name);
        }
        if let Some(payloads) = &self.payloads
            && name == IMAGE
            && let Some(image) = payloads.lookup(caller, parent)?
        {
            return Ok(image);
        }
        self.prefetch.note_lookup(parent.folder(), name);
        entries::lookup(caller, &*self.folder(parent)?, name)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if let Some(payloads) = self.payloads_for(ino) {
            payloads.images.forget(ino, count);
        } else if let Ok(folder) = self.tree.folder(ino) {
            entries::forget(&folder, ino.slot(), count);
        }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        match self.payloads_for(ino) {
            Some(payloads) => payloads.images.attributes(ino),
            None => self.tree.attributes(ino),
        }
    }

    pub fn set_attributes(&self, caller: &Caller, ino: Ino, new: Overrides) -> Result<()> {
        entries::set_attributes(caller, &*self.folder(ino)?, ino.slot(), new)
    }

    /// The value of an extended attribute. Only images have any.
    pub fn xattr(&self, caller: &Caller, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let payloads = self.payloads_for(ino).ok_or(Errno::OPNOTSUPP)?;
        payloads.xattr(caller, ino, name)
    }

    /// The names of an inode's extended attributes, each ended by NUL.
    pub fn xattr_names(&self, caller: &Caller, ino: Ino) -> Result<Vec<u8>> {
        let payloads = self.payloads_for(ino).ok_or(Errno::OPNOTSUPP)?;
        payloads.xattr_names(caller, ino)
    }

    /// Answers `SEEK_DATA` and `SEEK_HOLE`. Only files in images have holes.
    pub fn seek(&self, ino: Ino, offset: u64, wanted: Region) -> Result<u64> {
        let len = self.attributes(ino)?.len;
        let found = match (self.payloads_for(ino), wanted) {
            _ if offset >= len => None,
            (Some(payloads), _) => payloads.images.seek(ino, offset, wanted)?,
            (None, Region::Data) => Some(offset),
            (None, Region::Hole) => Some(len),
        };
        Ok(found.ok_or(Errno::NXIO)?)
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
            if let Some(payloads) = self.payloads_for(ino)
                && !wanted.contains(Access::WRITE_OK)
            {
                return payloads.check_reader(caller, ino);
            }
            let may = |wanted| caller.check(&self.tree.real_path(ino)?, wanted).map(drop);
            match (ino.is_above_folders(), wanted.contains(Access::WRITE_OK)) {
                (true, true) => Err(Errno::ACCESS.into()),
                (true, false) => may(wanted),
                (false, true) => entries::check_writable(caller, &*self.folder(ino)?).map(drop),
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
        if let Some(payloads) = self.payloads_for(ino) {
            return payloads.enter(caller, ino).map(|_| 0);
        }
        self.listings.open(caller, &*self.folder(ino)?)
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
        if let Some(payloads) = self.payloads_for(ino) {
            return payloads.images.read_dir(ino, offset, sink);
        }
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
        let mut has_room = true;
        let entries = |name: &[u8], attributes: &Attributes, next| {
            has_room = sink(name, attributes, next);
            has_room
        };
        self.listings
            .read(caller, &*self.folder(ino)?, handle, offset, entries)?;
        match &self.payloads {
            Some(payloads) if has_room && offset < AFTER_IMAGE => payloads.list(caller, ino, sink),
            _ => Ok(()),
        }
    }

    /// `prime` may be given the file's bytes, for the page cache.
    pub fn open(
        &self,
        caller: &Caller,
        ino: Ino,
        intent: Intent,
        prime: impl FnOnce(&[u8]),
    ) -> Result<()> {
        if let Some(payloads) = self.payloads_for(ino)
            && intent == Intent::Read
        {
            return payloads.enter(caller, ino)?.open(ino, prime);
        }
        entries::open(caller, &*self.folder(ino)?, ino.slot(), intent, prime)
    }

    /// For after an open or a read has been answered. `prime` may be given the bytes of the files
    /// that come next in an image.
    pub fn prime_ahead(&self, ino: Ino, prime: impl Fn(Ino, &[u8])) {
        if let Some(payloads) = self.payloads_for(ino) {
            payloads.images.prime_ahead(ino, prime);
        }
    }

    /// A range of a file, or of a symlink's target.
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        if let Some(payloads) = self.payloads_for(ino) {
            return payloads.images.read(ino, offset, len);
        }
        let value = entries::read(&*self.folder(ino)?, ino.slot())?;
        let rest = value
            .get(offset.try_into().unwrap_or(usize::MAX)..)
            .unwrap_or_default();
        Ok(rest[..rest.len().min(len as usize)].to_vec())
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
            &*self.folder(ino)?,
            ino.slot(),
            offset,
            bytes,
            is_append,
        )
    }

    pub fn foresee(&self, ino: Ino) -> Result<()> {
        entries::foresee(&*self.folder(ino)?, ino.slot())
    }

    pub fn resize(&self, caller: &Caller, ino: Ino, len: u64) -> Result<()> {
        entries::resize(caller, &*self.folder(ino)?, ino.slot(), len)
    }

    pub fn truncate(&self, caller: &Caller, ino: Ino, len: u64) -> Result<()> {
        entries::truncate(caller, &*self.folder(ino)?, ino.slot(), len)
    }

    pub fn flush(&self, ino: Ino) -> Result<()> {
        entries::flush(&*self.folder(ino)?, ino.slot())
    }

    pub fn fsync(&self, ino: Ino) -> Result<()> {
        if ino.is_in_image() {
            return Ok(());
        }
        entries::fsync(&*self.folder(ino)?, ino.slot())
    }

    pub fn release(&self, ino: Ino, is_writer: bool) -> Result<()> {
        if ino.is_in_image() {
            return Ok(());
        }
        entries::release(&*self.folder(ino)?, ino.slot(), is_writer)
    }

    pub fn create(
        &self,
        caller: &Caller,
        parent: Ino,
        name: &[u8],
        creation: Creation,
    ) -> Result<Attributes> {
        entries::create(caller, &*self.folder(parent)?, name, creation)
    }

    pub fn symlink(
        &self,
        caller: &Caller,
        parent: Ino,
        name: &[u8],
        target: &[u8],
    ) -> Result<Attributes> {
        entries::symlink(caller, &*self.folder(parent)?, name, target)
    }

    pub fn unlink(&self, caller: &Caller, parent: Ino, name: &[u8]) -> Result<()> {
        entries::unlink(caller, &*self.folder(parent)?, name)
    }

    pub fn rename(
        &self,
        caller: &Caller,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        may_replace: bool,
    ) -> Result<()> {
        let folder = self.folder(from.0)?;
        if self.folder(to.0)?.ino() != folder.ino() {
            // Two packages cannot change as one. `mv` copies and deletes instead.
            return Err(Errno::XDEV.into());
        }
        if let Some(payloads) = &self.payloads
            && from.1 == IMAGE
            && payloads.top(caller, from.0)?.is_some()
        {
            return Err(Errno::ROFS.into());
        }
        entries::rename(caller, &folder, from.1, to.1, may_replace)
    }

    /// `Some` for an inode in an image.
    fn payloads_for(&self, ino: Ino) -> Option<&Payloads> {
        self.payloads.as_deref().filter(|_| ino.is_in_image())
    }

    /// The folder that an inode is, or is an entry of. What images do not answer is a change.
    fn folder(&self, ino: Ino) -> Result<Arc<Folder>> {
        if ino.is_in_image() {
            return Err(Errno::ROFS.into());
        }
        self.tree.folder(ino)
    }
}
