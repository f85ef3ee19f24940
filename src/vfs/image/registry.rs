//! Which image each folder shows. An image is one payload for ever: a rebuild gets a new one with
//! inodes of its own, so nobody reads a mix of two.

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
    /// Of its top directory, which is shown before the payload is read.
    pub properties: Properties,
    /// Set by the first listing.
    pub fingerprint: OnceLock<Fingerprint>,
    /// Held while the payload is decoded. True once it is known to be damaged.
    pub decoding: Mutex<bool>,
}

#[derive(Default)]
pub struct Registry(RwLock<Contents>);

#[derive(Default)]
struct Contents {
    /// The images that a folder shows or the kernel knows, and its references to each one's top
    /// directory. It keeps that for as long as anything below it is in use.
    by_id: HashMap<u32, (Arc<Image>, u64)>,
    /// Each folder's image, and the edition of the package that was last found to have it.
    by_folder: HashMap<Ino, (u32, u64)>,
    last_id: u32,
}

impl Registry {
    pub fn get(&self, id: u32) -> Result<Arc<Image>> {
        let contents = self.0.read();
        let (image, _) = contents.by_id.get(&id).ok_or(Errno::STALE)?;
        Ok(Arc::clone(image))
    }

    /// A folder's image and edition.
    pub fn shown(&self, folder: Ino) -> Option<(Arc<Image>, u64)> {
        self.0.read().shown(folder)
    }

    /// Makes an image, or else a new one, the folder's from `edition` on. Returns the folder's
    /// image, which is another if somebody else has come first.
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

    /// For a folder that is gone for good.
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

impl Contents {
    fn shown(&self, folder: Ino) -> Option<(Arc<Image>, u64)> {
        let (id, edition) = self.by_folder.get(&folder)?;
        Some((Arc::clone(&self.by_id.get(id)?.0), *edition))
    }

    /// Drops references, and then the image if nobody can ask about it any more.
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
