//! Whether a save could succeed, asked early so that a refusal comes at `open` and not at `close`.

use std::path::Path;

use crate::error::{At, Errno, Error, Result};
use crate::store::disk::access::{Access, Caller, check_owner_can_stay, check_replaceable};
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::MAX_NAME;
use crate::store::index::{self, Indexes};

/// A generous margin, in bytes and in inodes, for the locks and markers that a save creates.
const SPARE: u64 = 1 << 20;
const SPARE_FILES: u64 = 16;

/// Fails unless both the daemon and the caller may replace the package and its index.
pub fn check_rights(
    indexes: &Indexes,
    path: &Path,
    stamp: &Stamp,
    caller: Option<&Caller>,
) -> Result<()> {
    check_name(path)?;
    check_replaceable(path, caller)?;
    check_owner_can_stay(path, stamp).at(path)?;
    if let Some(index) = indexes.find(path)? {
        index::check_writable(index, caller)
            .map_err(|error| error.about("its index cannot be written"))
            .at(path)?;
    }
    Ok(())
}

/// Like `check_rights` for the daemon alone, but reads no index unless one is unwritable.
pub fn check_own_rights(indexes: &Indexes, path: &Path, stamp: &Stamp) -> Result<()> {
    check_replaceable(path, None)?;
    check_owner_can_stay(path, stamp).at(path)?;
    if index::nearby(path).all(|dir| index::check_writable(dir, None).is_ok()) {
        return Ok(());
    }
    check_rights(indexes, path, stamp, None)
}

/// Fails unless the caller may read and write the package. The error is ESTALE if `path` no longer
/// names the file that `stamp` describes.
pub fn check_caller(path: &Path, stamp: &Stamp, caller: Option<&Caller>) -> Result<()> {
    let Some(caller) = caller else {
        return Ok(());
    };
    caller
        .check(path, Access::READ_OK | Access::WRITE_OK)
        .and_then(|permit| permit.covers(stamp))
        .map_err(|error| error.about(format_args!("{} for user {}", path.display(), caller.uid)))
}

/// Whether there is surely room to save a package with `len` more bytes. If the answer is no, the
/// save may still fit, thanks to reflinks, compression or reserved blocks.
pub fn has_ample_room(package: &Path, index: Option<&Path>, len: u64) -> bool {
    let size = |path: &Path| Stamp::of(path).map_or(0, |file| file.size);
    // `Packages.gz` is no larger than `Packages`.
    let for_index = index.map_or(0, |dir| 2 * (size(&dir.join(index::PLAIN)) + len));
    let for_all = size(package).saturating_add(len + for_index);
    has_free(package, for_all) && index.is_none_or(|dir| has_free(dir, for_index))
}

fn has_free(path: &Path, len: u64) -> bool {
    rustix::fs::statvfs(path).ok().is_none_or(|disk| {
        // Some filesystems do not count their files, or even their blocks.
        let has_files = disk.f_files == 0 || disk.f_favail >= SPARE_FILES;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        has_files && (disk.f_blocks == 0 || free >= len.saturating_add(SPARE))
    })
}

fn check_name(package: &Path) -> Result<()> {
    if package.file_name().unwrap_or_default().len() > MAX_NAME {
        let cause = format!("a save needs a file name of at most {MAX_NAME} bytes");
        return Err(Error::new(Errno::NAMETOOLONG, cause)).at(package);
    }
    Ok(())
}
