//! Who may do what in SOURCE.
//!
//! The kernel judges the daemon's own access. For other users of a shared mount, this repeats
//! the kernel's judgement on the real path, by mode bits and POSIX ACLs, so that they gain
//! nothing from the daemon's rights.

use std::cell::LazyCell;
use std::ffi::OsStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::LazyLock;

use rustix::buffer::spare_capacity;
pub use rustix::fs::Access;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::process::{getegid, geteuid, getgroups};

use super::file::Stamp;
use crate::error::{At, Errno, Error, Result};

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
            Ok(permits(&acl(file)?, self.uid, is_in, wanted.bits())
                .then_some(())
                .ok_or(Errno::ACCESS)?)
        };
        // By descriptor, so that renames on the way cannot piece a permitted path together.
        let step = |from: BorrowedFd<'_>, name: &OsStr| {
            fs::openat(
                from,
                name,
                OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::empty(),
            )
        };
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

/// Whether the daemon, and the caller too, may write a file and rename another over it.
pub(super) fn check_replaceable(file: &Path, caller: Option<&Caller>) -> Result<()> {
    let dir = file.parent().unwrap_or(file);
    for (path, wanted) in [
        (file, Access::READ_OK | Access::WRITE_OK),
        (dir, Access::WRITE_OK),
    ] {
        fs::accessat(fs::CWD, path, wanted, AtFlags::EACCESS).at(path)?;
        if let Some(caller) = caller {
            caller.check(path, wanted).map_err(|error| {
                error.about(format_args!("{} for user {}", path.display(), caller.uid))
            })?;
        }
    }
    Ok(())
}

/// Whether a new file made by the daemon could be given this file's owner and group.
pub(super) fn check_owner_can_stay(path: &Path, file: &Stamp) -> Result<()> {
    let passes_on_group = |dir: Stamp| dir.mode & libc::S_ISGID != 0 && dir.gid == file.gid;
    let is_inherited = || {
        path.parent()
            .is_some_and(|dir| Stamp::of(dir).is_ok_and(passes_on_group))
    };
    let is_member = || {
        getegid().as_raw() == file.gid
            || getgroups().is_ok_and(|all| all.iter().any(|gid| gid.as_raw() == file.gid))
    };
    if geteuid().is_root() || (geteuid().as_raw() == file.uid && (is_member() || is_inherited())) {
        return Ok(());
    }
    let cause = format!(
        "a save could not keep its owner, {}:{}; edit it as that user or as root",
        file.uid, file.gid
    );
    Err(Error::new(Errno::PERM, cause))
}

/// An access control list. Plain mode bits are one with no named users, groups or mask.
struct Acl {
    owner: (u32, u32),
    users: Vec<(u32, u32)>,
    groups: Vec<(u32, u32)>,
    mask: u32,
    other: u32,
}

fn acl(file: &OwnedFd) -> Result<Acl> {
    const USER: u8 = 0x02;
    const OWNING_GROUP: u8 = 0x04;
    const GROUP: u8 = 0x08;
    const MASK: u8 = 0x10;

    let Stamp { mode, uid, gid, .. } = Stamp::of_open(file)?;
    let mut acl = Acl {
        owner: (uid, mode >> 6),
        users: Vec::new(),
        groups: vec![(gid, mode >> 3)],
        mask: 7,
        other: mode,
    };
    let mut stored = Vec::with_capacity(64 << 10);
    // An O_PATH descriptor gives its attributes only by way of /proc.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    match fs::getxattr(path, "system.posix_acl_access", spare_capacity(&mut stored)) {
        Ok(_) | Err(Errno::NODATA | Errno::NOTSUP) => {}
        Err(errno) => return Err(errno.into()),
    }
    // A 32-bit version, then for each rule a 16-bit tag and rights and a 32-bit id, little-endian.
    for &[tag, _, rights, _, id @ ..] in stored.get(4..).unwrap_or_default().as_chunks::<8>().0 {
        let (id, rights) = (u32::from_le_bytes(id), u32::from(rights));
        match tag {
            USER => acl.users.push((id, rights)),
            OWNING_GROUP => acl.groups[0] = (gid, rights),
            GROUP => acl.groups.push((id, rights)),
            MASK => acl.mask = rights,
            _ => {}
        }
    }
    Ok(acl)
}

/// The algorithm of acl(5): the first class that the user falls into decides.
fn permits(acl: &Acl, uid: u32, is_in: impl Fn(u32) -> bool, wanted: u32) -> bool {
    let grants = |rights: u32| rights & wanted == wanted;
    if acl.owner.0 == uid {
        return grants(acl.owner.1);
    }
    if let Some((_, rights)) = acl.users.iter().find(|&&(user, _)| user == uid) {
        return grants(rights & acl.mask);
    }
    let mut groups = acl.groups.iter().filter(|&&(gid, _)| is_in(gid)).peekable();
    if groups.peek().is_none() {
        grants(acl.other)
    } else {
        groups.any(|(_, rights)| grants(rights & acl.mask))
    }
}
