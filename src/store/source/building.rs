//! Portage reserves a package's name with an empty file, and writes the package beside it.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::process::{Pid, test_kill_process};

use crate::error::Errno;
use crate::store::disk::dir::Dir;
use crate::store::disk::lock::Lock;

/// A build writes `NAMExxxxxxxx.PID`, and a fetch holds the lock on `NAME.partial`.
pub fn is_being_built(package: &Path) -> bool {
    let Ok((dir, name)) = Dir::holding(package) else {
        return false;
    };
    let writer = |sibling: OsString| {
        let rest = str::from_utf8(sibling.as_bytes().strip_prefix(name.as_bytes())?).ok()?;
        let pid: u32 = rest.rsplit_once('.')?.1.parse().ok()?;
        Pid::from_raw(pid.try_into().ok()?)
    };
    let siblings = fs::read_dir(dir.path()).into_iter().flatten().flatten();
    let mut writers = siblings.filter_map(|sibling| writer(sibling.file_name()));
    writers.any(|pid| test_kill_process(pid) != Err(Errno::SRCH))
        || Lock::is_held(&dir, &OsString::from_iter([name, ".partial".as_ref()]))
}
