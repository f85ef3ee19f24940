//! Hidden directories below SOURCE hold snapshots, backups and half-done transfers. A file in one
//! is a part of the binhost only if an index above that directory lists it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::listing::Listing;
use crate::store::disk::file::Stamp;
use crate::store::index;

/// What a scan takes from hidden directories.
pub struct Hidden {
    /// SOURCE's directory, which may itself be hidden. `None` if the scan takes everything.
    root: Option<PathBuf>,
    /// For each directory above a hidden one that a scan has met, its index if it has one.
    indexes: Mutex<HashMap<PathBuf, Option<KnownIndex>>>,
}

/// What one version of an index lists in hidden directories.
#[derive(Default)]
struct KnownIndex {
    stamp: Option<Stamp>,
    listing: Listing,
}

impl Hidden {
    pub fn everything() -> Self {
        Self {
            root: None,
            indexes: Mutex::default(),
        }
    }

    pub fn only_listed(root: &Path) -> Self {
        Self {
            root: Some(root.to_owned()),
            indexes: Mutex::default(),
        }
    }

    /// Whether a scan takes `path`, which is the directory `dir` or a file in it.
    pub(super) fn admits(&self, dir: &Path, path: &Path) -> bool {
        let Some(root) = &self.root else {
            return true;
        };
        let Some(top) = topmost_hidden(root, dir) else {
            return true;
        };
        let mut indexes = self.indexes.lock();
        top.ancestors().skip(1).any(|above| {
            let read = || index_stamp(above).map(|_| KnownIndex::read(root, above));
            let index = indexes.entry(above.to_owned()).or_insert_with(read);
            (index.as_ref()).is_some_and(|index| index.listing.leads_to(path))
        })
    }

    /// Makes `refresh` look at the index in `dir` from now on, if a scan has missed it there.
    pub(super) fn expect_index(&mut self, dir: &Path) {
        if let Some(index) = self.indexes.get_mut().get_mut(dir) {
            index.get_or_insert_default();
        }
    }

    /// Makes the next scan look for an index again wherever there was none.
    pub(super) fn forget_absences(&mut self) {
        self.indexes.get_mut().retain(|_, index| index.is_some());
    }

    /// Reads again each index that has changed, and returns the hidden directories in which it has
    /// gained or lost files. It goes by stamps, because no event tells of a symlink's target.
    pub(super) fn refresh(&mut self) -> Vec<PathBuf> {
        let Some(root) = &self.root else {
            return Vec::new();
        };
        let mut changed = Vec::new();
        for (dir, index) in self.indexes.get_mut() {
            if let Some(known) = index
                && known.stamp != index_stamp(dir)
            {
                let new = KnownIndex::read(root, dir);
                let files = known.listing.files.symmetric_difference(&new.listing.files);
                let tops = files.filter_map(|file| topmost_hidden(root, file.parent()?));
                changed.extend(tops.map(Path::to_owned));
                *known = new;
            }
        }
        changed
    }
}

impl KnownIndex {
    fn read(root: &Path, dir: &Path) -> Self {
        let is_in_hidden = |file: &Path| {
            let parent = file.parent();
            parent.is_some_and(|parent| topmost_hidden(root, parent).is_some())
        };
        Self {
            // The stamp comes first, so that a change during the read is noticed later.
            stamp: index_stamp(dir),
            listing: Listing::read(dir, is_in_hidden).unwrap_or_default(),
        }
    }
}

fn index_stamp(dir: &Path) -> Option<Stamp> {
    let followed = rustix::fs::stat(dir.join(index::PLAIN));
    followed.ok().map(Stamp::from)
}

pub fn is_hidden(dir: &Path) -> bool {
    let name = dir.file_name().map(OsStr::as_bytes);
    name.is_some_and(|name| name.starts_with(b"."))
}

/// The first hidden directory on the way from `root` down to `dir`.
pub fn topmost_hidden<'a>(root: &Path, dir: &'a Path) -> Option<&'a Path> {
    let depth = dir.strip_prefix(root).ok()?.components().count();
    let below_root = dir.ancestors().take(depth);
    below_root.filter(|dir| is_hidden(dir)).last()
}
