//! What `stat` shows, and who may do what.
//!
//! Rights come from the package file alone. chmod, chown and utimes change what is shown, since
//! editors expect them to succeed, but they are not stored and grant nothing.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use super::folder::{Folder, State};
use super::node::{Node, Role};
use super::{Access, Caller, Ino, Vfs};
use crate::error::{Errno, Result};
use crate::format::Package;
use crate::store::{Stamp, retry_if_stale};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Directory,
    File,
    Symlink,
}

#[derive(Clone, Debug)]
pub struct Attributes {
    pub ino: Ino,
    pub kind: Kind,
    pub len: u64,
    pub links: u32,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: SystemTime,
    pub mtime: SystemTime,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Overrides {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
}

impl Attributes {
    fn with(self, overrides: Option<&Overrides>) -> Self {
        let Some(set) = overrides else { return self };
        Self {
            mode: set.mode.unwrap_or(self.mode),
            uid: set.uid.unwrap_or(self.uid),
            gid: set.gid.unwrap_or(self.gid),
            atime: set.atime.unwrap_or(self.atime),
            mtime: set.mtime.unwrap_or(self.mtime),
            ..self
        }
    }
}

impl Folder {
    pub(super) fn attributes(&self, state: &State) -> Attributes {
        self.plain_attributes(state.stamp)
            .with(state.overrides.as_deref())
    }

    pub(super) fn attributes_of(&self, state: &mut State, slot: u32) -> Result<Attributes> {
        let (stamp, is_read_only) = (state.stamp, state.is_read_only);
        let node = state.nodes.get(slot)?;
        let attributes = self
            .plain_attributes_of(node, stamp, is_read_only)
            .with(node.overrides.as_deref());
        let uid = node
            .creator
            .filter(|_| node.is_scratch())
            .unwrap_or(attributes.uid);
        Ok(Attributes { uid, ..attributes })
    }

    fn plain_attributes(&self, stamp: Stamp) -> Attributes {
        // Whoever may read the package may enter its folder.
        let mode = stamp.mode & 0o666 | (stamp.mode & 0o444) >> 2;
        let mtime = stamp.mtime();
        Attributes {
            ino: self.ino(),
            kind: Kind::Directory,
            len: 0,
            links: 2,
            mode,
            uid: stamp.uid,
            gid: stamp.gid,
            atime: mtime,
            mtime,
        }
    }

    fn plain_attributes_of(&self, node: &Node, stamp: Stamp, is_read_only: bool) -> Attributes {
        Attributes {
            ino: self.ino_of(node.slot),
            kind: if node.role == Role::Symlink {
                Kind::Symlink
            } else {
                Kind::File
            },
            len: node.len,
            links: node.has_name().into(),
            mode: stamp.mode & if is_read_only { 0o444 } else { 0o666 },
            uid: stamp.uid,
            gid: stamp.gid,
            atime: node.mtime,
            mtime: node.mtime,
        }
    }
}

impl Vfs {
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        if ino.is_above_folders() {
            return self.directory_attributes(ino);
        }
        let folder = self.folder(ino)?;
        let mut state = folder.state.lock();
        if ino == folder.ino() {
            Ok(folder.attributes(&state))
        } else {
            folder.attributes_of(&mut state, ino.slot())
        }
    }

    fn directory_attributes(&self, ino: Ino) -> Result<Attributes> {
        let (path, mtime) = self.with_directory(ino, |dir| (dir.path.clone(), dir.mtime))?;
        // The root must outlive SOURCE, or it could not even be unmounted.
        let (mode, uid, gid) = match Stamp::of(&path) {
            Ok(real) => (real.mode & 0o777, real.uid, real.gid),
            Err(_) => (0o555, 0, 0),
        };
        Ok(Attributes {
            ino,
            kind: Kind::Directory,
            len: 0,
            // This tells `find` that the number of subdirectories is unknown.
            links: 1,
            mode,
            uid,
            gid,
            atime: mtime,
            mtime,
        })
    }

    pub fn set_attributes(&self, caller: &Caller, ino: Ino, new: Overrides) -> Result<()> {
        let folder = self.folder(ino)?;
        caller.check(folder.path(), Access::WRITE_OK)?;
        let state = &mut *folder.state.lock();
        let (plain, overrides) = if ino == folder.ino() {
            (folder.plain_attributes(state.stamp), &mut state.overrides)
        } else {
            let node = state.nodes.get(ino.slot())?;
            let plain = folder.plain_attributes_of(node, state.stamp, state.is_read_only);
            (plain, &mut node.overrides)
        };
        // sed sets what a file has anyway. That is not kept, so the file still follows its package.
        let old = overrides.as_deref().copied().unwrap_or_default();
        let mode = new.mode.map(|mode| mode & 0o7777);
        let merged = Overrides {
            mode: mode.or(old.mode).filter(|&mode| mode != plain.mode),
            uid: new.uid.or(old.uid).filter(|&uid| uid != plain.uid),
            gid: new.gid.or(old.gid).filter(|&gid| gid != plain.gid),
            atime: new.atime.or(old.atime),
            mtime: new.mtime.or(old.mtime),
        };
        *overrides = (merged != Overrides::default()).then(|| Box::new(merged));
        Ok(())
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
            match (ino.is_above_folders(), wanted.contains(Access::WRITE_OK)) {
                (true, true) => Err(Errno::ACCESS.into()),
                (true, false) => caller.check(&self.real_path(ino)?, wanted).map(drop),
                (false, true) => self.check_writable(caller, &*self.folder(ino)?).map(drop),
                (false, false) => caller
                    .check(self.folder(ino)?.path(), Access::READ_OK)
                    .map(drop),
            }
        };
        check().map_err(|error| error.errno())
    }

    /// Runs `look`, which brings the folder up to date, if the caller may read what it then shows.
    pub(super) fn as_reader<T>(
        &self,
        caller: &Caller,
        folder: &Folder,
        state: &mut State,
        mut look: impl FnMut(&mut State) -> Result<T>,
    ) -> Result<T> {
        retry_if_stale(|| {
            let permit = caller.check(folder.path(), Access::READ_OK)?;
            let seen = look(state)?;
            permit.covers(&state.stamp).map(|()| seen)
        })
    }

    /// Refuses at once a change that could not be saved. This may run gpg, so no lock is held.
    pub(super) fn check_writable(&self, caller: &Caller, folder: &Folder) -> Result<Arc<Package>> {
        retry_if_stale(|| {
            let opened = self.open_package(folder, &mut folder.state.lock())?;
            self.store
                .check_writable(&opened, Some(caller))
                .map(|()| opened.package)
        })
    }

    /// The file or directory of SOURCE behind an inode.
    pub(super) fn real_path(&self, ino: Ino) -> Result<PathBuf> {
        if ino.is_above_folders() {
            self.with_directory(ino, |dir| dir.path.clone())
        } else {
            Ok(self.folder(ino)?.path().to_owned())
        }
    }
}
