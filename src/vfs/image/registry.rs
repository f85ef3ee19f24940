//! Which image each folder shows. An image always stands for the same payload. A rebuilt package
//! gets a new image with inodes of its own, so nobody reads a mix of two payloads.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::error::{Errno, Result};
use crate::format::payload::{Fingerprint, Properties};
use crate::vfs::inode::Ino;

pub type ImageId = u32;

pub struct Image {
    pub id: ImageId,
    pub folder: Ino,
    pub path: PathBuf,
    /// The mode, owner and mtime of the top directory, which is shown before the payload is read.
    pub properties: Properties,
    /// Set when the payload is first listed.
    pub fingerprint: OnceLock<Fingerprint>,
    /// Locked while the payload is decoded, so that one thread decodes it at a time.
    pub decoding: Mutex<Decoding>,
}

/// What decoding a payload has shown so far.
#[derive(Default)]
pub struct Decoding {
    pub has_found_damage: bool,
}

/// The image that a folder shows.
#[derive(Clone)]
pub struct Shown {
    pub image: Arc<Image>,
    /// The latest edition of the package that is known to have the image's payload.
    pub edition: u64,
}

#[derive(Default)]
pub struct Registry {
    table: RwLock<Table>,
}

#[derive(Default)]
struct Table {
    /// Each image that a folder shows or the kernel still knows.
    by_id: HashMap<ImageId, Registered>,
    by_folder: HashMap<Ino, Shown>,
    last_id: ImageId,
}

struct Registered {
    image: Arc<Image>,
    /// The kernel's count of lookups of the top directory. The kernel keeps a directory while
    /// anything below it is in use, so this one count covers the whole image.
    lookups: u64,
}

impl Registry {
    pub fn get(&self, id: ImageId) -> Result<Arc<Image>> {
        Ok(self.table.read().get(id).ok_or(Errno::STALE)?)
    }

    pub fn shown(&self, folder: Ino) -> Option<Shown> {
        self.table.read().by_folder.get(&folder).cloned()
    }

    /// Records which image a folder shows at `edition`, and returns that image: the one with the id
    /// `kept` if there is one, and otherwise a new one from `make`. If another thread has already
    /// recorded this edition or a later one, that thread's image stays.
    pub fn show(
        &self,
        folder: Ino,
        edition: u64,
        kept: Option<ImageId>,
        make: impl FnOnce(ImageId) -> Image,
    ) -> Arc<Image> {
        let mut table = self.table.write();
        if let Some(shown) = table.by_folder.get(&folder)
            && shown.edition >= edition
        {
            return Arc::clone(&shown.image);
        }
        let kept = kept.and_then(|id| table.get(id));
        let image = kept.unwrap_or_else(|| table.add(make));
        let shown = Shown {
            image: Arc::clone(&image),
            edition,
        };
        if let Some(earlier) = table.by_folder.insert(folder, shown) {
            table.drop_if_unused(earlier.image.id);
        }
        image
    }

    /// Forgets a folder whose package is gone for good.
    pub fn remove(&self, folder: Ino) {
        let mut table = self.table.write();
        if let Some(shown) = table.by_folder.remove(&folder) {
            table.drop_if_unused(shown.image.id);
        }
    }

    pub fn count_lookup(&self, id: ImageId) {
        if let Some(registered) = self.table.write().by_id.get_mut(&id) {
            registered.lookups += 1;
        }
    }

    /// Takes `count` off the image's lookups.
    pub fn forget(&self, id: ImageId, count: u64) {
        let mut table = self.table.write();
        if let Some(registered) = table.by_id.get_mut(&id) {
            registered.lookups = registered.lookups.saturating_sub(count);
        }
        table.drop_if_unused(id);
    }
}

impl Table {
    fn get(&self, id: ImageId) -> Option<Arc<Image>> {
        Some(Arc::clone(&self.by_id.get(&id)?.image))
    }

    fn add(&mut self, make: impl FnOnce(ImageId) -> Image) -> Arc<Image> {
        self.last_id += 1;
        let image = Arc::new(make(self.last_id));
        let registered = Registered {
            image: Arc::clone(&image),
            lookups: 0,
        };
        self.by_id.insert(image.id, registered);
        image
    }

    /// Drops an image if neither the kernel nor its folder refers to it.
    fn drop_if_unused(&mut self, id: ImageId) {
        let Some(Registered { image, lookups }) = self.by_id.get(&id) else {
            return;
        };
        let shown = self.by_folder.get(&image.folder);
        if *lookups == 0 && shown.is_none_or(|shown| shown.image.id != id) {
            self.by_id.remove(&id);
        }
    }
}
