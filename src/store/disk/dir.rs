//! An open directory. Working through it means that nobody can redirect a write by putting a
//! symlink in the path halfway through a save.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::fchown;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};

use super::file::{Stamp, open_at};
use super::nfs;
use crate::error::{At, Errno, Result};

pub struct Dir {
    fd: OwnedFd,
    path: PathBuf,
}

impl Dir {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_unnamed(path).at(path)
    }

    fn open_unnamed(path: &Path) -> Result<Self, Errno> {
        let fd = open_at(
            fs::CWD,
            path,
            OFlags::RDONLY | OFlags::DIRECTORY,
            Mode::empty(),
        )?;
        Ok(Self {
            fd,
            path: path.to_owned(),
        })
    }

    /// The directory that holds `file`, and the file's name in it.
    pub fn holding(file: &Path) -> Result<(Self, &OsStr)> {
        let (dir, name) = file
            .parent()
            .zip(file.file_name())
            .ok_or(Errno::ISDIR)
            .at(file)?;
        Ok((Self::open_unnamed(dir).at(file)?, name))
    }

    /// Opens the directory of `file`, and first makes it and its parents durably if they are
    /// missing. Each gets the mode, and if possible the owner, of the matching parent of `model`.
    pub fn make_holding(file: &Path, model: &Path) -> Result<Self> {
        let (path, model) = file
            .parent()
            .zip(model.parent())
            .ok_or(Errno::NOENT)
            .at(file)?;
        match Self::open(path) {
            Err(error) if error.errno() == Errno::NOENT => {}
            opened => return opened,
        }
        let (parent, like) = (
            Self::make_holding(path, model)?,
            Stamp::of(model).at(model)?,
        );
        let mode = Mode::from_raw_mode(like.mode);
        match fs::mkdirat(&parent, path.file_name().unwrap_or_default(), mode) {
            Err(Errno::EXIST) => {}
            made => {
                made.at(path)?;
                let dir = Self::open(path)?;
                fchown(&dir, None, Some(like.gid)).ok();
                fchown(&dir, Some(like.uid), None).ok();
                fs::fchmod(&dir, mode).at(path)?;
            }
        }
        parent.sync()?;
        Self::open(path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: &OsStr) -> PathBuf {
        // `Path::join` would double the capacity, and a scan keeps many of these.
        let mut path = PathBuf::with_capacity(self.path.as_os_str().len() + 1 + name.len());
        path.extend([self.path.as_os_str(), name]);
        path
    }

    pub fn stamp(&self, name: &OsStr) -> Result<Stamp, Errno> {
        nfs::refresh(self, name.as_ref());
        fs::statat(self, name, AtFlags::SYMLINK_NOFOLLOW).map(Stamp::from)
    }

    pub fn open_file(&self, name: &OsStr, flags: OFlags) -> Result<File, Errno> {
        nfs::refresh(self, name.as_ref());
        open_at(self, name.as_ref(), flags, Mode::empty()).map(File::from)
    }

    /// Makes a new, private file.
    pub fn create(&self, name: &OsStr) -> Result<File, Errno> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        open_at(self, name.as_ref(), flags, Mode::RUSR | Mode::WUSR).map(File::from)
    }

    /// Succeeds if the file is gone afterwards.
    pub fn remove(&self, name: &OsStr) -> Result<()> {
        match fs::unlinkat(self, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => result.at(&self.join(name)),
        }
    }

    pub fn rename(&self, from: &OsStr, to: &OsStr) -> Result<(), Errno> {
        fs::renameat(self, from, self, to)
    }

    /// Fails with EEXIST rather than replace a file. `from` may stay, as a second link.
    pub fn rename_to_free(&self, from: &OsStr, to: &OsStr) -> Result<(), Errno> {
        match fs::renameat_with(self, from, self, to, RenameFlags::NOREPLACE) {
            // NFS, for one, has no such rename.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                fs::linkat(self, from, self, to, AtFlags::empty())
            }
            renamed => renamed,
        }
    }

    pub fn exchange(&self, one: &OsStr, other: &OsStr) -> Result<(), Errno> {
        fs::renameat_with(self, one, self, other, RenameFlags::EXCHANGE)
    }

    pub fn sync(&self) -> Result<()> {
        match fs::fsync(self) {
            // The filesystem has no such call, so there is nothing more that could be done.
            Err(Errno::INVAL) => Ok(()),
            result => result.at(&self.path),
        }
    }
}

/// Takes back [`Dir::make_holding`]: removes the empty directories above `file` that are not above
/// `model` too.
pub fn remove_empty_parents(file: &Path, model: &Path) {
    let parents = file.ancestors().skip(1);
    for dir in parents.take_while(|dir| !model.starts_with(dir)) {
        if let Ok((parent, name)) = Dir::holding(dir) {
            fs::unlinkat(parent, name, AtFlags::REMOVEDIR).ok();
        }
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
