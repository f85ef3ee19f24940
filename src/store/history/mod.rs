//! The record of past saves: one directory for all sources, in which records name packages by
//! their canonical paths. This file writes records, and [`past`] reads them.

mod author;
mod build;
mod command;
mod files;
mod past;
mod record;
mod running;

use std::cell::Cell;
use std::env;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

pub use self::author::{Author, Job};
pub use self::build::Build;
pub use self::command::{Command, Net, by_package, commands};
pub use self::past::{Save, read};
use self::record::Record;
pub use self::record::{Copied, Origin};
use self::running::RunningCommands;
use crate::error::{At, Errno, Error, Result};
use crate::format::Change;

pub struct History {
    dir: PathBuf,
    writer: Mutex<Writer>,
    running: RunningCommands,
    kept_since: Option<SystemTime>,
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
        files::prepare(dir)?;
        let writer = Writer {
            file: None,
            last_time: SystemTime::UNIX_EPOCH,
            is_failing: false,
        };
        Ok(Self {
            dir: dir.canonicalize().at(dir)?,
            writer: Mutex::new(writer),
            running: RunningCommands::default(),
            kept_since: None,
        })
    }

    /// Drops no record from `time` on. An undo reads old records while it writes its own.
    pub fn keeping_since(self, time: SystemTime) -> Self {
        Self {
            kept_since: Some(time),
            ..self
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn begin<'a>(&'a self, package: &'a Path, origin: &'a Origin) -> Attempt<'a> {
        Attempt {
            history: self,
            package,
            origin,
            busy_since: self.running.enter(&origin.author),
            recorded: Cell::new(None),
        }
    }

    /// A failure is only logged, since it is no reason to refuse a save.
    fn write(&self, writer: &mut Writer, record: &Record, changes: &[Change]) {
        let keep_since = || {
            let starts = self.running.oldest_running().into_iter();
            starts.chain(self.kept_since).fold(record.time, Ord::min)
        };
        let bytes = record::encode(record, changes);
        let appended = files::append(&self.dir, writer.file.take(), &bytes, keep_since);
        if let Err(error) = &appended
            && !writer.is_failing
        {
            log::warn!(
                "{}: this save cannot be undone, because history cannot be written: {error}",
                record.package.display()
            );
        }
        writer.is_failing = appended.is_err();
        writer.file = appended.ok();
    }
}

impl Attempt<'_> {
    /// Records the save just before it happens.
    ///
    /// A crash may thus leave the record of a save that never landed, which `undo` finds already
    /// undone. A save with no record would instead stand in the way of undoing all before it.
    pub fn record(&self, build: Option<Build>, changes: &[Change]) {
        if !changes.is_empty() || !self.origin.undoes.is_empty() {
            self.write(None, build, changes);
        }
    }

    /// Like `record`, for a save that makes or removes a copy.
    pub fn record_copy(&self, copy: Copied, changes: &[Change]) {
        self.write(Some(Box::new(copy)), None, changes);
    }

    /// Takes the record back, if there is one, because the save has failed.
    pub fn retract(&self) {
        if let Some(time) = self.recorded.take() {
            let writer = &mut *self.history.writer.lock();
            self.history.write(writer, &self.blank_record(time), &[]);
        }
    }

    fn write(&self, copy: Option<Box<Copied>>, build: Option<Build>, changes: &[Change]) {
        let writer = &mut *self.history.writer.lock();
        let time = SystemTime::now().max(writer.last_time + Duration::from_nanos(1));
        writer.last_time = time;
        self.recorded.set(Some(time));
        let record = Record {
            origin: self.origin.clone(),
            first: self
                .history
                .running
                .note_record(self.origin.author.job, time),
            copy,
            build,
            ..self.blank_record(time)
        };
        self.history.write(writer, &record, changes);
    }

    fn blank_record(&self, time: SystemTime) -> Record {
        Record {
            time,
            package: self.package.to_owned(),
            origin: Origin::default(),
            busy_since: self.busy_since,
            first: time,
            copy: None,
            build: None,
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.history.running.leave(self.origin.author.job);
    }
}
