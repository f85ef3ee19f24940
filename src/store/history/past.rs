//! Reading history. Values stay in their files until a save is shown or taken back, so memory
//! does not grow with their size.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::files;
use super::record::{self, Record, Version};
use crate::error::{At, Errno, Error, Result};
use crate::format::Change;

/// A save that history has, or an undo that had nothing to save.
pub struct Save {
    pub record: Record,
    /// Its changes, with a hash in place of each value.
    pub outline: Vec<Change<u64>>,
    /// It is the earliest save that is left of a command whose start history has dropped.
    pub follows_loss: bool,
    spot: Spot,
}

/// Where a record is stored.
#[derive(Default)]
pub struct Spot {
    file: Arc<PathBuf>,
    offset: u64,
}

impl Save {
    pub(super) fn new(record: Record, changes: Vec<Change>, spot: Spot) -> Self {
        let hash = |value: Option<Vec<u8>>| value.map(|value| XxHash3_64::oneshot(&value));
        let mut outline = Vec::with_capacity(changes.len());
        outline.extend(changes.into_iter().map(|change| Change {
            name: change.name,
            old: hash(change.old),
            new: hash(change.new),
            position: change.position,
        }));
        Self {
            record,
            outline,
            follows_loss: false,
            spot,
        }
    }

    /// Reads its changes, with their values.
    pub fn changes(&self) -> Result<Vec<Change>> {
        let read = || {
            let mut file = File::open(&*self.spot.file)?;
            let Some(version) = Version::read(&file)? else {
                return Ok(None);
            };
            file.seek(SeekFrom::Start(self.spot.offset))?;
            record::read(file, version)
        };
        match read() {
            Ok(Some((_, changes))) => Ok(changes),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error).at(&self.spot.file),
            _ => Err(Error::new(
                Errno::NOENT,
                "history has just dropped its save",
            )),
        }
    }

    fn is_retraction(&self) -> bool {
        self.outline.is_empty() && self.record.origin.undoes.is_empty()
    }
}

/// The saves of packages at or below `source`, and of their copies, newest first.
pub fn read(dir: &Path, source: &Path) -> Result<Vec<Save>> {
    let mut saves: Vec<Save> = Vec::new();
    let (mut starts, mut retracted) = (HashSet::new(), HashSet::new());
    for (path, _) in files::newest_first(dir)? {
        let visit = |mut save: Save| {
            let record = &save.record;
            if save.is_retraction() {
                retracted.insert(record.time);
                return;
            }
            if record.first == record.time {
                starts.insert(record.time);
            }
            let is_inside = |path: &Path| path.starts_with(source);
            let copy = record.copy.as_ref();
            if is_inside(&record.package) || copy.is_some_and(|copy| is_inside(&copy.original)) {
                // Equal authors share one command line in memory.
                let author = &mut save.record.origin.author;
                let last = saves.last().map(|last| &last.record.origin.author);
                if let Some(last) = last.filter(|&last| last == author) {
                    author.clone_from(last);
                }
                saves.push(save);
            }
        };
        match read_file(&path, visit) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            read => read.at(&path)?,
        }
    }
    saves.retain(|save| !retracted.contains(&save.record.time));
    saves.sort_unstable_by_key(|save| Reverse(save.record.time));
    for save in saves.iter_mut().rev() {
        save.follows_loss = !save.outline.is_empty() && starts.insert(save.record.first);
    }
    Ok(saves)
}

/// Visits each record up to the first that is torn.
fn read_file(path: &Path, mut visit: impl FnMut(Save)) -> io::Result<()> {
    // The limit that is left tells the offset, with no system call.
    let mut reader = BufReader::new(File::open(path)?).take(u64::MAX);
    let Some(version) = Version::read(&mut reader)? else {
        let path = path.display();
        log::warn!("{path}: passed over, because it is damaged or from a later xpakfs");
        return Ok(());
    };
    let file = Arc::new(path.to_owned());
    loop {
        let spot = Spot {
            file: Arc::clone(&file),
            offset: u64::MAX - reader.limit(),
        };
        match record::read(&mut reader, version)? {
            Some((record, changes)) => visit(Save::new(record, changes, spot)),
            None => return Ok(()),
        }
    }
}
