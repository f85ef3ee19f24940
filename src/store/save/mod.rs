//! The one way in which a package changes.
//!
//! Everything that needs disk space is written and synced before the package is replaced, so a
//! save that fails has changed nothing.

pub mod gpg;
mod rewrite;
mod trust;
mod writable;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;

use self::gpg::Key;
use self::rewrite::Rewriter;
use super::digest::Digests;
use super::disk::access::Caller;
use super::disk::dir::Dir;
use super::disk::file::{Stamp, changed_meanwhile, retry_if_stale};
use super::disk::lock::Lock;
use super::disk::staged::Staged;
use super::history::{History, Origin};
use super::index::{Agreement, Indexes, Stanza};
use super::reader::{Opened, Reader};
use crate::error::{At, Errno, Error, Result};
use crate::format::index::entry_fields;
use crate::format::{Change, Draft, Package, Protection, metadata};

#[derive(Default)]
pub struct Settings {
    /// Signs the signed gpkgs again, which are read-only without it.
    pub key: Option<Key>,
    pub history: Option<History>,
    /// Refuses the saves that would otherwise get a warning.
    pub is_strict: bool,
}

pub struct Saver {
    reader: Arc<Reader>,
    indexes: Arc<Indexes>,
    rewriter: Rewriter,
    history: Option<History>,
    is_strict: bool,
    /// Each save holds this for reading, so that `close` can wait for them all.
    is_closed: RwLock<bool>,
}

pub struct Saved {
    /// The version that the edit was applied to.
    pub before: Stamp,
    pub after: Stamp,
    pub changes: Vec<Change>,
}

impl Saver {
    pub(super) fn new(reader: Arc<Reader>, indexes: Arc<Indexes>, settings: Settings) -> Self {
        Self {
            reader,
            indexes,
            rewriter: Rewriter::new(settings.key),
            history: settings.history,
            is_strict: settings.is_strict,
            is_closed: RwLock::new(false),
        }
    }

    pub fn history(&self) -> Option<&History> {
        self.history.as_ref()
    }

    /// Why the package cannot be saved by anyone, if it cannot.
    pub fn protection(&self, package: &Package) -> Option<Protection> {
        self.rewriter.protection(package)
    }

    /// Whether a save could succeed, and for a caller, whether they could make it themselves.
    pub fn check_writable(&self, opened: &Opened<'_>, caller: Option<&Caller>) -> Result<()> {
        if let Some(protection) = self.protection(&opened.package) {
            return Err(protection).at(opened.path);
        }
        writable::check_rights(&self.indexes, opened.path, &opened.stamp(), caller)?;
        self.rewriter.check_signatures(opened)
    }

    /// Fails with ENOSPC if the package could not be saved with `edit`, which adds at most `len`
    /// bytes. Any other trouble is left for the save to find.
    pub fn check_room(
        &self,
        path: &Path,
        len: u64,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let index = self.indexes.find(path).ok().flatten();
        if writable::has_ample_room(path, index, len) {
            return Ok(());
        }
        match retry_if_stale(|| self.rehearse(path, index, &mut edit)) {
            Err(error) if error.errno() == Errno::NOSPC => {
                Err(error.about(format_args!("cannot save {}", path.display())))
            }
            _ => Ok(()),
        }
    }

    /// Applies `edit` to the package as it is on disk, durably, and updates the index and history.
    ///
    /// `edit` runs again if another program changes the package meanwhile. `pause` runs once all
    /// waiting is over, just before the new file appears, and what it returns is handed back: a
    /// caller can lock its own picture of the package there, and update both as one step.
    pub fn save<G>(
        &self,
        path: &Path,
        origin: &Origin,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
        pause: impl Fn() -> G,
    ) -> Result<(Saved, G)> {
        let is_closed = self.is_closed.read();
        if *is_closed {
            let cause = "not saved, because xpakfs is stopping";
            return Err(Error::new(Errno::NOTCONN, cause)).at(path);
        }
        let started = Instant::now();
        let attempt = self
            .history
            .as_ref()
            .map(|history| history.begin(path, origin));
        let (dir, name) = Dir::holding(path)?;
        let mut lock = None;
        retry_if_stale(|| {
            let opened = self.reader.open(path)?;
            let before = opened.stamp();
            let mut draft = opened.draft()?;
            edit(&mut draft).at(path)?;
            let mut saved = Saved {
                before,
                after: before,
                changes: draft.changes(),
            };
            let before_swap = || {
                attempt
                    .iter()
                    .for_each(|attempt| attempt.record(&saved.changes));
                pause()
            };
            if saved.changes.is_empty() {
                let paused = before_swap();
                return Ok((saved, paused));
            }

            self.check_writable(&opened, None)?;
            let faults = metadata::new_faults(&draft, path.as_os_str().as_bytes());
            if self.is_strict && !faults.is_empty() {
                let faults = faults.join("; ");
                let cause = format!("not saved, because Portage would reject it: {faults}");
                return Err(Error::new(Errno::INVAL, cause)).at(path);
            }
            let lock = match &mut lock {
                Some(lock) => lock,
                None => lock.insert(Lock::acquire(&dir, name)?),
            };
            let replaced = self.replace(lock, name, opened, &draft, started, before_swap);
            if let (Err(_), Some(attempt)) = (&replaced, &attempt) {
                attempt.retract();
            }
            let (after, paused) = replaced.map_err(|error| blame(error, &dir, name, &before))?;
            saved.after = after;

            log_save(path, &faults);
            Ok((saved, paused))
        })
    }

    /// The changes that `save` would make.
    pub fn plan(
        &self,
        path: &Path,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<Vec<Change>> {
        retry_if_stale(|| {
            let opened = self.reader.open(path)?;
            let mut draft = opened.draft()?;
            edit(&mut draft).at(path)?;
            let changes = draft.changes();
            if !changes.is_empty() {
                self.check_writable(&opened, None)?;
            }
            Ok(changes)
        })
    }

    /// Waits for the saves under way, refuses any more, and brings the index up to date.
    pub fn close(&self) -> Result<()> {
        *self.is_closed.write() = true;
        self.indexes.sync()
    }

    fn replace<G>(
        &self,
        lock: &Lock<'_>,
        name: &OsStr,
        opened: Opened<'_>,
        draft: &Draft,
        started: Instant,
        pause: impl Fn() -> G,
    ) -> Result<(Stamp, G)> {
        let (path, before) = (opened.path, opened.stamp());
        if lock.dir().stamp(name)? != before {
            return Err(changed_meanwhile());
        }
        let index = self.indexes.find_when_settled(path)?;
        let staged = Staged::create(lock, name)?;
        let digests = self
            .rewriter
            .rewrite(&opened, draft, &staged, index.is_some())?;
        if let Some((index, digests)) = index.zip(digests.as_ref())
            && !opened.package.has_own_digests()
        {
            let old = Digests::resumed(&opened.file, Some(digests.checkpoint.clone()))?;
            let agreement = self.indexes.agreement(index, path, &before, &old)?;
            check_payload(agreement, path, self.is_strict)?;
        }
        let is_signed = opened.package.protection().is_some();
        // Network filesystems keep a replaced file under a hidden name while it is open.
        drop(opened);

        let swap = || {
            let paused = pause();
            Ok((staged.replace_version(&before)?, paused))
        };
        let (after, paused) = match index.zip(digests.as_ref()) {
            Some((index, digests)) => {
                let stanza = Stanza {
                    index,
                    package: path,
                    fields: digests.stanza(&Stamp::of_open(&staged.file)?, draft),
                    started,
                };
                self.indexes
                    .update(stanza, &digests.md5, lock.dir(), &before, swap)?
            }
            None if self.indexes.find_when_settled(path)?.is_some() => {
                return Err(changed_meanwhile());
            }
            None => swap()?,
        };
        self.rewriter.remember(after, digests, is_signed);
        Ok((after, paused))
    }

    /// Writes what a save would write, and throws it away.
    fn rehearse(
        &self,
        package: &Path,
        index: Option<&Path>,
        edit: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let (started, opened) = (Instant::now(), self.reader.open(package)?);
        let mut draft = opened.draft()?;
        edit(&mut draft)?;
        if draft.changes().is_empty() {
            return Ok(());
        }
        let (dir, name) = Dir::holding(package)?;
        let lock = Lock::acquire(&dir, name)?;
        let staged = Staged::create(&lock, name)?;
        self.rewriter.rewrite(&opened, &draft, &staged, false)?;

        let Some(index) = index else { return Ok(()) };
        let _for_the_marker = Staged::create(&lock, name)?;
        self.indexes.rehearse(&Stanza {
            index,
            package,
            fields: entry_fields(&draft),
            started,
        })
    }
}

/// New digests would vouch for the payload, and destroy the only sign that it has rotted.
fn check_payload(agreement: Agreement, path: &Path, is_strict: bool) -> Result<()> {
    match agreement {
        Agreement::Corrupt => {
            let cause = "it does not match its digests in the index although its size and mtime \
                do, so it may be corrupt; rebuild it or fetch it again";
            return Err(Error::new(Errno::IO, cause));
        }
        Agreement::Doubtful if is_strict => {
            let cause = "it does not match its digests in the index; if it was changed on purpose \
                run xpakfs check --reindex, else rebuild it";
            return Err(Error::new(Errno::INVAL, cause));
        }
        Agreement::Doubtful => log::warn!(
            "{}: did not match its digests in the index, which now vouches for it; \
             rebuild it unless it was changed on purpose",
            path.display()
        ),
        Agreement::Sound | Agreement::Unknown => {}
    }
    Ok(())
}

/// A file that is written in place under a save fails it in any number of ways, and each of them
/// deserves another try.
fn blame(error: Error, dir: &Dir, name: &OsStr, before: &Stamp) -> Error {
    let error = match dir.stamp(name) {
        Ok(now) if now.is_same_file(before) && !now.is_same_content(before) => changed_meanwhile(),
        _ => error,
    };
    error.about(format_args!("cannot save {}", dir.join(name).display()))
}

fn log_save(path: &Path, faults: &[String]) {
    let path = path.display();
    log::info!("saved {path}");
    for fault in faults {
        log::warn!("{path}: saved as written, but Portage will reject it: {fault}");
    }
}
