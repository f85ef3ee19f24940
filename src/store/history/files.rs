//! The files in the directory of history, and the limit on their size.
//!
//! Each process appends to a file of its own and starts another after a failed write. So writers
//! need no lock, and a torn record is always the last of its file.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::record::HEADER;
use crate::error::{At, Result};

const EXTENSION: &str = "xpakfs-history";
const LIMIT: u64 = 256 << 20;
/// A file is closed at this size. Whole files are dropped, oldest first.
const FILE_SIZE: u64 = 2 << 20;
/// Kept free for the open files of this many writers to grow into.
const WRITERS: u64 = 8;
/// The clock that sets mtimes ticks coarsely, and may trail the real time by this much.
const MTIME_TICK: Duration = Duration::from_millis(50);

/// Makes `dir`, and fails if nothing could be recorded there.
pub fn prepare(dir: &Path) -> Result<()> {
    create_private(dir)?;
    tempfile::tempfile_in(dir)
        .and_then(|mut probe| probe.write_all(HEADER))
        .at(dir)
}

/// Appends a record to `file`, or to a new file if that is full, and returns the file that it used.
/// The files that were written since `keep_since` stay, even beyond the limit.
pub fn append(
    dir: &Path,
    file: Option<File>,
    record: &[u8],
    keep_since: impl FnOnce() -> SystemTime,
) -> Result<File> {
    let len = record.len() as u64;
    let has_room = |file: &File| {
        file.metadata()
            .is_ok_and(|now| now.nlink() > 0 && now.len() + len <= FILE_SIZE)
    };
    let mut file = match file.filter(has_room) {
        Some(file) => file,
        None => {
            trim(dir, len, keep_since())?;
            start(dir)?
        }
    };
    file.write_all(record).at(dir)?;
    Ok(file)
}

/// Drops the oldest files to make room for `len` more bytes.
fn trim(dir: &Path, len: u64, keep_since: SystemTime) -> Result<()> {
    let mut used = len + WRITERS * FILE_SIZE;
    for (path, metadata) in newest_first(dir)? {
        used += metadata
            .len()
            .next_multiple_of(metadata.blksize().clamp(1, 4096));
        if used > LIMIT && metadata.modified()? + MTIME_TICK < keep_since {
            fs::remove_file(&path).ok();
        }
    }
    Ok(())
}

fn start(dir: &Path) -> Result<File> {
    create_private(dir)?;
    let file = tempfile::Builder::new()
        .prefix("saves-")
        .suffix(&format!(".{EXTENSION}"))
        .tempfile_in(dir)?;
    let (mut file, _) = file.keep().map_err(std::io::Error::from)?;
    file.write_all(HEADER).at(dir)?;
    Ok(file)
}

fn create_private(dir: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .at(dir)
}

pub fn newest_first(dir: &Path) -> Result<Vec<(PathBuf, fs::Metadata)>> {
    let children = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        children => children.at(dir)?,
    };
    let mut files: Vec<_> = children
        .flatten()
        .filter_map(|child| Some((child.path(), child.metadata().ok()?)))
        .collect();
    files.retain(|(path, metadata)| {
        metadata.is_file() && path.extension().is_some_and(|found| found == EXTENSION)
    });
    files.sort_by_key(|(_, metadata)| Reverse((metadata.mtime(), metadata.mtime_nsec())));
    Ok(files)
}
