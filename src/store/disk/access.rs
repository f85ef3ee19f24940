//! Who may do what in SOURCE.
//!
//! The kernel judges the daemon's own access. For other users of a shared mount, this repeats
//! the kernel's judgement on the real path, by mode bits and POSIX ACLs, so that they gain
//! nothing from the daemon's rights.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use nix::unistd::Group;
pub use rustix::fs::Access;
use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::process::{getegid, geteuid, getgroups};

use super::acl::Acl;
use super::file::Stamp;
use super::process;
use crate::error::{At, Errno, Error, Result};

/// Whoever made a request.
#[derive(Clone, Debug)]
pub struct Caller {
    pub uid: u32,
    gid: u32,
    /// The calling thread, if it is one that the daemon can see.
    pub pid: Option<u32>,
    /// The supplementary groups, which are read from the process when first needed.
    groups: OnceLock<Vec<u32>>,
}

/// The file that a foreign caller was found to have access to. Others need no permit.
pub struct Permit {
    checked: Option<Stamp>,
}

impl Permit {
    /// Fails with ESTALE if another file has taken the place of the one that was checked.
    pub fn covers(&self, file: &Stamp) -> Result<()> {
        if self
            .checked
            .is_none_or(|checked| checked.is_same_file(file))
        {
            Ok(())
        } else {
            Err(Errno::STALE.into())
        }
    }
}

impl Caller {
    pub fn new(uid: u32, gid: u32, pid: Option<u32>) -> Self {
        Self {
            uid,
            gid,
            // The kernel says 0 for its own requests, and for a process in another namespace.
            pid: pid.filter(|&pid| pid != 0),
            groups: OnceLock::new(),
        }
    }

    /// A copy whose rights can still be checked when the process has ended.
    pub fn remembered(&self) -> Self {
        if self.is_foreign() {
            self.groups();
        }
        self.clone()
    }

    /// Whether the caller is neither root nor the daemon's user, and so may lack the daemon's
    /// rights.
    pub fn is_foreign(&self) -> bool {
        static OWN_UID: LazyLock<u32> = LazyLock::new(|| geteuid().as_raw());
        self.uid != 0 && self.uid != *OWN_UID
    }

    /// Fails with EACCES unless a foreign caller could reach `path` and use it as `wanted`.
    pub fn check(&self, path: &Path, wanted: Access) -> Result<Permit> {
        if !self.is_foreign() {
            return Ok(Permit { checked: None });
        }
        let is_in = |gid: u32| gid == self.gid || self.groups().contains(&gid);
        let check = |file: &OwnedFd, wanted: Access| -> Result<()> {
            let is_permitted = Acl::of(file)?.permits(self.uid, is_in, wanted.bits());
            Ok(is_permitted.then_some(()).ok_or(Errno::ACCESS)?)
        };
        // Each step starts from the descriptor of the last. With paths, a user could rename
        // directories between the checks, and so pass for a path that was never open to them.
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let step =
            |from: BorrowedFd<'_>, name: &OsStr| fs::openat(from, name, flags, Mode::empty());
        let mut reached = step(fs::CWD, "/".as_ref())?;
        for name in path.iter().skip(1) {
            check(&reached, Access::EXEC_OK)?;
            reached = step(reached.as_fd(), name)?;
        }
        check(&reached, wanted)?;
        let checked = Some(Stamp::of_open(reached)?);
        Ok(Permit { checked })
    }

    /// Whether the caller could come upon `path` by listing directories from `root` down.
    pub fn may_list(&self, root: &Path, path: &Path) -> bool {
        let mut dirs = path
            .ancestors()
            .skip(1)
            .take_while(|dir| dir.starts_with(root));
        dirs.all(|dir| self.check(dir, Access::READ_OK | Access::EXEC_OK).is_ok())
    }

    fn groups(&self) -> &[u32] {
        let read = || self.pid.map(process::groups).unwrap_or_default();
        self.groups.get_or_init(read)
    }
}

/// Whether the daemon, and the caller too, may write a file and rename another over it.
pub fn check_replaceable(file: &Path, caller: Option<&Caller>) -> Result<()> {
    let dir = file.parent().unwrap_or(file);
    for (path, wanted) in [
        (file, Access::READ_OK | Access::WRITE_OK),
        (dir, Access::WRITE_OK),
    ] {
        fs::accessat(fs::CWD, path, wanted, AtFlags::EACCESS).at(path)?;
        let found = fs::statx(fs::CWD, path, AtFlags::empty(), StatxFlags::empty());
        if found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::APPEND)) {
            return Err(Error::new(Errno::PERM, "is append-only; see chattr(1)")).at(path);
        }
        if let Some(caller) = caller {
            caller.check(path, wanted).map_err(|error| {
                error.about(format_args!("{} for user {}", path.display(), caller.uid))
            })?;
        }
    }
    Ok(())
}

/// Whether a new file made by the daemon could be given this file's owner and group.
pub fn check_owner_can_stay(path: &Path, file: &Stamp) -> Result<()> {
    let &Stamp { uid, gid, .. } = file;
    let is_member = || {
        getegid().as_raw() == gid
            || getgroups().is_ok_and(|all| all.iter().any(|own| own.as_raw() == gid))
    };
    let is_inherited = || {
        let dir = path.parent().and_then(|dir| Stamp::of(dir).ok());
        dir.is_some_and(|dir| dir.mode & libc::S_ISGID != 0 && dir.gid == gid)
    };
    let user = geteuid();
    if user.is_root() {
        return Ok(());
    }
    let cause = if user.as_raw() != uid {
        format!("a save could not keep its owner, {uid}:{gid}; edit it as that user or as root")
    } else if is_member() || is_inherited() {
        return Ok(());
    } else {
        let group = Group::from_gid(gid.into()).ok().flatten();
        let group = group.map_or_else(|| gid.to_string(), |group| group.name);
        format!(
            "a save could not keep its group, {group}, because you are not in it; \
             join that group, or give the packages one of yours with chgrp -R"
        )
    };
    Err(Error::new(Errno::PERM, cause))
}
