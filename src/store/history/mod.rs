//! The record of past saves: one directory for all sources, in which records name packages by
//! their canonical paths.
//!
//! Each process appends to a file of its own and starts another after a failed write. So writers
//! need no lock, and a torn record is always the last of its file.

mod record;
pub mod undo;

use std::cmp::Reverse;
use std::collections::HashSet;
use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

pub use self::record::Record;
use crate::error::{At, Errno, Error, Result};
use crate::format::Change;

const EXTENSION: &str = "xpakfs-history";
const LIMIT: u64 = 256 << 20;
/// A file is closed at this size. Whole files are dropped, oldest first.
const FILE_SIZE: u64 = 2 << 20;
/// Kept free for the open files of this many writers to grow into.
const WRITERS: u64 = 8;

pub struct History {
    dir: PathBuf,
    writer: Mutex<Writer>,
}

struct Writer {
    file: Option<File>,
    /// Times only go forward within a process, whatever the clock does.
    last_time: SystemTime,
    is_failing: bool,
}

/// `$XDG_STATE_HOME/xpakfs`.
pub fn default_dir() -> Result<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute());
    let state = state.or_else(|| env::home_dir().map(|home| home.join(".local/state")));
    state
        .map(|state| state.join("xpakfs"))
        .ok_or_else(|| Error::new(Errno::NOENT, "there is no home directory"))
}

impl History {
    /// Fails if nothing could be recorded in `dir`.
    pub fn new(dir: &Path) -> Result<Self> {
        create_private(dir)?;
        tempfile::tempfile_in(dir)
            .and_then(|mut probe| probe.write_all(record::HEADER))
            .at(dir)?;
        let writer = Writer {
            file: None,
            last_time: SystemTime::UNIX_EPOCH,
            is_failing: false,
        };
        Ok(Self {
            dir: dir.canonicalize().at(dir)?,
            writer: Mutex::new(writer),
        })
    }

    /// Records a save that is about to happen, and returns the time by which to `retract` it.
    ///
    /// A crash may thus leave the record of a save that never landed, which `undo` finds already
    /// undone. A save with no record would instead stand in the way of undoing all before it.
    pub(super) fn record(&self, package: &Path, changes: &[Change]) -> SystemTime {
        let mut writer = self.writer.lock();
        writer.last_time = SystemTime::now().max(writer.last_time + Duration::from_nanos(1));
        let time = writer.last_time;
        self.write(&mut writer, time, package, changes);
        time
    }

    pub(super) fn retract(&self, package: &Path, time: SystemTime) {
        self.write(&mut self.writer.lock(), time, package, &[]);
    }

    /// A failure is only logged, since it is no reason to refuse a save.
    fn write(&self, writer: &mut Writer, time: SystemTime, package: &Path, changes: &[Change]) {
        let appended = self.append(writer.file.take(), &record::encode(time, package, changes));
        if let (Err(error), false) = (&appended, writer.is_failing) {
            log::warn!(
                "{}: this save cannot be undone, for history cannot be written: {error}",
                package.display()
            );
        }
        writer.is_failing = appended.is_err();
        writer.file = appended.ok();
    }

    fn append(&self, file: Option<File>, record: &[u8]) -> Result<File> {
        let len = record.len() as u64;
        let has_room = |file: &File| {
            file.metadata()
                .is_ok_and(|now| now.nlink() > 0 && now.len() + len <= FILE_SIZE)
        };
        let mut file = match file.filter(has_room) {
            Some(file) => file,
            None => self.start_file(len)?,
        };
        file.write_all(record).at(&self.dir)?;
        Ok(file)
    }

    fn start_file(&self, first_record: u64) -> Result<File> {
        let room = (LIMIT - WRITERS * FILE_SIZE).checked_sub(first_record);
        let room = room
            .ok_or_else(|| Error::new(Errno::FBIG, "the change is larger than history may be"))?;
        create_private(&self.dir)?;
        let mut used = 0;
        for (path, metadata) in files_newest_first(&self.dir)? {
            used += metadata
                .len()
                .next_multiple_of(metadata.blksize().clamp(1, 4096));
            if used > room {
                fs::remove_file(&path).ok();
            }
        }
        let file = tempfile::Builder::new()
            .prefix("saves-")
            .suffix(&format!(".{EXTENSION}"))
            .tempfile_in(&self.dir)?;
        let (mut file, _) = file.keep().map_err(std::io::Error::from)?;
        file.write_all(record::HEADER).at(&self.dir)?;
        Ok(file)
    }
}

/// The saves of packages at or below `source`, newest first.
pub fn read(dir: &Path, source: &Path) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for (path, _) in files_newest_first(dir)? {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            bytes => bytes.at(&path)?,
        };
        match bytes.strip_prefix(record::HEADER) {
            Some(rest) => records
                .extend(record::decode(rest).filter(|record| record.package.starts_with(source))),
            None if record::HEADER.starts_with(&bytes) => {}
            None => log::warn!(
                "{}: passed over, for it is damaged or from a later xpakfs",
                path.display()
            ),
        }
    }
    let retractions = records.extract_if(.., |record| record.changes.is_empty());
    let retracted: HashSet<_> = retractions.map(|record| record.time).collect();
    records.retain(|record| !retracted.contains(&record.time));
    records.sort_by_key(|record| Reverse(record.time));
    Ok(records)
}

fn create_private(dir: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .at(dir)
}

fn files_newest_first(dir: &Path) -> Result<Vec<(PathBuf, fs::Metadata)>> {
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
