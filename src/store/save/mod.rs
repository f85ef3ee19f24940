//! The one way in which a package changes.
//!
//! Everything that needs disk space is written and synced before the package is replaced, so a
//! save that fails has changed nothing.

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use super::digest::Digests;
use super::dir::Dir;
use super::file::Stamp;
use super::history::History;
use super::index::Agreement;
use super::lock::Lock;
use super::staged::Staged;
use super::stanza::Stanza;
use super::{Opened, Store, changed_meanwhile, retry_if_stale};
use crate::error::{At, Errno, Error, Result};
use crate::format::{Change, Draft, lint};

pub struct Saved {
    /// The version that the edit was applied to.
    pub before: Stamp,
    pub after: Stamp,
    pub changes: Vec<Change>,
}

impl Store {
    /// Applies `edit` to the package as it is on disk, durably, and updates the index and history.
    ///
    /// `edit` runs again if another program changes the package meanwhile. `pause` runs once all
    /// waiting is over, just before the new file appears, and what it returns is handed back: a
    /// caller can lock its own picture of the package there, and update both as one step.
    pub fn save<G>(
        &self,
        path: &Path,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
        pause: impl Fn() -> G,
    ) -> Result<(Saved, G)> {
        let is_closed = self.is_closed.read();
        if *is_closed {
            let cause = "not saved, because xpakfs is stopping";
            return Err(Error::new(Errno::NOTCONN, cause)).at(path);
        }
        let started = Instant::now();
        let (dir, name) = Dir::holding(path)?;
        let mut lock = None;
        retry_if_stale(|| {
            let opened = self.open(path)?;
            let before = opened.stamp();
            let mut draft = opened.draft()?;
            let old_faults = lint::warnings(&draft, name.as_bytes());
            edit(&mut draft).at(path)?;
            let mut saved = Saved {
                before,
                after: before,
                changes: draft.changes(),
            };
            if saved.changes.is_empty() {
                return Ok((saved, pause()));
            }

            self.check_writable(&opened, None)?;
            let lock = match &mut lock {
                Some(lock) => lock,
                None => lock.insert(Lock::acquire(&dir, name)?),
            };
            let recorded = Cell::new(None);
            let before_swap = || {
                let record = |history: &History| history.record(path, &saved.changes);
                recorded.set(self.history.as_ref().map(record));
                pause()
            };
            let replaced = self.replace(lock, name, opened, &draft, started, before_swap);
            if let (Err(_), Some(history), Some(time)) = (&replaced, &self.history, recorded.get())
            {
                history.retract(path, time);
            }
            let (after, paused) = replaced.map_err(|error| blame(error, &dir, name, &before))?;
            saved.after = after;

            self.backlog.count_save(started);
            log_save(path, &old_faults, &lint::warnings(&draft, name.as_bytes()));
            Ok((saved, paused))
        })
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
        let digests = self.rewrite(&opened, draft, &staged, index.is_some())?;
        if let Some((index, digests)) = index.zip(digests.as_ref())
            && !opened.package.has_own_digests()
        {
            let old = Digests::resumed(&opened.file, Some(digests.checkpoint.clone()))?;
            check_payload(self.indexes.agreement(index, path, &before, &old)?, path)?;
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
                    md5: digests.md5.clone(),
                };
                let may_defer = self.backlog.may_defer(started);
                self.swap_with_stanza(stanza, lock.dir(), &before, may_defer, swap)?
            }
            None if self.indexes.find_when_settled(path)?.is_some() => {
                return Err(changed_meanwhile());
            }
            None => swap()?,
        };
        if let Some(checkpoint) = digests.map(|digests| digests.checkpoint)
            && checkpoint.is_worth_keeping()
        {
            self.checkpoints.insert(after, checkpoint, 256);
        }
        if is_signed {
            self.verified.insert(after, (), 0);
        }
        Ok((after, paused))
    }
}

/// New digests would vouch for the payload, and destroy the only sign that it has rotted.
fn check_payload(agreement: Agreement, path: &Path) -> Result<()> {
    match agreement {
        Agreement::Corrupt => {
            let cause = "it does not match its digests in the index although its size and mtime \
                do, so it may be corrupt; rebuild it or fetch it again";
            return Err(Error::new(Errno::IO, cause));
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

fn log_save(path: &Path, old_faults: &[String], faults: &[String]) {
    let path = path.display();
    log::info!("saved {path}");
    for fault in faults.iter().filter(|fault| !old_faults.contains(fault)) {
        log::warn!("{path}: saved as written, but Portage will reject it: {fault}");
    }
}
