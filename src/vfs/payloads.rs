//! Where folders and images meet: which folder shows `image`, who may look into it, and which
//! images are unpacked ahead of a reader.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::image::{Images, NAME};
use super::inode::{Attributes, Ino, Sink};
use super::lookahead::Lookahead;
use super::tree::Tree;
use crate::error::{Errno, Result};
use crate::parallel;
use crate::store::disk::access::Caller;

/// The offset after `image` in a folder's listing, which is past all entries.
pub const AFTER_IMAGE: u64 = i32::MAX as u64;

/// How often unused decoders are dropped, and how long they must have been unused.
const IDLE: Duration = Duration::from_secs(30);

/// How many payloads are unpacked at once ahead of a reader. Each decoder needs memory.
fn unpackers() -> usize {
    parallel::cores().min(16)
}

pub struct Payloads {
    pub images: Images,
    tree: Arc<Tree>,
    lookahead: Arc<Lookahead>,
}

impl Payloads {
    pub fn new(images: Images, tree: Arc<Tree>) -> Self {
        Self {
            images,
            lookahead: Lookahead::new(Arc::clone(&tree), unpackers()),
            tree,
        }
    }

    pub fn start(self: &Arc<Self>) {
        let payloads = Arc::clone(self);
        self.lookahead.start(unpackers(), move |folder, _| {
            // Working ahead shows nothing to anyone, so it needs nobody's rights.
            if let Ok(Some(top)) = payloads.top(&Caller::new(0, 0, None), folder) {
                // A failure comes up again if the image is really entered.
                payloads.images.unpack_ahead(top).ok();
            }
        });
        let payloads = Arc::clone(self);
        thread::spawn(move || {
            loop {
                thread::sleep(IDLE);
                payloads.images.drop_idle_decoders(IDLE);
            }
        });
    }

    /// A folder's `image`, if it has one.
    pub fn top(&self, caller: &Caller, folder: Ino) -> Result<Option<Ino>> {
        let folder = self.tree.folder(folder)?;
        let (opened, edition) = folder.open_as(caller)?;
        Ok(self.images.top(folder.ino(), edition, &opened))
    }

    pub fn lookup(&self, caller: &Caller, folder: Ino) -> Result<Option<Attributes>> {
        let top = self.top(caller, folder)?;
        let found = top.map(|top| self.images.attributes(top)).transpose()?;
        Ok(found.inspect(|top| self.images.count_lookup(top.ino)))
    }

    /// Adds `image` to the end of a folder's listing. If the sink takes it, that counts as a
    /// lookup.
    pub fn list(&self, caller: &Caller, folder: Ino, mut sink: impl Sink) -> Result<()> {
        if let Some(top) = self.top(caller, folder)?
            && sink(NAME, &self.images.attributes(top)?, AFTER_IMAGE)
        {
            self.images.count_lookup(top);
        }
        Ok(())
    }

    /// Unpacks the image that an inode is in, if the caller may read it.
    pub fn enter(&self, caller: &Caller, ino: Ino) -> Result<&Images> {
        let (folder, top) = self.images.place(ino)?;
        if ino == top {
            self.lookahead.note_visit(folder, NAME);
        }
        // Rights are checked after unpacking. Otherwise the package could be replaced in between,
        // by one that the caller may not read.
        let unpacked = self.images.unpack(ino);
        self.check_reader(caller, ino).and(unpacked)?;
        Ok(&self.images)
    }

    /// The value of an extended attribute, if the caller may read the image.
    pub fn xattr(&self, caller: &Caller, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.images.xattr(ino, name);
        let value = self.check_reader(caller, ino).and(value)?;
        Ok(value.ok_or(Errno::NODATA)?)
    }

    /// The names of an inode's extended attributes, each ended by NUL.
    pub fn xattr_names(&self, caller: &Caller, ino: Ino) -> Result<Vec<u8>> {
        let names = self.images.xattr_names(ino);
        let mut names = self.check_reader(caller, ino).and(names)?;
        // The kernel gives these values to root alone, and leaves it to us to hide their names.
        names.retain(|name| caller.uid == 0 || !name.starts_with(b"trusted."));
        let ended = |name: Vec<u8>| name.into_iter().chain([0]);
        Ok(names.into_iter().flat_map(ended).collect())
    }

    /// Fails unless the caller may read the image. Rights come from the package as it is now, so
    /// they do not extend to the image of an earlier build.
    pub fn check_reader(&self, caller: &Caller, ino: Ino) -> Result<()> {
        if caller.is_foreign() {
            let (folder, top) = self.images.place(ino)?;
            if self.top(caller, folder)? != Some(top) {
                return Err(Errno::STALE.into());
            }
        }
        Ok(())
    }
}
