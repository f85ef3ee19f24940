//! The one way in which a package changes.

mod copy;
pub mod gpg;
mod replace;
mod rewrite;
mod signed_cache;
mod trust;
mod writable;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{RwLock, RwLockReadGuard};

use self::gpg::Key;
use self::replace::Replacement;
use self::rewrite::{QUICKLY_HASHED, Rewrite, Rewriter};
pub use self::signed_cache::SignedCache;
use super::disk::access::Caller;
use super::disk::dir::Dir;
use super::disk::file::{Stamp, retry_if_stale};
use super::disk::lock::Lock;
use super::history::{Build, History, Origin};
use super::index::{Agreement, Indexes};
use super::reader::{Opened, Reader};
use crate::error::{At, Errno, Error, Result};
use crate::format::{Change, Draft, Package, Protection, metadata};

#[derive(Default)]
pub struct Settings {
    /// The key that signs an edited gpkg again. Without a key, signed gpkgs are read-only.
    pub key: Option<Key>,
    pub history: Option<History>,
    /// Whether to refuse a save that would otherwise succeed with a warning.
    pub is_strict: bool,
}

pub struct Saver {
    reader: Arc<Reader>,
    indexes: Arc<Indexes>,
    rewriter: Rewriter,
    history: Option<History>,
    is_strict: bool,
    /// Each save holds a read lock on this, so that `close` can wait for all saves to end.
    is_closed: RwLock<bool>,
}

pub struct Saved {
    /// The version that the edit was applied to.
    pub before: Stamp,
    pub after: Stamp,
    pub changes: Vec<Change>,
}

/// Whether a command makes its changes, or only the checks that come before them.
#[derive(Clone, Copy)]
pub enum Run<'a> {
    Real(&'a Origin),
    Dry,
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

    pub fn key(&self) -> Option<&Key> {
        self.rewriter.key()
    }

    /// Why the package cannot be saved by anyone, if it cannot.
    pub fn protection(&self, package: &Package) -> Option<Protection> {
        self.rewriter.protection(package)
    }

    /// Fails if the package is protected or damaged, or if the daemon or the caller may not replace
    /// it. This runs no gpg, because the caller may never change anything.
    pub fn check_writable(&self, opened: &Opened<'_>, caller: Option<&Caller>) -> Result<()> {
        if let Some(protection) = self.protection(&opened.package) {
            return Err(protection).at(opened.path);
        }
        writable::check_rights(&self.indexes, opened.path, &opened.stamp(), caller)?;
        self.rewriter.verify(opened)
    }

    /// Fails, with the cause for the first of them, if this user may replace none of the packages.
    pub fn check_any_writable(&self, packages: &[(PathBuf, Stamp)]) -> Result<()> {
        let mut verdicts = packages
            .iter()
            .map(|(path, stamp)| writable::check_own_rights(&self.indexes, path, stamp));
        match verdicts.next() {
            Some(Err(first)) if verdicts.all(|verdict| verdict.is_err()) => Err(first),
            _ => Ok(()),
        }
    }

    /// Fails if the disk is too full to save the package with `edit`, which adds at most `len`
    /// bytes, if the package is small and corrupt, or if the save could not be signed. Other
    /// trouble is left for the save to find.
    pub fn precheck(
        &self,
        path: &Path,
        len: u64,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        retry_if_stale(|| {
            let Ok(opened) = self.reader.open(path) else {
                return Ok(());
            };
            if opened.stamp().size <= QUICKLY_HASHED {
                self.check_payload(&opened)?;
            }
            self.rewriter.precheck_signing(&opened)
        })?;
        let index = self.indexes.find(path).ok().flatten();
        if writable::has_ample_room(path, index, len) {
            return Ok(());
        }
        match retry_if_stale(|| self.rehearse(path, &mut edit)) {
            Err(error) if error.errno() == Errno::NOSPC => {
                Err(error.about(format_args!("cannot save {}", path.display())))
            }
            _ => Ok(()),
        }
    }

    /// Applies `edit` to the package as it is on disk, durably, and updates the index and history.
    ///
    /// `edit` runs again if another program changes the package meanwhile. `pause` runs after the
    /// last wait for a lock, just before the new file appears, and its result is returned. A mount
    /// locks its folder in `pause`, so that the file and the folder change as one step.
    pub fn save<G>(
        &self,
        path: &Path,
        origin: &Origin,
        edit: impl FnMut(&mut Draft) -> Result<()>,
        pause: impl Fn() -> G,
    ) -> Result<(Saved, G)> {
        self.save_as(None, path, origin, edit, pause)
    }

    /// Like `save`, but each attempt checks the rights of `caller` on the file that it replaces.
    pub fn save_as<G>(
        &self,
        caller: Option<&Caller>,
        path: &Path,
        origin: &Origin,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
        pause: impl Fn() -> G,
    ) -> Result<(Saved, G)> {
        let _entered = self.enter(path)?;
        let started = Instant::now();
        let attempt = self
            .history
            .as_ref()
            .map(|history| history.begin(path, origin));
        let (dir, name) = Dir::holding(path)?;
        // The lock is kept from one attempt to the next, so that only the first can lose a race.
        let mut held: Option<Replacement<'_>> = None;
        retry_if_stale(|| {
            let opened = self.reader.open(path)?;
            let before = opened.stamp();
            self.rewriter.forget_precheck(before);
            // Before the edit, because even a save that changes nothing tells what the file holds.
            writable::check_caller(path, &before, caller)?;
            let mut draft = opened.draft()?;
            edit(&mut draft).at(path)?;
            let mut saved = Saved {
                before,
                after: before,
                changes: draft.changes(),
            };
            let is_recorded = attempt.is_some() && !saved.changes.is_empty();
            let payload = is_recorded.then(|| Build::mark_of_payload(&opened));
            let build = payload.transpose()?.map(|mark| Build::new(mark, &draft));
            let before_swap = || {
                if let Some(attempt) = &attempt {
                    attempt.record(build, &saved.changes);
                }
                pause()
            };
            if saved.changes.is_empty() {
                let paused = before_swap();
                return Ok((saved, paused));
            }

            self.check_writable(&opened, caller)?;
            let faults = self.tolerated_faults(path, &draft)?;
            held.take_if(|replacement| replacement.lock.is_lost());
            let replacement = match &mut held {
                Some(replacement) => replacement,
                None => held.insert(self.lock(&dir, name, started)?),
            };
            let replaced = replacement.run(opened, Rewrite::Entries(&draft), before_swap);
            if let (Err(_), Some(attempt)) = (&replaced, &attempt) {
                attempt.retract();
            }
            let (after, paused) = replaced?;
            saved.after = after;

            log_save(path, &faults);
            Ok((saved, paused))
        })
    }

    /// Signs every member of a gpkg with the key. Returns `false` if the key has done so already.
    /// Signatures by the keys with the fingerprints `admitted` are replaced even if those keys are
    /// untrusted or have expired. A package that ends up wholly signed is noted in `cache`.
    pub fn sign(
        &self,
        path: &Path,
        admitted: &[String],
        is_dry_run: bool,
        cache: &SignedCache,
    ) -> Result<bool> {
        let _entered = self.enter(path)?;
        let started = Instant::now();
        let key = self.key().ok_or(Protection::Signed).at(path)?;
        let (dir, name) = Dir::holding(path)?;
        retry_if_stale(|| {
            let opened = self.reader.open(path)?;
            let package = &opened.package;
            let file = &opened.file;
            let members = opened.consistent(package.signatures(file, key.keyring()))?;
            if trust::is_wholly_signed(&members, key) {
                let signatures = members.iter().flat_map(|member| &member.signatures);
                cache.insert(&file.stamp, signatures);
                return Ok(false);
            }
            trust::check_replaceable(&members, key, admitted).at(path)?;
            opened.consistent(package.verify_digests(file))?;
            if members.iter().any(|member| member.signatures.is_empty())
                && self.agreement(&opened)? == Agreement::Corrupt
            {
                return Err(replace::corrupt()).at(path);
            }
            writable::check_rights(&self.indexes, path, &opened.stamp(), None)?;
            if !is_dry_run {
                let draft = opened.draft()?;
                let lock = self.lock(&dir, name, started)?;
                let (after, ()) = lock.run(opened, Rewrite::Signatures(&draft), || ())?;
                cache.insert(&after, key.samples());
            }
            Ok(true)
        })
    }

    /// The changes that `save` would make. Fails where `save` would refuse them.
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
                self.check_savable(&opened)?;
                self.tolerated_faults(path, &draft)?;
            }
            Ok(changes)
        })
    }

    /// `save` or `plan`, as `run` says.
    pub fn edit(
        &self,
        path: &Path,
        run: Run<'_>,
        edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<Vec<Change>> {
        match run {
            Run::Real(origin) => {
                let (saved, ()) = self.save(path, origin, edit, || ())?;
                Ok(saved.changes)
            }
            Run::Dry => self.plan(path, edit),
        }
    }

    /// Waits for the saves under way, refuses any more, and brings the index up to date.
    pub fn close(&self) -> Result<()> {
        *self.is_closed.write() = true;
        self.indexes.sync()
    }

    /// For dry runs: makes every check of the package that a save makes, and writes nothing.
    fn check_savable(&self, opened: &Opened<'_>) -> Result<()> {
        self.check_writable(opened, None)?;
        self.check_payload(opened)?;
        self.rewriter.precheck_signing(opened)
    }

    /// What Portage would reject in the edited entries. A strict saver fails if there is any.
    fn tolerated_faults(&self, path: &Path, draft: &Draft) -> Result<Vec<String>> {
        let faults = metadata::new_faults(draft, path.as_os_str().as_bytes());
        if self.is_strict && !faults.is_empty() {
            let faults = faults.join("; ");
            let cause = format!("not saved, because Portage would reject it: {faults}");
            return Err(Error::new(Errno::INVAL, cause)).at(path);
        }
        Ok(faults)
    }

    /// Writes all that the save would write, to see whether it fits, and throws it away.
    fn rehearse(&self, path: &Path, edit: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        let opened = self.reader.open(path)?;
        let mut draft = opened.draft()?;
        edit(&mut draft)?;
        if draft.changes().is_empty() {
            return Ok(());
        }
        let (dir, name) = Dir::holding(path)?;
        self.lock(&dir, name, Instant::now())?
            .rehearse(&opened, Rewrite::Entries(&draft))
    }

    /// Fails if a save would refuse the package because it does not match its stanza's digests.
    pub fn check_payload(&self, opened: &Opened<'_>) -> Result<()> {
        if opened.package.has_own_digests() {
            return Ok(());
        }
        match self.agreement(opened) {
            // The save itself will log the warning.
            Ok(Agreement::Doubtful) if !self.is_strict => Ok(()),
            Ok(agreement) => {
                replace::check_payload(agreement, opened.path, self.is_strict).at(opened.path)
            }
            Err(_) => Ok(()),
        }
    }

    fn agreement(&self, opened: &Opened<'_>) -> Result<Agreement> {
        let Some(index) = self.indexes.find(opened.path)? else {
            return Ok(Agreement::Unknown);
        };
        let digests = self.rewriter.digests(opened)?;
        self.indexes
            .agreement(index, opened.path, &opened.stamp(), &digests)
    }

    /// Begins a save. `close` waits until the returned guard is dropped.
    fn enter(&self, path: &Path) -> Result<RwLockReadGuard<'_, bool>> {
        let is_closed = self.is_closed.read();
        if *is_closed {
            let cause = "not saved, because xpakfs is stopping";
            return Err(Error::new(Errno::NOTCONN, cause)).at(path);
        }
        Ok(is_closed)
    }

    fn lock<'a>(
        &'a self,
        dir: &'a Dir,
        name: &'a OsStr,
        started: Instant,
    ) -> Result<Replacement<'a>> {
        Ok(Replacement {
            indexes: &self.indexes,
            rewriter: &self.rewriter,
            lock: Lock::acquire(dir, name)?,
            name,
            started,
            is_strict: self.is_strict,
        })
    }
}

fn log_save(path: &Path, faults: &[String]) {
    let path = path.display();
    log::info!("saved {path}");
    for fault in faults {
        log::warn!("{path}: saved as written, but Portage will reject it: {fault}");
    }
}
