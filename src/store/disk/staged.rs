//! Atomic replacement: the next version of a file is written beside it, synced, and renamed
//! into place. Dropping it at any earlier point leaves no trace.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::fchown;
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, Mode, OFlags, XattrFlags};

use super::acl;
use super::dir::Dir;
use super::file::{OpenFile, Stamp, changed_meanwhile};
use super::leftover::LeftoverKind;
use super::lock::Lock;
use crate::error::{At, Errno, Result};

/// The kernel's limit on a list of attribute names, and on a value.
const XATTR_MAX: usize = 64 << 10;

/// How many replaced files may wait to be freed, each with a descriptor.
const MAX_DISCARDED: usize = 4;

pub struct Staged<'a> {
    lock: &'a Lock<'a>,
    dir: &'a Dir,
    target: &'a OsStr,
    name: OsString,
    pub file: File,
}

impl<'a> Staged<'a> {
    /// Needs the target's lock, because recovery removes a staged file whose lock nobody holds.
    pub fn create(lock: &'a Lock<'_>, target: &'a OsStr) -> Result<Self> {
        let (dir, name) = (lock.dir(), LeftoverKind::new_staged().name_beside(target));
        let file = dir.create(&name).at(&dir.join(&name))?;
        Ok(Self {
            lock,
            dir,
            target,
            name,
            file,
        })
    }

    pub fn take_owner(&self, old: &Stamp) -> Result<()> {
        let new = Stamp::of_open(&self.file)?;
        if new.gid != old.gid {
            fchown(&self.file, None, Some(old.gid))?;
        }
        if new.uid != old.uid {
            fchown(&self.file, Some(old.uid), None)?;
        }
        Ok(())
    }

    /// Has the disk start on what has been written, so that the sync in `finish` waits less.
    #[allow(unsafe_code)]
    pub fn start_writeback(&self) {
        // SAFETY: the call takes only integers, and the descriptor is open.
        unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    }

    /// Takes the old file's extended attributes and mode, and syncs.
    pub fn finish(&self, old: &OpenFile) -> Result<()> {
        let names = xattr_names(&old.file)?;
        // A default ACL on the directory must not give the new file one that the old lacked.
        if !names.iter().any(|name| name == acl::ATTRIBUTE.as_bytes()) {
            fs::fremovexattr(&self.file, acl::ATTRIBUTE).ok();
        }
        for name in &names {
            let value = xattr(&old.file, name)?;
            // Setting a security label can be forbidden even where it changes nothing.
            if xattr(&self.file, name).as_ref() != Ok(&value) {
                fs::fsetxattr(&self.file, &**name, &value, XattrFlags::empty())?;
            }
        }
        fs::fchmod(&self.file, Mode::from_raw_mode(old.stamp.mode))?;
        Ok(self.file.sync_all()?)
    }

    /// For a target that does not exist yet: takes the directory's permissions, and its owner if
    /// that is allowed, and syncs.
    pub fn finish_as_first(&self) -> Result<()> {
        let dir = Stamp::of_open(self.dir)?;
        self.take_owner(&dir).ok();
        fs::fchmod(&self.file, Mode::from_raw_mode(dir.mode & 0o664))?;
        Ok(self.file.sync_all()?)
    }

    /// Replaces the target. The caller syncs the directory.
    pub fn replace(self) -> Result<()> {
        let rename = || Ok(self.dir.rename(&self.name, self.target)?);
        self.lock.guard(rename).at(&self.dir.join(self.target))
    }

    /// Becomes the target durably, and fails with EEXIST if there is one. Returns its version.
    pub fn place_as_new(&self) -> Result<Stamp> {
        self.dir.rename_to_free(&self.name, self.target)?;
        let placed = self.dir.remove(&self.name).and_then(|()| self.dir.sync());
        if placed.is_err() {
            self.dir.remove(self.target).ok();
        }
        placed.and_then(|()| Stamp::of_open(&self.file))
    }

    /// Replaces the target durably if it is still the version `expected`, and fails with ESTALE
    /// if it is not. Returns the new version.
    pub fn replace_version(&self, expected: &Stamp) -> Result<Stamp> {
        self.lock.guard(|| self.check_and_replace(expected))
    }

    /// `rm` and rsync take no lock, and may strike between a check and a rename. An exchange
    /// fails if the target is gone and shows what it displaced, so it can be taken back.
    fn check_and_replace(&self, expected: &Stamp) -> Result<Stamp> {
        let (dir, name, target) = (self.dir, &self.name, self.target);
        if dir.stamp(target)? != *expected {
            return Err(changed_meanwhile());
        }
        match dir.exchange(name, target) {
            Ok(()) => {
                let was_expected = dir
                    .stamp(name)
                    .is_ok_and(|displaced| displaced.is_same_content(expected));
                let outcome = if was_expected {
                    dir.sync()
                } else {
                    Err(changed_meanwhile())
                };
                if outcome.is_err() {
                    dir.exchange(name, target)?;
                }
                outcome?;
                self.discard_in_background();
            }
            // NFS, for one, has no exchange.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                dir.rename(name, target)?;
                dir.sync()?;
            }
            Err(errno) => return Err(errno.into()),
        }
        Stamp::of_open(&self.file)
    }

    /// Freeing a file's blocks can take as long as writing them, and happens when the file is last
    /// closed. One thread does that for all saves. While its queue is full, each save frees its own
    /// file.
    ///
    /// Freeing 256 MiB takes 60 ms on ext4, a seventh of that package's save. Small saves gain
    /// nothing.
    fn discard_in_background(&self) {
        static QUEUE: LazyLock<SyncSender<File>> = LazyLock::new(|| {
            let (queue, files) = mpsc::sync_channel(MAX_DISCARDED);
            let close_all = || files.into_iter().for_each(drop);
            thread::Builder::new().spawn(close_all).ok();
            queue
        });
        if let Ok(file) = self.dir.open_file(&self.name, OFlags::RDONLY)
            && self.dir.remove(&self.name).is_ok()
        {
            QUEUE.try_send(file).ok();
        }
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.dir.remove(&self.name) {
            log::warn!("cannot remove {error}");
        }
    }
}

fn xattr_names(file: &File) -> Result<Vec<Vec<u8>>, Errno> {
    let mut list = Vec::with_capacity(XATTR_MAX);
    match fs::flistxattr(file, spare_capacity(&mut list)) {
        Ok(_) | Err(Errno::NOTSUP) => {}
        Err(errno) => return Err(errno),
    }
    Ok(list
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .map(Vec::from)
        .collect())
}

fn xattr(file: &File, name: &[u8]) -> Result<Vec<u8>, Errno> {
    let mut value = Vec::with_capacity(XATTR_MAX);
    fs::fgetxattr(file, name, spare_capacity(&mut value))?;
    Ok(value)
}
