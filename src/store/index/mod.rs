//! Keeping `Packages` and `Packages.gz` right. Only [`Indexes`] writes them.
//!
//! From just before a package is replaced until clients can get its new stanza, a marker stands
//! beside it. A stanza that is not written at once is a debt, in the backlog and in that marker.

mod agreement;
mod backlog;
mod file;
mod listing;
pub mod marker;
mod reindex;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use parking_lot::Mutex;

pub use self::agreement::Agreement;
use self::backlog::{Backlog, Debt, Debts};
use self::file::StagedIndex;
pub use self::file::{
    GZIPPED, PLAIN, check_writable, has_compress_index, nearby, open, package_of, read, stanza_path,
};
use self::listing::Listings;
pub use self::reindex::Correction;
use super::digest::Digests;
use super::disk::dir::Dir;
use super::disk::file::{Stamp, retry_if_stale};
use super::disk::lock::Lock;
use super::reader::Reader;
use super::times::{IndexTime, Urgency};
use crate::error::{At, Errno, Result};
use crate::format::index::PackedFields;

/// What the index in the directory `index` is to say of `package`, after a save that began at
/// `started`.
pub struct Stanza<'a> {
    pub index: &'a Path,
    pub package: &'a Path,
    pub fields: PackedFields,
    pub started: Instant,
}

pub struct Indexes {
    reader: Arc<Reader>,
    listings: Listings,
    backlog: Backlog,
    /// Held while debts are being paid, so that `sync` waits for those too. It holds how long
    /// the indexes were locked the last time.
    paying: Mutex<Duration>,
}

impl Indexes {
    pub(super) fn new(reader: Arc<Reader>) -> Self {
        Self {
            reader,
            listings: Listings::default(),
            backlog: Backlog::default(),
            paying: Mutex::default(),
        }
    }

    /// The directory of the nearest index that lists the package.
    pub(super) fn find<'a>(&self, package: &'a Path) -> Result<Option<&'a Path>> {
        for dir in nearby(package) {
            if self.listings.lists(dir, package)? {
                return Ok(Some(dir));
            }
        }
        Ok(None)
    }

    /// Like `find`, but allows for Portage, which moves a new package into place before it
    /// writes the stanza and holds the index's lock over both.
    pub(super) fn find_when_settled<'a>(&self, package: &'a Path) -> Result<Option<&'a Path>> {
        if let Some(dir) = self.find(package)? {
            return Ok(Some(dir));
        }
        for dir in nearby(package).filter_map(|dir| Dir::open(dir).ok()) {
            if Lock::is_held(&dir, PLAIN.as_ref()) {
                Lock::acquire(&dir, PLAIN.as_ref()).ok();
            }
        }
        self.find(package)
    }

    /// Compares a package with its stanza.
    pub(super) fn agreement(
        &self,
        index: &Path,
        package: &Path,
        file: &Stamp,
        digests: &Digests,
    ) -> Result<Agreement> {
        // A marker goes only once its stanza is written, so it must be looked for first.
        if marker::exists(package, &digests.md5) {
            return Ok(Agreement::Sound);
        }
        let stanza = self.listings.stanza(index, package)?;
        Ok(stanza.map_or(Agreement::Unknown, |stanza| {
            Agreement::of(&stanza, file, digests)
        }))
    }

    /// Runs `swap`, which replaces the version `before` in `dir` by one with the digest `md5`,
    /// under the index's lock. The stanza is then written, or else owed.
    pub(super) fn update<G>(
        &self,
        stanza: Stanza<'_>,
        md5: &str,
        dir: &Dir,
        before: &Stamp,
        swap: impl FnOnce() -> Result<(Stamp, G)>,
    ) -> Result<(Stamp, G)> {
        let (index, package) = (stanza.index, stanza.package);
        let index_dir = Dir::open(index)?;
        let mut lock = Lock::acquire(&index_dir, PLAIN.as_ref())?;
        let staged_index = self.stage(&lock, &stanza)?;

        let name = package.file_name().unwrap_or_default();
        marker::create(dir, name, md5)?;
        let mut debt = Debt::for_marker(md5.to_owned());
        let (after, paused) = match swap() {
            Ok(swapped) => swapped,
            Err(error) => {
                // Without an exchange, a failed sync of the directory leaves the new file in place.
                let is_ours = ![Errno::STALE, Errno::NOENT].contains(&error.errno())
                    && dir.stamp(name).is_ok_and(|now| !now.is_same_file(before));
                if is_ours {
                    self.backlog.owe(index, package, debt);
                } else {
                    marker::remove(package, &debt.md5s);
                }
                return Err(error);
            }
        };

        debt.last = Some((after, stanza.fields));
        let is_deferred = staged_index.is_none();
        match staged_index.map(StagedIndex::commit) {
            Some(Ok(true)) => marker::remove(package, &debt.md5s),
            Some(Err(error)) => {
                let shown = package.display();
                log::error!("{shown} is saved, but its stanza is not yet: {error}");
                self.backlog.owe(index, package, debt);
            }
            Some(Ok(false)) | None => self.backlog.owe(index, package, debt),
        }
        if is_deferred {
            lock.leave_file();
        }
        self.backlog.count_save(stanza.started);
        Ok((after, paused))
    }

    /// Writes what `update` would write, and throws it away.
    pub(super) fn rehearse(&self, stanza: &Stanza<'_>) -> Result<()> {
        let dir = Dir::open(stanza.index)?;
        self.stage(&Lock::acquire(&dir, PLAIN.as_ref())?, stanza)
            .map(drop)
    }

    /// Takes over the debt of a dead process, which left a marker with the digest `md5`.
    pub(super) fn inherit(&self, index: &Path, package: &Path, md5: &str) {
        self.backlog
            .owe(index, package, Debt::for_marker(md5.to_owned()));
    }

    /// Starts the thread that lets saves share index writes. Without it each save writes its own.
    pub fn share_writes(self: &Arc<Self>) {
        self.backlog.set_has_writer();
        let indexes = Arc::clone(self);
        thread::spawn(move || {
            let mut was_failing = false;
            loop {
                let last_write = *indexes.paying.lock();
                indexes.backlog.wait_until_due(last_write);
                let outcome = indexes.pay_all(Urgency::Usual);
                if let (Err(error), false) = (&outcome, was_failing) {
                    log::error!("the index is behind, and will be tried again: {error}");
                }
                was_failing = outcome.is_err();
            }
        });
    }

    /// Returns once the index shows every save so far, to clients too.
    pub fn sync(&self) -> Result<()> {
        while !self.pay_all(Urgency::Awaited)? {
            thread::sleep(IndexTime::PATIENCE);
        }
        Ok(())
    }

    /// Makes the corrections to the index in `dir` in one write, and mends whatever else Portage
    /// would misread in it, or in the stanzas below `part`. Makes the index if there is none.
    /// Returns the packages whose corrections still held.
    pub fn reindex(
        &self,
        dir: &Path,
        part: &Path,
        mut corrections: Vec<Correction>,
    ) -> Result<Vec<PathBuf>> {
        let dir = Dir::open(dir)?;
        let lock = || Lock::acquire(&dir, PLAIN.as_ref());
        let mut is_news = {
            let lock = lock()?;
            // What was learnt of a package does not hold for a later version.
            corrections.retain(|it| Stamp::of(&it.package).ok() == it.stamp);
            reindex::stage(&lock, part, &corrections)?.commit()?
        };
        // After a mass edit, the times may have to wait for the clock.
        while !is_news {
            thread::sleep(IndexTime::PATIENCE);
            is_news = StagedIndex::new(&lock()?, &HashMap::new(), Urgency::Awaited)?.commit()?;
        }
        Ok(corrections.into_iter().map(|it| it.package).collect())
    }

    /// The index with the stanza, unless that may be left for later.
    fn stage<'a>(&self, lock: &'a Lock<'_>, stanza: &Stanza) -> Result<Option<StagedIndex<'a>>> {
        if self.backlog.may_defer(stanza.started) {
            return Ok(None);
        }
        let update = HashMap::from([(stanza_path(stanza.index, stanza.package), &stanza.fields)]);
        StagedIndex::new(lock, &update, Urgency::Usual).map(Some)
    }

    /// Returns whether the debts are paid. They remain if clients cannot tell a new index from
    /// the old.
    fn pay_all(&self, urgency: Urgency) -> Result<bool> {
        let mut took = self.paying.lock();
        *took = Duration::ZERO;
        let indexes = self.backlog.indexes().into_iter();
        let outcomes: Vec<_> = indexes
            .map(|index| self.pay(&index, urgency, &mut took))
            .collect();
        self.backlog
            .set_failing(outcomes.iter().any(Result::is_err));
        outcomes
            .into_iter()
            .try_fold(true, |all, one| Ok(one? && all))
    }

    fn pay(&self, index: &Path, urgency: Urgency, took: &mut Duration) -> Result<bool> {
        let dir = match Dir::open(index) {
            Err(error) if error.errno() == Errno::NOENT => {
                // The markers went with the directory, and will bring the debts back with it.
                let count = self.backlog.take(index).len();
                log::warn!("{count} stanzas are left unwritten: {error}");
                return Ok(true);
            }
            dir => dir?,
        };
        let lock = Lock::acquire(&dir, PLAIN.as_ref())?;
        let started = Instant::now();
        let mut debts = self.backlog.take(index);
        let outcome = self.write_stanzas(&lock, &mut debts, urgency);
        match outcome {
            Ok(true) => debts
                .iter()
                .for_each(|(path, debt)| marker::remove(path, &debt.md5s)),
            _ => self.backlog.put_back(index, debts),
        }
        *took += started.elapsed();
        outcome
    }

    fn write_stanzas(&self, lock: &Lock<'_>, debts: &mut Debts, urgency: Urgency) -> Result<bool> {
        let mut updates = HashMap::new();
        for (package, debt) in debts {
            let is_current = |(stamp, _): &(Stamp, PackedFields)| {
                Stamp::of(package).is_ok_and(|now| now == *stamp)
            };
            debt.last = match mem::take(&mut debt.last).filter(is_current) {
                None => self.stanza_if_ours(package, &debt.md5s)?,
                current => current,
            };
            if let Some((_, fields)) = &debt.last {
                updates.insert(stanza_path(lock.dir().path(), package), fields);
            }
        }
        if updates.is_empty() {
            return Ok(true);
        }
        StagedIndex::new(lock, &updates, urgency)?.commit()
    }

    /// The stanza for a package whose bytes are ones that we saved. To describe any other file
    /// in the index would be to vouch for what may be a corrupt download.
    fn stanza_if_ours(
        &self,
        package: &Path,
        md5s: &[String],
    ) -> Result<Option<(Stamp, PackedFields)>> {
        let stanza = retry_if_stale(|| {
            let opened = self.reader.open(package)?;
            let digests = Digests::of_file(&opened.file).at(package)?;
            let fields = digests.stanza(&opened.stamp(), &opened.draft()?);
            let fields = PackedFields::new(&fields);
            let is_ours = md5s.contains(&digests.md5);
            Ok(is_ours.then_some((opened.stamp(), fields)))
        });
        let is_gone = || !Stamp::of(package).is_ok_and(|now| now.kind().is_file());
        match stanza {
            Err(error) if error.is_damage() || is_gone() => Ok(None),
            stanza => stanza,
        }
    }
}
