//! The tree above the entries: which folders there are, and the directories that lead to them.
//! Nothing in it can be made, changed or removed through the mount.

mod directories;
mod packages;

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use self::directories::{Directories, Directory};
use self::packages::Packages;
use super::entries::{Folder, Shared};
use super::inode::{Attributes, FileKind, Ino, Sink};
use super::stale::Announcer;
use crate::error::{Errno, Result};
use crate::store::disk::access::{Access, Caller};
use crate::store::source::names::Layout;
use crate::store::{Scan, Source, Stamp};

/// How long a folder is kept after its package has gone, in case the package is written again.
const ABSENCE: Duration = Duration::from_secs(60);
/// How many children are copied out of a directory at a time.
const BATCH: usize = 32;

/// Neither lock is held while a folder's lock is taken.
pub struct Tree {
    source: Source,
    layout: Layout,
    packages: RwLock<Packages>,
    directories: RwLock<Directories>,
    announcer: Announcer,
}

impl Tree {
    pub fn new(
        source: Source,
        layout: Layout,
        scan: Scan,
        shared: Arc<Shared>,
        announcer: Announcer,
    ) -> Self {
        let packages = Packages::new(shared, scan.packages);
        let (directories, _) = Directories::none().arrange(&source, layout, packages.present());
        Self {
            source,
            layout,
            packages: RwLock::new(packages),
            directories: RwLock::new(directories),
            announcer,
        }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// The folder that an inode is, or is in.
    pub fn folder(&self, ino: Ino) -> Result<Arc<Folder>> {
        let absent = if ino.is_above_folders() {
            Errno::PERM
        } else {
            Errno::NOENT
        };
        Ok(self.packages.read().folder(ino).ok_or(absent)?)
    }

    pub fn folders(&self) -> Vec<Arc<Folder>> {
        self.packages.read().folders()
    }

    /// Up to `count` of the folders that a walk of the mount comes to after this one, or before
    /// it, nearest first.
    pub fn neighbours(&self, folder: Ino, is_backwards: bool, count: usize) -> Vec<Ino> {
        let packages = self.packages.read();
        match self.layout {
            Layout::Flat => packages.neighbours_by_id(folder, is_backwards, count),
            Layout::Tree => packages.neighbours_by_path(folder, is_backwards, count),
        }
    }

    /// The file or directory in SOURCE that backs an inode.
    pub fn real_path(&self, ino: Ino) -> Result<PathBuf> {
        if ino.is_above_folders() {
            self.with_directory(ino, |dir| dir.path.clone())
        } else {
            Ok(self.folder(ino)?.path().to_owned())
        }
    }

    /// Follows a path down from a directory, and stops at the first folder on the way.
    pub fn descend(&self, mut ino: Ino, path: &Path) -> Result<Ino> {
        let mut names = path.iter();
        while let Some(name) = names.next().filter(|_| ino.is_above_folders()) {
            let child = self.with_directory(ino, |dir| dir.child(name.as_bytes()))?;
            ino = child.ok_or(Errno::NOENT)?;
        }
        Ok(ino)
    }

    /// What a listing shows as `..`.
    pub fn parent(&self, ino: Ino) -> Ino {
        self.with_directory(ino, |dir| dir.parent)
            .unwrap_or(Ino::ROOT)
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        if !ino.is_above_folders() {
            return self.folder(ino)?.attributes(ino.slot());
        }
        let (path, mtime) = self.with_directory(ino, |dir| (dir.path.clone(), dir.mtime))?;
        // The root must outlive SOURCE, or it could not even be unmounted.
        let (mode, uid, gid) = match Stamp::of(&path) {
            Ok(real) => (real.mode & 0o777, real.uid, real.gid),
            Err(_) => (0o555, 0, 0),
        };
        Ok(Attributes {
            ino,
            kind: FileKind::Directory,
            len: 0,
            holes: 0,
            // This tells `find` that the number of subdirectories is unknown.
            links: 1,
            mode,
            uid,
            gid,
            atime: mtime,
            mtime,
        })
    }

    pub fn lookup(&self, caller: &Caller, directory: Ino, name: &[u8]) -> Result<Attributes> {
        let child = self.with_directory(directory, |dir| dir.child(name))?;
        let child = child.ok_or(Errno::NOENT)?;
        if caller.is_foreign() {
            caller.check(&self.real_path(child)?, Access::EXISTS)?;
        }
        self.attributes(child).inspect(|_| self.count_lookup(child))
    }

    /// Each child that `sink` takes counts as looked up. A child that exists throughout the listing
    /// is listed exactly once.
    pub fn list(&self, caller: &Caller, ino: Ino, offset: u64, mut sink: impl Sink) -> Result<()> {
        let may_see = |child| {
            self.real_path(child)
                .is_ok_and(|path| caller.may_list(self.source.dir(), &path))
        };
        let mut after = Ino(offset);
        loop {
            let batch: Vec<_> = self.with_directory(ino, |dir| {
                dir.children_after(after)
                    .iter()
                    .take(BATCH)
                    .cloned()
                    .collect()
            })?;
            let Some(&(last, _)) = batch.last() else {
                return Ok(());
            };
            for (child, name) in batch {
                if caller.is_foreign() && !may_see(child) {
                    continue;
                }
                let Ok(attributes) = self.attributes(child) else {
                    continue;
                };
                if !sink(&name, &attributes, child.0) {
                    return Ok(());
                }
                self.count_lookup(child);
            }
            after = last;
        }
    }

    /// Takes in new scans, each of one path and all below it. Only one thread may call this.
    /// `dropped` is told of each folder that is gone for good.
    pub fn update(&self, changes: Vec<(PathBuf, Scan)>, dropped: impl Fn(Ino)) {
        let mut added = Vec::new();
        let mut removed = Vec::new();
        for (path, scan) in changes {
            let known = self.packages.read().folders_at(&path);
            let mut known: HashMap<_, _> = known
                .iter()
                .map(|folder| (folder.path().as_os_str(), folder))
                .collect();
            for (path, stamp) in scan.packages {
                match known.remove(path.as_os_str()) {
                    Some(folder) => folder.notice(Some(stamp)),
                    None => added.push((path, stamp)),
                }
            }
            let is_unread =
                |folder: &Folder| scan.unread.iter().any(|dir| folder.path().starts_with(dir));
            removed.extend(
                known
                    .into_values()
                    .filter(|folder| !is_unread(folder))
                    .cloned(),
            );
        }
        if added.is_empty() && removed.is_empty() {
            return;
        }

        for folder in self.drop_absent(ABSENCE) {
            folder.report_scratch_files("its package is gone");
            dropped(folder.ino());
        }
        let mut packages = self.packages.write();
        removed.iter().for_each(|folder| packages.remove(folder));
        let added: Vec<_> = added
            .into_iter()
            .map(|(path, stamp)| packages.add(path, stamp))
            .collect();
        drop(packages);
        for folder in removed.iter().chain(&added) {
            folder.notice(None);
        }
        let packages = self.packages.read();
        let (directories, stale) =
            self.directories
                .read()
                .arrange(&self.source, self.layout, packages.present());
        *self.directories.write() = directories;
        stale
            .into_iter()
            .for_each(|stale| self.announcer.announce(stale));
    }

    /// Drops and returns the folders that have been absent for `time` and that nobody uses.
    pub fn drop_absent(&self, time: Duration) -> Vec<Arc<Folder>> {
        self.packages.write().drop_absent(time)
    }

    /// Counts the kernel's reference to a folder. The directories above folders need no count.
    fn count_lookup(&self, ino: Ino) {
        if let Ok(folder) = self.folder(ino) {
            folder.count_lookup();
        }
    }

    fn with_directory<T>(&self, ino: Ino, look: impl FnOnce(&Directory) -> T) -> Result<T> {
        Ok(look(self.directories.read().get(ino).ok_or(Errno::NOENT)?))
    }
}
