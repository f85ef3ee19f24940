//! The folders of SOURCE's packages, by path and by id.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::store::Stamp;
use crate::vfs::entries::{Folder, Shared};
use crate::vfs::inode::Ino;

pub struct Packages {
    shared: Arc<Shared>,
    by_path: BTreeMap<Arc<OsStr>, Arc<Folder>>,
    /// The folders of removed packages, and since when. A package that is deleted and written
    /// again gets its folder back, with the swap file of whoever is editing in it.
    absent: HashMap<Arc<OsStr>, (Arc<Folder>, Instant)>,
    /// The folders of both `by_path` and `absent`.
    by_id: HashMap<u32, Arc<Folder>>,
    last_id: u32,
}

impl Packages {
    pub fn new(shared: Arc<Shared>, mut found: Vec<(PathBuf, Stamp)>) -> Self {
        // Folders are listed by id. With ids in the order of the file names, a program that sorts
        // the listing still visits neighbours, and can be read ahead of.
        found.sort_by_cached_key(|(path, _)| path.file_name().map(OsString::from));
        let mut packages = Self {
            shared,
            by_path: BTreeMap::new(),
            absent: HashMap::new(),
            by_id: HashMap::with_capacity(found.len()),
            last_id: 0,
        };
        for (path, stamp) in found {
            packages.add(path, stamp);
        }
        packages
    }

    /// The folders of the packages that are there now.
    pub fn present(&self) -> impl Iterator<Item = &Folder> + Clone {
        self.by_path.values().map(|folder| &**folder)
    }

    pub fn folder(&self, ino: Ino) -> Option<Arc<Folder>> {
        self.by_id.get(&ino.folder()).cloned()
    }

    pub fn folders(&self) -> Vec<Arc<Folder>> {
        self.by_id.values().cloned().collect()
    }

    /// The folders of the packages at or below a path, in order of path.
    pub fn folders_at(&self, path: &Path) -> Vec<Arc<Folder>> {
        let prefix: OsString = path.join("").into();
        let below = self
            .by_path
            .range::<OsStr, _>((Bound::Included(&*prefix), Bound::Unbounded));
        let below = below
            .take_while(|(path, _)| path.as_bytes().starts_with(prefix.as_bytes()))
            .map(|(_, folder)| folder);
        self.by_path
            .get(path.as_os_str())
            .into_iter()
            .chain(below)
            .cloned()
            .collect()
    }

    pub fn neighbours_by_id(&self, folder: Ino, is_backwards: bool, count: usize) -> Vec<Ino> {
        let step = if is_backwards { -1 } else { 1 };
        let ids = (1..=count as i32).filter_map(|n| folder.folder().checked_add_signed(step * n));
        ids.filter_map(|id| Some(self.by_id.get(&id)?.ino()))
            .collect()
    }

    pub fn neighbours_by_path(&self, folder: Ino, is_backwards: bool, count: usize) -> Vec<Ino> {
        let Some(folder) = self.folder(folder) else {
            return Vec::new();
        };
        let own = Bound::Excluded(folder.path().as_os_str());
        let ino = |(_, folder): (_, &Arc<Folder>)| folder.ino();
        if is_backwards {
            let before = self.by_path.range::<OsStr, _>((Bound::Unbounded, own));
            before.rev().take(count).map(ino).collect()
        } else {
            let after = self.by_path.range::<OsStr, _>((own, Bound::Unbounded));
            after.take(count).map(ino).collect()
        }
    }

    pub fn add(&mut self, path: PathBuf, stamp: Stamp) -> Arc<Folder> {
        let path: Arc<OsStr> = path.into_os_string().into();
        let folder = self
            .absent
            .remove(&path)
            .map(|(folder, _)| folder)
            .unwrap_or_else(|| {
                self.last_id += 1;
                let path = Arc::clone(&path);
                let shared = Arc::clone(&self.shared);
                Arc::new(Folder::new(self.last_id, path, stamp, shared))
            });
        self.by_id
            .insert(folder.ino().folder(), Arc::clone(&folder));
        self.by_path.insert(path, Arc::clone(&folder));
        folder
    }

    pub fn remove(&mut self, folder: &Folder) {
        if let Some((path, folder)) = self.by_path.remove_entry(folder.path().as_os_str()) {
            self.absent.insert(path, (folder, Instant::now()));
        }
    }

    /// Drops and returns the folders that have been absent for `time` and that nobody uses.
    pub fn drop_absent(&mut self, time: Duration) -> Vec<Arc<Folder>> {
        let dropped = self.absent.extract_if(|_, (folder, since)| {
            since.elapsed() >= time && !folder.is_known_to_kernel()
        });
        dropped
            .filter_map(|(_, (folder, _))| self.by_id.remove(&folder.ino().folder()))
            .collect()
    }
}
