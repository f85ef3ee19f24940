//! The SOURCE argument, and our own mounts, which are easily given where it is meant.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{major, minor};

use crate::error::{At, Errno, Error, Result};
use crate::store::Source;

/// The SOURCE that a command was given. A mount holds no packages, so it would pass for clean.
pub fn resolve(given: &Path) -> Result<Source> {
    if let Some(source) = behind(given) {
        let cause = format!("this is an xpakfs mount; name its SOURCE, {source}");
        return Err(Error::new(Errno::INVAL, cause)).at(given);
    }
    Source::new(given).map_err(|error| error.about("bad SOURCE"))
}

/// The SOURCE of the xpakfs mount that `path` is in, with white space in octal as in fstab.
pub fn behind(path: &Path) -> Option<String> {
    let device = path.metadata().ok()?.dev();
    let device = format!("{}:{}", major(device), minor(device));
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - fuse.xpakfs ")?;
        let source = filesystem.split(' ').next()?;
        (mount.split(' ').nth(2)? == device).then(|| source.to_owned())
    })
}
