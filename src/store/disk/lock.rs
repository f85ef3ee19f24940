//! Portage's lock on a file: an fcntl lock on a lock file beside it, which the holder unlinks
//! before letting go.
//!
//! Our locks belong to the open file and not to the process, so they exclude our own threads as
//! well as Portage.
//!
//! On NFS a lock can be lost: the server takes it from a client that stays silent for longer than
//! its lease, and does not tell the program. See [`Lock::guard`].

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::fchown;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, Timespec, Timestamps, UTIME_NOW, fchmod, futimens};

use super::dir::Dir;
use super::file::Stamp;
use super::interrupt::{self, CHECK_INTERVAL};
use super::leftover::LeftoverKind;
use super::nfs::{self, Uncached};
use super::queue::FirstInLine;
use crate::error::{At, Errno, Error, Result};

/// The pause between attempts grows from this with the length of the wait.
const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
/// A longer wait is logged.
const PATIENCE: Duration = Duration::from_secs(1);
/// Many saves wait for one lock, and one line in this time is enough for them all.
const QUIET: Duration = Duration::from_secs(10);
/// How often to try a forbidden lock file again, in case its maker has yet to set its mode.
const OPEN_RETRIES: u32 = 10;
/// The lock file that Portage waits for, which on NFS is never removed. A client only renames a file
/// that it has open, and removes it after the unlock. Portage can lock it just before that, and then
/// takes it for the real one on NFS 4, or stops with ESTALE on NFS 3.
const KEPT_ON_NFS: &str = ".Packages.portage_lockfile";
/// What network filesystems say of an open file that another host has removed. NFS 4 says EBADF if
/// this client was cut off at the time.
const GONE: [Errno; 3] = [Errno::NOENT, Errno::STALE, Errno::BADF];

pub struct Lock<'a> {
    dir: &'a Dir,
    lock_name: OsString,
    is_left: bool,
    file: File,
    stamp: Stamp,
    /// Present on NFS.
    uncached: Option<Uncached>,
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

    /// Whether another holder has had the lock since it was taken, or has it now. Only NFS is asked.
    pub fn is_lost(&self) -> bool {
        // Each holder touches or removes the lock file.
        let is_untouched = || {
            let named = self.dir.stamp(&self.lock_name);
            named.is_ok_and(|named| named.is_same_content(&self.stamp))
        };
        self.uncached.is_some() && (Attempt::Ask.make(&self.file).is_err() || !is_untouched())
    }

    /// Runs `change`, which must be the only change to the locked file. Fails with ESTALE if the
    /// lock is lost before, so that the caller can start again.
    ///
    /// No check can keep the lock from being lost just as the change is sent, and then the change
    /// may undo another. That at least is not passed over in silence: it fails with EIO.
    pub fn guard<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_lost() {
            return Err(Error::new(
                Errno::STALE,
                "its lock was lost to another host",
            ));
        }
        let changed = change()?;
        if self.is_lost() {
            let cause = "it was written, but its lock was lost just then, so a save by another \
                host may be undone; look for that edit, and run xpakfs check";
            return Err(Error::new(Errno::IO, cause));
        }
        Ok(changed)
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
            let file = open_or_create(dir, &lock_name).at(&path)?;
            // The last holder may have unlinked the file while we waited for it.
            let stamp = match lock(&file, &pause).and_then(|()| Stamp::of_open(&file)) {
                Err(error) if GONE.contains(&error.errno()) => continue,
                stamp => stamp.at(&path)?,
            };
            let uncached = Uncached::if_needed_for(dir, stamp.device);
            if is_in_place(dir, &lock_name, &stamp).at(&path)? {
                let is_nfs = uncached.is_some();
                let is_left = is_nfs && lock_name == KEPT_ON_NFS;
                if is_left {
                    // A file that root has made must not shut out the directory's owner for good.
                    fchown(&file, Stamp::of_open(dir).ok().map(|dir| dir.uid), None).ok();
                }
                let stamp = if is_nfs {
                    touch(&file).at(&path)?
                } else {
                    stamp
                };
                return Ok(Self {
                    dir,
                    lock_name,
                    is_left,
                    file,
                    stamp,
                    uncached,
                    _first_in_line: first_in_line,
                });
            }
        }
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // A lock file that cannot be removed is harmless: the next holder removes it.
        // After a loss, the file of that name is another holder's.
        if !self.is_left && !self.is_lost() {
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

fn lock(lock_file: &File, pause: impl Fn() -> Result<Attempt>) -> Result<()> {
    let mut attempt = Attempt::Ask;
    loop {
        match attempt.make(lock_file) {
            Ok(_) => return Ok(()),
            Err(nix::Error::EAGAIN | nix::Error::EINTR) => attempt = pause()?,
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// Gives the file the server's time, which anyone may do who can write to it.
fn touch(lock_file: &File) -> Result<Stamp> {
    let now = Timespec {
        tv_sec: 0,
        tv_nsec: UTIME_NOW,
    };
    let times = Timestamps {
        last_access: now,
        last_modification: now,
    };
    futimens(lock_file, &times)?;
    Stamp::of_open(lock_file)
}

fn is_in_place(dir: &Dir, lock_name: &OsStr, lock_file: &Stamp) -> Result<bool, Errno> {
    match dir.stamp(lock_name) {
        Err(Errno::NOENT | Errno::STALE) => Ok(false),
        named => Ok(named?.is_same_file(lock_file)),
    }
}

/// A wait in the kernel costs nothing and shows in `lslocks`. But it cannot be interrupted, and on
/// NFS it backs off to half a minute.
fn may_wait_in_kernel(dir: &Dir) -> bool {
    !interrupt::is_possible() && Stamp::of_open(dir).is_ok_and(|own| !nfs::holds(dir, own.device))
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

fn open_or_create(dir: &Dir, name: &OsStr) -> Result<File, Errno> {
    let mut refusals = 0;
    loop {
        match dir.create(name) {
            Err(Errno::EXIST) => {}
            created => return created.inspect(|file| share(file, dir)),
        }
        match dir.open_file(name, OFlags::RDWR) {
            Err(Errno::NOENT | Errno::STALE) => {}
            // A new lock file is private for a moment. On NFS 3 it is closed even to its owner.
            Err(Errno::ACCESS) if refusals < OPEN_RETRIES => {
                refusals += 1;
                thread::sleep(CHECK_INTERVAL);
            }
            opened => return opened,
        }
    }
}

/// Everyone who shares the directory must be able to open the lock file and lock it too.
fn share(lock_file: &File, dir: &Dir) {
    fchown(lock_file, None, Stamp::of_open(dir).ok().map(|dir| dir.gid)).ok();
    fchmod(lock_file, Mode::from_raw_mode(0o660)).ok();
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
