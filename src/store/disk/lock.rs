//! Portage's lock on a file: an fcntl lock on a lock file beside it, which the holder unlinks
//! before letting go.
//!
//! Our locks belong to the open file and not to the process, so they exclude our own threads as
//! well as Portage.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::fchown;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;
use rustix::fs::{Mode, NFS_SUPER_MAGIC, OFlags, fchmod, fstatfs};

use super::dir::Dir;
use super::file::Stamp;
use super::interrupt::{self, CHECK_INTERVAL};
use super::leftover::LeftoverKind;
use super::queue::FirstInLine;
use crate::error::{At, Errno, Result};

/// The pause between attempts grows from this with the length of the wait.
const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
/// A longer wait is logged.
const PATIENCE: Duration = Duration::from_secs(1);
/// Many saves wait for one lock, and one line in this time is enough for them all.
const QUIET: Duration = Duration::from_secs(10);

pub struct Lock<'a> {
    dir: &'a Dir,
    lock_name: OsString,
    is_left: bool,
    _file: File,
    _first_in_line: FirstInLine,
}

impl<'a> Lock<'a> {
    /// Waits until the lock is free or the request is interrupted, and logs a long wait.
    pub fn acquire(dir: &'a Dir, name: &OsStr) -> Result<Self> {
        let (started, lock_name) = (Instant::now(), LeftoverKind::Lock.name_beside(name));
        let path = dir.join(&lock_name);
        let go_on = || {
            if started.elapsed() > PATIENCE {
                report_wait(&path);
            }
            interrupt::check()
        };
        let first_in_line = loop {
            match FirstInLine::wait(&path, CHECK_INTERVAL) {
                Some(first_in_line) => break first_in_line,
                None => go_on()?,
            }
        };
        let pause = || {
            let waited = started.elapsed();
            thread::sleep((waited / 8).clamp(SHORTEST_PAUSE, CHECK_INTERVAL));
            go_on()?;
            if waited > PATIENCE && may_wait_in_kernel(dir) {
                Ok(Attempt::Wait)
            } else {
                Ok(Attempt::Ask)
            }
        };
        Self::take(dir, lock_name, first_in_line, pause)
    }

    /// `None` if someone else holds it.
    pub fn try_acquire(dir: &'a Dir, name: &OsStr) -> Result<Option<Self>> {
        let lock_name = LeftoverKind::Lock.name_beside(name);
        let Some(first_in_line) = FirstInLine::wait(&dir.join(&lock_name), Duration::ZERO) else {
            return Ok(None);
        };
        match Self::take(dir, lock_name, first_in_line, || Err(Errno::AGAIN.into())) {
            Err(error) if error.errno() == Errno::AGAIN => Ok(None),
            result => result.map(Some),
        }
    }

    /// Whether a live process holds it. This writes nothing.
    pub fn is_held(dir: &Dir, name: &OsStr) -> bool {
        let mut range = whole_file();
        let file = dir.open_file(&LeftoverKind::Lock.name_beside(name), OFlags::RDONLY);
        file.is_ok_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut range)).is_ok())
            && range.l_type != libc::F_UNLCK as _
    }

    /// Leaves the lock file for the next holder, who is known to come. Making and removing it
    /// costs much more than locking it.
    pub fn leave_file(&mut self) {
        self.is_left = true;
    }

    pub fn dir(&self) -> &'a Dir {
        self.dir
    }

    /// `pause` runs after each attempt that finds the lock held, and may fail to end the wait.
    fn take(
        dir: &'a Dir,
        lock_name: OsString,
        first_in_line: FirstInLine,
        pause: impl Fn() -> Result<Attempt>,
    ) -> Result<Self> {
        let path = dir.join(&lock_name);
        loop {
            let Some(file) = open_or_create(dir, &lock_name).at(&path)? else {
                continue;
            };
            let mut attempt = Attempt::Ask;
            while let Err(errno) = attempt.make(&file) {
                match errno {
                    nix::Error::EAGAIN | nix::Error::EINTR => attempt = pause()?,
                    _ => return Err(errno).at(&path),
                }
            }
            // The last holder may have unlinked the file while we waited for it.
            let locked = Stamp::of_open(&file);
            match (dir.stamp(&lock_name), locked) {
                (Ok(named), Ok(locked)) if named.is_same_file(&locked) => {
                    return Ok(Self {
                        dir,
                        lock_name,
                        is_left: false,
                        _file: file,
                        _first_in_line: first_in_line,
                    });
                }
                (Ok(_) | Err(Errno::NOENT | Errno::STALE), _) => {}
                (Err(errno), _) => return Err(errno).at(&path),
            }
        }
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // A lock file that cannot be removed is harmless: the next holder removes it.
        if !self.is_left {
            self.dir.remove(&self.lock_name).ok();
        }
    }
}

enum Attempt {
    Ask,
    Wait,
}

impl Attempt {
    fn make(&self, lock_file: &File) -> nix::Result<libc::c_int> {
        match self {
            Self::Ask => fcntl(lock_file, FcntlArg::F_OFD_SETLK(&whole_file())),
            Self::Wait => fcntl(lock_file, FcntlArg::F_OFD_SETLKW(&whole_file())),
        }
    }
}

/// A wait in the kernel costs nothing and shows in `lslocks`. But it cannot be interrupted, and on
/// NFS it backs off to half a minute.
fn may_wait_in_kernel(dir: &Dir) -> bool {
    let is_nfs = fstatfs(dir).is_ok_and(|disk| disk.f_type == NFS_SUPER_MAGIC);
    !is_nfs && !interrupt::is_possible()
}

fn report_wait(lock: &Path) {
    static LAST: Mutex<Option<(PathBuf, Instant)>> = Mutex::new(None);
    let mut last = LAST.lock();
    if !(last.as_ref()).is_some_and(|(path, time)| path == lock && time.elapsed() < QUIET) {
        log::warn!(
            "waiting for the lock {}, which Portage or another save holds",
            lock.display()
        );
        *last = Some((lock.to_owned(), Instant::now()));
    }
}

/// `None` if the file existed for the attempt to create it, and was gone for the attempt to open
/// it.
fn open_or_create(dir: &Dir, name: &OsStr) -> Result<Option<File>> {
    match dir.create(name) {
        Ok(file) => {
            // Everyone who shares the directory must be able to open the file and lock it too.
            fchown(&file, None, Stamp::of_open(dir).ok().map(|dir| dir.gid)).ok();
            fchmod(&file, Mode::from_raw_mode(0o660)).ok();
            Ok(Some(file))
        }
        Err(Errno::EXIST) => match dir.open_file(name, OFlags::RDWR) {
            Err(Errno::NOENT) => Ok(None),
            result => Ok(Some(result?)),
        },
        Err(errno) => Err(errno.into()),
    }
}

fn whole_file() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}
