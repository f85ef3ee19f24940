//! Which image each folder shows. An image always stands for the same payload. A rebuilt package
//! gets a new image with inodes of its own, so nobody reads a mix of two payloads.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::error::{Errno, Result};
use crate::format::payload::{Fingerprint, Properties};
use crate::vfs::inode::Ino;

pub struct Image {
    pub id: u32,
    pub folder: Ino,
    pub path: PathBuf,
    /// The mode, owner and mtime of the top directory, which is shown before the payload is read.
    pub properties: Properties,
    /// Set when the payload is first listed.
    pub fingerprint: OnceLock<Fingerprint>,
    /// Locked while the payload is decoded. The value is true once the payload is known to be
    /// damaged.
    pub decoding: Mutex<bool>,
}

#[derive(Default)]
pub struct Registry(RwLock<Table>);

#[derive(Default)]
struct Table {
    /// Each image that a folder shows or the kernel still knows, with the kernel's count of lookups
    /// of its top directory. The kernel keeps a directory while anything below it is in use, so
    /// this one count covers the whole image.
    by_id: HashMap<u32, (Arc<Image>, u64)>,
    /// The id of each folder's image, and the latest edition of the package that is known to have
    /// that image's payload.
    by_folder: HashMap<Ino, (u32, u64)>,
    last_id: u32,
}

impl Registry {
    pub fn get(&self, id: u32) -> Result<Arc<Image>> {
        let contents = self.0.read();
        let (image, _) = contents.by_id.get(&id).ok_or(Errno::STALE)?;
        Ok(Arc::clone(image))
    }

    /// The image that a folder shows, and the latest edition that is known to have its payload.
    pub fn shown(&self, folder: Ino) -> Option<(Arc<Image>, u64)> {
        self.0.read().shown(folder)
    }

    /// Records which image a folder shows at `edition`, and returns that image. It is the image
    /// with the id `kept` if there is one, and otherwise a new one from `new`. If another thread
    /// has already recorded this edition or a later one, that thread's image stays.
    pub fn show(
        &self,
        folder: Ino,
        edition: u64,
        kept: Option<u32>,
        new: impl FnOnce(u32) -> Image,
    ) -> Arc<Image> {
        let contents = &mut *self.0.write();
        if let Some((image, known)) = contents.shown(folder)
            && known >= edition
        {
            return image;
        }
        let kept = kept.and_then(|id| contents.by_id.get(&id));
        let image = kept.map(|(image, _)| Arc::clone(image)).unwrap_or_else(|| {
            contents.last_id += 1;
            let image = Arc::new(new(contents.last_id));
            contents.by_id.insert(image.id, (Arc::clone(&image), 0));
            image
        });
        if let Some((old, _)) = contents.by_folder.insert(folder, (image.id, edition)) {
            contents.release(old, 0);
        }
        image
    }

    /// Forgets a folder whose package is gone for good.
    pub fn remove(&self, folder: Ino) {
        let mut contents = self.0.write();
        if let Some((id, _)) = contents.by_folder.remove(&folder) {
            contents.release(id, 0);
        }
    }

    pub fn count_lookup(&self, id: u32) {
        if let Some((_, lookups)) = self.0.write().by_id.get_mut(&id) {
            *lookups += 1;
        }
    }

    pub fn forget(&self, id: u32, count: u64) {
        self.0.write().release(id, count);
    }
}

impl Table {
    fn shown(&self, folder: Ino) -> Option<(Arc<Image>, u64)> {
        let (id, edition) = self.by_folder.get(&folder)?;
        Some((Arc::clone(&self.by_id.get(id)?.0), *edition))
    }

    /// Takes `count` off an image's lookups, and drops the image once neither the kernel nor a
    /// folder refers to it.
    fn release(&mut self, id: u32, count: u64) {
        let Some((image, lookups)) = self.by_id.get_mut(&id) else {
            return;
        };
        *lookups = lookups.saturating_sub(count);
        let shown = self.by_folder.get(&image.folder);
        if *lookups == 0 && shown.is_none_or(|&(shown, _)| shown != id) {
            self.by_id.remove(&id);
        }
    }
}
