//! Who may do what in SOURCE.
//!
//! The kernel judges the daemon's own access. For other users of a shared mount, this repeats
//! the kernel's judgement on the real path, by mode bits and POSIX ACLs, so that they gain
//! nothing from the daemon's rights.

use std::cell::LazyCell;
use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::LazyLock;

pub use rustix::fs::Access;
use rustix::fs::{self, Mode, OFlags};
use rustix::process::geteuid;

use super::acl::Acl;
use super::file::Stamp;
use crate::error::{Errno, Result};

/// Whoever made a request.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// The process, from which the supplementary groups can be read.
    pub pid: Option<u32>,
}

/// The file that a foreign caller was found to have access to. Others need no permit.
pub struct Permit(Option<Stamp>);

impl Permit {
    /// Fails with ESTALE if another file has taken the place of the one that was checked.
    pub fn covers(&self, file: &Stamp) -> Result<()> {
        if self.0.is_none_or(|checked| checked.is_same_file(file)) {
            Ok(())
        } else {
            Err(Errno::STALE.into())
        }
    }
}

impl Caller {
    /// Whether the daemon may have rights that the caller lacks.
    pub fn is_foreign(&self) -> bool {
        static OWN_UID: LazyLock<u32> = LazyLock::new(|| geteuid().as_raw());
        self.uid != 0 && self.uid != *OWN_UID
    }

    /// Fails with EACCES unless a foreign caller could reach `path` and use it as `wanted`.
    pub fn check(&self, path: &Path, wanted: Access) -> Result<Permit> {
        if !self.is_foreign() {
            return Ok(Permit(None));
        }
        let groups = LazyCell::new(|| self.supplementary_groups());
        let is_in = |gid: u32| gid == self.gid || groups.contains(&gid);
        let check = |file: &OwnedFd, wanted: Access| -> Result<()> {
            let is_permitted = Acl::of(file)?.permits(self.uid, is_in, wanted.bits());
            Ok(is_permitted.then_some(()).ok_or(Errno::ACCESS)?)
        };
        // By descriptor, so that renames on the way cannot piece a permitted path together.
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let step =
            |from: BorrowedFd<'_>, name: &OsStr| fs::openat(from, name, flags, Mode::empty());
        let mut reached = step(fs::CWD, "/".as_ref())?;
        for name in path.iter().skip(1) {
            check(&reached, Access::EXEC_OK)?;
            reached = step(reached.as_fd(), name)?;
        }
        check(&reached, wanted)?;
        Ok(Permit(Some(Stamp::of_open(reached)?)))
    }

    /// Whether the caller could come upon `path` by listing directories from `root` down.
    pub fn may_list(&self, root: &Path, path: &Path) -> bool {
        let mut dirs = path
            .ancestors()
            .skip(1)
            .take_while(|dir| dir.starts_with(root));
        dirs.all(|dir| self.check(dir, Access::READ_OK | Access::EXEC_OK).is_ok())
    }

    fn supplementary_groups(&self) -> Vec<u32> {
        let status = self
            .pid
            .and_then(|pid| std::fs::read(format!("/proc/{pid}/status")).ok())
            .unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status
            .lines()
            .find_map(|line| line.strip_prefix("Groups:"))
            .unwrap_or_default();
        groups
            .split_whitespace()
            .filter_map(|gid| gid.parse().ok())
            .collect()
    }
}
