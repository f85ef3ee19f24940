//! The filesystem, apart from FUSE. [`Vfs`] only hands each request to the part that its inode
//! belongs to: the `tree` of folders, the `entries` in one, or an `image`.

mod barrier;
mod dropped;
mod entries;
mod handles;
mod image;
mod inode;
mod lookahead;
mod payloads;
mod stale;
#[cfg(test)]
mod tests;
mod tree;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;

pub use self::barrier::Until;
pub use self::entries::{
    Closing, Creation, Handle, Intent, Occupied, Operation, Position, is_lookup_personal,
    is_unmounting,
};
use self::entries::{Folder, OpenFolders, Shared};
pub use self::handles::Ending;
use self::handles::Handles;
use self::image::Images;
pub use self::image::{ImageCache, NAME as IMAGE};
pub use self::inode::{Attributes, FileKind, Ino, Name, Overrides, Region};
use self::inode::{DOTS, Sink};
use self::lookahead::Lookahead;
use self::payloads::{AFTER_IMAGE, Payloads};
use self::stale::Announcer;
pub use self::stale::Stale;
use self::tree::Tree;
use crate::error::{Errno, Error, Result};
pub use crate::format::payload::Special;
use crate::parallel;
pub use crate::store::disk::access::{Access, Caller};
use crate::store::history::History;
use crate::store::save::gpg::Key;
use crate::store::source::names::Layout;
use crate::store::{Scan, Source, Store};

/// How many folders' entries are read ahead of a walk through them, and by how many threads at most.
const PREFETCH_LEAD: usize = 64;
const PREFETCH_THREADS: usize = 4;

pub struct Vfs {
    tree: Arc<Tree>,
    shared: Arc<Shared>,
    open_folders: OpenFolders,
    handles: Handles,
    lookahead: Arc<Lookahead>,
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
        let shared = Arc::new(shared);
        let tree = Tree::new(source, layout, scan, Arc::clone(&shared), announcer);
        let tree = Arc::new(tree);
        let vfs = Self {
            payloads: images.map(|images| Arc::new(Payloads::new(images, Arc::clone(&tree)))),
            lookahead: Lookahead::new(Arc::clone(&tree), PREFETCH_LEAD),
            tree,
            shared,
            open_folders: OpenFolders::default(),
            handles: Handles::default(),
        };
        (vfs, announcements)
    }

    pub fn source(&self) -> &Source {
        self.tree.source()
    }

    pub fn history_dir(&self) -> Option<&Path> {
        self.shared.store.saver.history().map(History::dir)
    }

    pub fn key_name(&self) -> Option<&str> {
        self.shared.store.saver.key().map(Key::name)
    }

    /// The directory or package file in SOURCE that backs the path `below` the directory `dir`.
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
        let tree = Arc::clone(&self.tree);
        let threads = parallel::cores().min(PREFETCH_THREADS);
        self.lookahead.start(threads, move |folder, name| {
            if let Ok(folder) = tree.folder(folder) {
                // A failure comes up again if the name is really asked for.
                entries::find(&folder, name).ok();
            }
        });
        if let Some(payloads) = &self.payloads {
            payloads.start();
        }
    }

    /// Takes in new scans, each of one path and all below it. Only one thread may call this.
    pub fn update(&self, changes: Vec<(PathBuf, Scan)>) {
        self.tree.update(changes, |folder| {
            if let Some(payloads) = &self.payloads {
                payloads.images.forget_folder(folder);
            }
        });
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
        self.lookahead.note_visit(parent, name);
        entries::lookup(caller, &*self.folder(parent)?, name)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if let Some(payloads) = self.payloads_for(ino) {
            payloads.images.forget(ino, count);
        } else if let Ok(folder) = self.tree.folder(ino) {
            folder.forget(ino.slot(), count);
        }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        match self.payloads_for(ino) {
            Some(payloads) => payloads.images.attributes(ino),
            None => self.tree.attributes(ino),
        }
    }

    pub fn set_attributes(&self, caller: &Caller, ino: Ino, new: Overrides) -> Result<()> {
        self.folder(ino)?.set_attributes(caller, ino.slot(), new)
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

    /// Answers `access(2)`. A refusal here is only an answer, so it has no cause to log.
    pub fn access(&self, caller: &Caller, ino: Ino, wanted: Access) -> Result<(), Errno> {
        let check = || {
            let attributes = self.attributes(ino)?;
            if wanted.contains(Access::EXEC_OK)
                && attributes.kind == FileKind::File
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
            let wants_to_write = wanted.contains(Access::WRITE_OK);
            match ino.is_above_folders() {
                true if wants_to_write => Err(Errno::ACCESS.into()),
                true => may(wanted),
                false if wants_to_write => self.folder(ino)?.check_writable(caller).map(drop),
                false => may(Access::READ_OK),
            }
        };
        check().map_err(|error| error.errno())
    }

    /// Returns the id to give to `read_dir` and `close_dir`.
    pub fn open_dir(&self, caller: &Caller, ino: Ino) -> Result<u64> {
        if ino.is_above_folders() {
            let permit = caller.check(&self.tree.real_path(ino)?, Access::READ_OK);
            return permit.map(|_| 0);
        }
        if let Some(payloads) = self.payloads_for(ino) {
            return payloads.enter(caller, ino).map(|_| 0);
        }
        self.open_folders.open(caller, &*self.folder(ino)?)
    }

    pub fn close_dir(&self, handle: u64) {
        self.open_folders.close(handle);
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
            let own = self.attributes(ino)?;
            let parent = self.tree.parent(ino);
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
        self.open_folders
            .read(caller, &*self.folder(ino)?, handle, offset, entries)?;
        match &self.payloads {
            Some(payloads) if has_room && offset < AFTER_IMAGE => payloads.list(caller, ino, sink),
            _ => Ok(()),
        }
    }

    /// `preload` may be given the start of the file, for the page cache. A read-only handle has no
    /// state of its own, and ends with `release_reader`.
    pub fn open_for_reading(
        &self,
        caller: &Caller,
        ino: Ino,
        preload: impl FnOnce(&[u8]),
    ) -> Result<()> {
        match self.payloads_for(ino) {
            Some(payloads) => payloads.enter(caller, ino)?.open(ino, preload),
            None => entries::open_for_reading(caller, &*self.folder(ino)?, ino.slot(), preload),
        }
    }

    /// A reader saves nothing, and only waits for the writers that have closed the file.
    pub fn fsync_reader(&self, ino: Ino) -> Result<()> {
        self.handles.settle(|file| file == ino)?;
        match self.folder(ino) {
            Ok(folder) => folder.lock().nodes().get(ino.slot())?.ensure_not_failed(),
            Err(_) => Ok(()),
        }
    }

    pub fn release_reader(&self, ino: Ino) {
        if let Ok(folder) = self.folder(ino) {
            folder.lock().release(ino.slot());
        }
    }

    /// Returns the id of a handle in `handles`.
    pub fn open_for_writing(&self, caller: &Caller, ino: Ino, intent: Intent) -> Result<u64> {
        let handle = Handle::open(caller, &self.folder(ino)?, ino.slot(), intent)?;
        Ok(self.handles.insert(handle))
    }

    pub fn handles(&self) -> &Handles {
        &self.handles
    }

    /// Gives `preload` the start of the files that follow `ino` in an image, if those are being read
    /// in order. Call this after the request about `ino` has been answered.
    pub fn preload_ahead(&self, ino: Ino, preload: impl Fn(Ino, &[u8])) {
        if let Some(payloads) = self.payloads_for(ino) {
            payloads.images.preload_ahead(ino, preload);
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

    /// `truncate(2)`, which has no `close` to wait for.
    pub fn truncate(&self, caller: &Caller, ino: Ino, len: u64) -> Result<()> {
        let id = self.open_for_writing(caller, ino, Intent::Change)?;
        let handle = self.handles.get(id)?;
        let resized = handle.change_with_checks(caller, &Operation::Resize(len));
        let saved = resized.and_then(|()| handle.fsync());
        self.handles.finish(id);
        saved
    }

    /// Also returns the id of a handle in `handles`.
    pub fn create(
        &self,
        caller: &Caller,
        parent: Ino,
        name: &[u8],
        creation: Creation,
    ) -> Result<(Attributes, u64)> {
        let (made, handle) = entries::create(caller, &self.folder(parent)?, name, creation)?;
        Ok((made, self.handles.insert(handle)))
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

    pub fn unlink(&self, caller: &Caller, file: &Name) -> Result<()> {
        let folder = self.folder(file.dir)?;
        self.open_folders.refuse_removal(caller, &folder)?;
        entries::unlink(caller, &folder, &file.name)
    }

    /// Why a directory cannot be removed.
    pub fn refuse_rmdir(&self, parent: Ino, name: &[u8]) -> Error {
        if parent.is_in_image() || (name == IMAGE && !parent.is_above_folders()) {
            return Errno::ROFS.into();
        }
        let child = self.tree.descend(parent, OsStr::from_bytes(name).as_ref());
        match child.and_then(|child| self.tree.folder(child)) {
            Ok(folder) => {
                let cause = "its folder cannot be removed; if entries were deleted on the way, \
                    xpakfs undo brings them back";
                Error::new(Errno::PERM, cause).about(folder.path().display())
            }
            Err(_) => Errno::PERM.into(),
        }
    }

    pub fn rename(
        &self,
        caller: &Caller,
        from: &Name,
        to: &Name,
        occupied: Occupied,
    ) -> Result<()> {
        let folder = self.folder(from.dir)?;
        if self.folder(to.dir)?.ino() != folder.ino() {
            // Two packages cannot change as one. `mv` copies and deletes instead.
            return Err(Errno::XDEV.into());
        }
        if let Some(payloads) = &self.payloads
            && *from.name == *IMAGE
            && payloads.top(caller, from.dir)?.is_some()
        {
            return Err(Errno::ROFS.into());
        }
        entries::rename(caller, &folder, &from.name, &to.name, occupied)
    }

    /// Has the kernel look a name up again, after a change that it has not heard of.
    pub fn doubt_name(&self, Name { dir, name }: Name) {
        self.shared
            .announcer
            .announce(Stale::Name { parent: dir, name });
    }

    /// Has the kernel read a file again, after a change that it has not heard of.
    pub fn doubt_bytes(&self, file: Ino) {
        self.shared.announcer.announce(Stale::Bytes(file));
    }

    /// The payloads, if the inode is in an image.
    fn payloads_for(&self, ino: Ino) -> Option<&Payloads> {
        self.payloads.as_deref().filter(|_| ino.is_in_image())
    }

    /// The folder that an inode is, or is a file of. Images are read-only, so a request about an
    /// image that reaches this point is a write.
    fn folder(&self, ino: Ino) -> Result<Arc<Folder>> {
        if ino.is_in_image() {
            return Err(Errno::ROFS.into());
        }
        self.tree.folder(ino)
    }
}
