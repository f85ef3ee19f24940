//! Opening a file in SOURCE without trusting what is at its path, and telling its versions apart.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat};

use super::nfs;
use crate::error::{Errno, Error, Result};
use crate::format::Input;

const NANOS: i64 = 1_000_000_000;

/// One version of a file. Whatever changes the file or its attributes changes the stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    pub(super) device: u64,
    inode: u64,
    pub size: u64,
    /// Nanoseconds since the epoch.
    mtime: i64,
    ctime: i64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
}

impl From<Stat> for Stamp {
    #[allow(
        clippy::unnecessary_cast,
        reason = "the field types differ between architectures"
    )]
    fn from(stat: Stat) -> Self {
        let time = |seconds: i64, nanos: i64| seconds.saturating_mul(NANOS).saturating_add(nanos);
        Self {
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            size: stat.st_size as u64,
            mtime: time(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            ctime: time(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
            mode: stat.st_mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
        }
    }
}

impl Stamp {
    pub fn of(path: &Path) -> Result<Self> {
        nfs::refresh(fs::CWD, path);
        Ok(fs::lstat(path)?.into())
    }

    pub fn of_open(file: impl AsFd) -> Result<Self> {
        Ok(fs::fstat(file)?.into())
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn mtime(&self) -> SystemTime {
        system_time(self.mtime)
    }

    pub fn mtime_seconds(&self) -> i64 {
        self.mtime.div_euclid(NANOS)
    }

    /// How long ago the file last changed.
    pub fn age(&self) -> Duration {
        system_time(self.ctime)
            .elapsed()
            .unwrap_or_else(|skew| skew.duration())
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    /// Whether this is the same file with the same size and mtime. Renaming it changes neither.
    pub fn is_same_content(&self, other: &Self) -> bool {
        self.is_same_file(other) && (self.size, self.mtime) == (other.size, other.mtime)
    }
}

fn system_time(nanos: i64) -> SystemTime {
    let distance = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 {
        SystemTime::UNIX_EPOCH - distance
    } else {
        SystemTime::UNIX_EPOCH + distance
    }
}

/// Opens without following any symlink on the way, and without waiting on a FIFO.
pub fn open_at(dir: impl AsFd, path: &Path, flags: OFlags, mode: Mode) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    fs::openat2(dir, path, flags, mode, ResolveFlags::NO_SYMLINKS)
}

/// A regular file, open for reading, and the version it had then.
pub struct OpenFile {
    pub file: File,
    pub stamp: Stamp,
}

impl OpenFile {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            nfs::refresh(fs::CWD, path);
            open_at(fs::CWD, path, OFlags::RDONLY, Mode::empty())
        };
        Self::new(nfs::open_despite_replacement(path, open)?.into())
    }

    pub fn new(file: File) -> Result<Self> {
        let stamp = Stamp::of_open(&file)?;
        if !stamp.kind().is_file() {
            return Err(Error::new(Errno::IO, "not a regular file"));
        }
        Ok(Self { file, stamp })
    }

    /// Fails with ESTALE if the file has been written in place since it was opened.
    pub fn ensure_unchanged(&self) -> Result<()> {
        if Stamp::of_open(&self.file)?.is_same_content(&self.stamp) {
            Ok(())
        } else {
            Err(changed_meanwhile())
        }
    }
}

impl Input for OpenFile {
    fn size(&self) -> u64 {
        self.stamp.size
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }
}

/// Runs `attempt` again while it finds that a file changed under it.
pub fn retry_if_stale<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    const RETRIES: usize = 20;
    for _ in 0..RETRIES {
        match attempt() {
            Err(error) if error.errno() == Errno::STALE => {}
            result => return result,
        }
    }
    attempt()
}

pub fn changed_meanwhile() -> Error {
    Error::new(Errno::STALE, "another program keeps changing the file")
}
