//! Whether a save could succeed, asked early so that a refusal comes at `open` and not at `close`.

use std::path::Path;

use rustix::fs::{self, AtFlags, StatxAttributes, StatxFlags};
use rustix::process::{getegid, geteuid, getgroups};

use super::access::{Access, Caller};
use super::file::Stamp;
use super::leftover::MAX_NAME;
use super::{Opened, Store, index, trust};
use crate::error::{At, Errno, Error, Result};
use crate::format::{Package, Protection};

impl Store {
    /// Whether a save could succeed, and for a caller, whether they could make it themselves.
    pub fn check_writable(&self, opened: &Opened<'_>, caller: Option<&Caller>) -> Result<()> {
        let (path, stamp) = (opened.path, opened.stamp());
        if let Some(protection) = self.protection(&opened.package) {
            return Err(protection).at(path);
        }
        check_name(path)?;
        check_replaceable(path, caller)?;
        check_owner_can_stay(path, &stamp).at(path)?;
        if let Some(index) = self.indexes.find(path)? {
            check_index(index, caller)
                .map_err(|error| error.about("its index cannot be written"))
                .at(path)?;
        }
        if let Some(gpg) = &self.gpg
            && opened.package.protection().is_some()
            && self.verified.get(&stamp).is_none()
        {
            let signed = opened.package.signatures(&opened.file, gpg.keyring());
            trust::check_editable(&opened.consistent(signed)?, gpg.fingerprint()).at(path)?;
            self.verified.insert(stamp, (), 0);
        }
        Ok(())
    }

    /// Why this store cannot rewrite the package, if it cannot.
    pub fn protection(&self, package: &Package) -> Option<Protection> {
        package
            .protection()
            .filter(|&protection| protection != Protection::Signed || self.gpg.is_none())
    }
}

/// Whether the daemon, and the caller too, may replace the index files in `dir`.
pub fn check_index(dir: &Path, caller: Option<&Caller>) -> Result<()> {
    check_replaceable(&dir.join(index::PLAIN), caller)?;
    let gzipped = dir.join(index::GZIPPED);
    if index::open(&gzipped)?.is_some() {
        check_replaceable(&gzipped, caller)?;
    }
    Ok(())
}

fn check_name(package: &Path) -> Result<()> {
    if package.file_name().unwrap_or_default().len() > MAX_NAME {
        let cause = format!("a save needs a file name of at most {MAX_NAME} bytes");
        return Err(Error::new(Errno::NAMETOOLONG, cause)).at(package);
    }
    Ok(())
}

/// Whether they may write a file and rename another over it.
fn check_replaceable(file: &Path, caller: Option<&Caller>) -> Result<()> {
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
fn check_owner_can_stay(path: &Path, file: &Stamp) -> Result<()> {
    let &Stamp { uid, gid, .. } = file;
    let is_member = || {
        getegid().as_raw() == gid
            || getgroups().is_ok_and(|all| all.iter().any(|own| own.as_raw() == gid))
    };
    let is_inherited = || {
        let dir = path.parent().and_then(|dir| Stamp::of(dir).ok());
        dir.is_some_and(|dir| dir.mode & libc::S_ISGID != 0 && dir.gid == gid)
    };
    if geteuid().is_root() || (geteuid().as_raw() == uid && (is_member() || is_inherited())) {
        return Ok(());
    }
    let cause =
        format!("a save could not keep its owner, {uid}:{gid}; edit it as that user or as root");
    Err(Error::new(Errno::PERM, cause))
}
