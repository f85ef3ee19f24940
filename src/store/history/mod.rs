//! The record of past saves: one directory for all sources, in which records name packages by
//! their canonical paths.
//!
//! Each process appends to a file of its own and starts another after a failed write. So writers
//! need no lock, and a torn record is always the last of its file.

mod author;
mod command;
mod record;
pub mod undo;

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

pub use self::author::{Author, Job};
use self::command::PAUSE;
pub use self::command::{Command, commands};
pub use self::record::{Origin, Record};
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
    /// The start and the end so far of each job's present spell of saving.
    spells: Mutex<HashMap<Job, (SystemTime, SystemTime)>>,
}

/// A save in the making, which keeps its command going for as long as it takes.
pub struct Attempt<'a> {
    history: &'a History,
    package: &'a Path,
    origin: &'a Origin,
    busy_since: SystemTime,
    recorded: Cell<Option<SystemTime>>,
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
            spells: Mutex::default(),
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn begin<'a>(&'a self, package: &'a Path, origin: &'a Origin) -> Attempt<'a> {
        let (now, mut spells) = (SystemTime::now(), self.spells.lock());
        spells.retain(|_, &mut (_, end)| now <= end + PAUSE);
        Attempt {
            history: self,
            package,
            origin,
            busy_since: spells.get(&origin.author.job).map_or(now, |spell| spell.0),
            recorded: Cell::new(None),
        }
    }

    /// A failure is only logged, since it is no reason to refuse a save.
    fn write(&self, writer: &mut Writer, package: &Path, record: &[u8]) {
        let appended = self.append(writer.file.take(), record);
        if let (Err(error), false) = (&appended, writer.is_failing) {
            log::warn!(
                "{}: this save cannot be undone, because history cannot be written: {error}",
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

impl Attempt<'_> {
    /// Records the save just before it happens.
    ///
    /// A crash may thus leave the record of a save that never landed, which `undo` finds already
    /// undone. A save with no record would instead stand in the way of undoing all before it.
    pub fn record(&self, changes: &[Change]) {
        if changes.is_empty() && self.origin.undoes.is_empty() {
            return;
        }
        let writer = &mut *self.history.writer.lock();
        writer.last_time = SystemTime::now().max(writer.last_time + Duration::from_nanos(1));
        self.recorded.set(Some(writer.last_time));
        self.write(writer, writer.last_time, self.origin, changes);
    }

    /// Takes the record back, if there is one, because the save has failed.
    pub fn retract(&self) {
        if let Some(time) = self.recorded.take() {
            self.write(
                &mut self.history.writer.lock(),
                time,
                &Origin::default(),
                &[],
            );
        }
    }

    fn write(&self, writer: &mut Writer, time: SystemTime, origin: &Origin, changes: &[Change]) {
        let origin = (origin, self.busy_since);
        let record = record::encode(time, self.package.as_os_str(), origin, changes);
        self.history.write(writer, self.package, &record);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let spell = (self.busy_since, SystemTime::now());
        self.history
            .spells
            .lock()
            .insert(self.origin.author.job, spell);
    }
}

/// The records of packages at or below `source`, newest first.
pub fn read(dir: &Path, source: &Path) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for (path, _) in files_newest_first(dir)? {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            bytes => bytes.at(&path)?,
        };
        match record::decode(&bytes) {
            Some(all) => records.extend(all.filter(|record| record.package.starts_with(source))),
            None => log::warn!(
                "{}: passed over, because it is damaged or from a later xpakfs",
                path.display()
            ),
        }
    }
    let retractions = records.extract_if(.., |record| record.is_retraction());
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
