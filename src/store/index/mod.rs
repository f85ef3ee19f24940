//! Keeping `Packages` and `Packages.gz` right. Only [`Indexes`] writes them.
//!
//! From just before a package is replaced until clients can get its new stanza, a marker stands
//! beside it. For that time the stanza is *pending*, and the backlog has it.

mod agreement;
mod backlog;
mod file;
mod flush;
mod header;
pub mod marker;
mod namesakes;
mod offsets;
mod pending;
mod reindex;
mod staged;
mod update;
mod write;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::agreement::Agreement;
use self::backlog::Backlog;
pub use self::file::{
    GZIPPED, PLAIN, check_writable, has_compress_index, nearby, open, open_following, package_of,
    read, stanza_path,
};
use self::namesakes::Namesakes;
use self::offsets::StanzaOffsets;
use self::pending::{Pending, SavedVersion};
pub use self::reindex::Correction;
use self::update::Update;
use self::write::{IndexWrite, Wanted};
use super::digest::Digests;
use super::disk::dir::Dir;
use super::disk::file::Stamp;
use super::disk::leftover::Marker;
use super::disk::lock::Lock;
use super::reader::Reader;
use super::times::Timing;
use crate::error::{Errno, Error, Result};
use crate::format::index::PackedFields;

/// What the index in the directory `index` is to say of `package`, after a save that began at
/// `started`.
pub struct Stanza<'a> {
    pub index: &'a Path,
    pub package: &'a Path,
    /// The package's next version, which is not in place yet.
    pub file: &'a File,
    pub fields: PackedFields,
    pub started: Instant,
}

/// A change to a package file, which its index must follow.
struct FileChange<'a> {
    index: &'a Path,
    package: &'a Path,
    /// The package's directory.
    dir: &'a Dir,
    /// `None` if the file is deleted.
    new: Option<NewFile<'a>>,
    /// The file that is replaced. `None` if the package is added or deleted.
    replaced: Option<&'a Stamp>,
    started: Instant,
}

struct NewFile<'a> {
    file: &'a File,
    md5: &'a str,
    fields: PackedFields,
}

pub struct Indexes {
    reader: Arc<Reader>,
    offsets: StanzaOffsets,
    backlog: Backlog,
    /// Held during a flush. The value is how long the last flush kept the indexes locked.
    flushing: Mutex<Duration>,
}

impl Indexes {
    pub(super) fn new(reader: Arc<Reader>) -> Self {
        Self {
            reader,
            offsets: StanzaOffsets::default(),
            backlog: Backlog::default(),
            flushing: Mutex::default(),
        }
    }

    /// The directory of the nearest index that lists the package, or else of one that is about to.
    pub(super) fn find<'a>(&self, package: &'a Path) -> Result<Option<&'a Path>> {
        for dir in nearby(package) {
            if self.offsets.lists(dir, package)? {
                return Ok(Some(dir));
            }
        }
        let is_being_added = |dir: &&Path| marker::pending_listing(dir, package).is_some();
        // An index that Portage did not write may list a package at any depth. An unreadable file
        // that far up is most likely another program's, and must not block the save.
        let mut farther = package.ancestors().skip(1 + nearby(package).count());
        let lists = |dir: &&Path| self.offsets.lists(dir, package).unwrap_or(false);
        let near = nearby(package).find(is_being_added);
        Ok(near.or_else(|| farther.find(lists)))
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
        // A marker goes only once its stanza is written, so look for the marker first.
        if marker::is_saved_as(package, &digests.md5) {
            return Ok(Agreement::Sound);
        }
        let stanza = self.offsets.stanza(index, package)?;
        Ok(stanza.map_or(Agreement::Unknown, |stanza| {
            Agreement::of(&stanza, file, digests)
        }))
    }

    /// Runs `swap`, which replaces the version `before` in `dir` by one with the digest `md5`,
    /// under the index's lock. The stanza is then written, or else left pending.
    pub(super) fn update<G>(
        &self,
        stanza: Stanza<'_>,
        md5: &str,
        dir: &Dir,
        before: &Stamp,
        swap: impl FnOnce() -> Result<(Stamp, G)>,
    ) -> Result<(Stamp, G)> {
        let change = FileChange::to(stanza, md5, dir, Some(before));
        self.follow(change, swap, |&(after, _)| Some(after))
    }

    /// Like `update`, for a package that `place` puts where there is none. The index gains a
    /// stanza.
    pub(super) fn add<G>(
        &self,
        stanza: Stanza<'_>,
        md5: &str,
        dir: &Dir,
        place: impl FnOnce() -> Result<(Stamp, G)>,
    ) -> Result<(Stamp, G)> {
        let change = FileChange::to(stanza, md5, dir, None);
        self.follow(change, place, |&(after, _)| Some(after))
    }

    /// Like `update`, for a package that `unlink` deletes from `dir`. The index loses its stanza.
    pub(super) fn remove(
        &self,
        index: &Path,
        package: &Path,
        dir: &Dir,
        started: Instant,
        unlink: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let change = FileChange {
            index,
            package,
            dir,
            new: None,
            replaced: None,
            started,
        };
        self.follow(change, unlink, |()| None)
    }

    /// Writes what `update` would write, and throws it away.
    pub(super) fn rehearse(&self, stanza: &Stanza<'_>) -> Result<()> {
        let dir = Dir::open(stanza.index)?;
        let lock = Lock::acquire(&dir, PLAIN.as_ref())?;
        if !self.backlog.may_defer(stanza.started) {
            stage(&lock, stanza.package, Update::Refresh(&stanza.fields))?;
        }
        Ok(())
    }

    /// Takes over a stanza that a dead process has left pending, with `marker`.
    pub(super) fn inherit(&self, index: &Path, package: &Path, marker: &Marker) {
        self.backlog
            .add(index, package, Pending::new(vec![marker.clone()]));
    }

    /// Runs `act`, which makes the change, under the index's lock and with markers in place.
    fn follow<T>(
        &self,
        change: FileChange<'_>,
        act: impl FnOnce() -> Result<T>,
        new_stamp: impl FnOnce(&T) -> Option<Stamp>,
    ) -> Result<T> {
        let FileChange {
            index,
            package,
            dir,
            started,
            ..
        } = change;
        let index_dir = Dir::open(index)?;
        let mut lock = Lock::acquire(&index_dir, PLAIN.as_ref())?;
        let mut pending = Pending::new(change.markers()?);
        let is_deferred = self.backlog.may_defer(started);
        if !is_deferred {
            self.offsets.refresh(index)?;
        }
        let fields = change.new.map(|new| self.set_apart(index, package, new));
        let fields = fields.transpose()?.map(Arc::new);
        let update = match &fields {
            Some(fields) => pending.update_with(fields),
            None => Update::Drop,
        };
        let write = (!is_deferred).then(|| stage(&lock, package, update));
        let write = write.transpose()?;

        let name = package.file_name().unwrap_or_default();
        let before = change.replaced.copied().or_else(|| dir.stamp(name).ok());
        let mut created = Vec::new();
        let marked = pending.markers.iter().try_for_each(|marker| {
            let is_new = marker::create(dir, package, marker)?;
            created.extend(is_new.then(|| marker.clone()));
            Ok(())
        });
        let outcome = marked.and_then(|()| act());
        let acted = match outcome {
            Ok(acted) => acted,
            Err(error) => {
                // A failed sync of the directory may leave the change in place.
                let is_same = match (before, dir.stamp(name).ok()) {
                    (Some(before), Some(now)) => now.is_same_file(&before),
                    (before, now) => before == now,
                };
                if is_same || [Errno::STALE, Errno::NOENT, Errno::EXIST].contains(&error.errno()) {
                    marker::remove(package, &created);
                } else {
                    self.backlog.add(index, package, pending);
                }
                return Err(error);
            }
        };

        let saved = new_stamp(&acted).zip(fields.clone());
        pending.last_saved = saved.map(|(stamp, fields)| SavedVersion { stamp, fields });
        self.backlog.add(index, package, pending);
        match write.map(|write| write.commit(&self.backlog)) {
            Some(Ok(())) => {}
            Some(Err(error)) => {
                let shown = package.display();
                log::error!("{shown} is saved, but its stanza is not yet: {error}");
            }
            None => lock.leave_file(),
        }
        self.backlog.count_save(started);
        self.warn_of_ttl(index);
        Ok(acted)
    }

    /// Keeps a new file apart from the namesakes that its index is known to list, and returns the
    /// fields of its stanza.
    fn set_apart(&self, index: &Path, package: &Path, new: NewFile<'_>) -> Result<PackedFields> {
        let namesakes = Namesakes::listed(&self.offsets, index, package)?;
        Ok(match namesakes.set_apart(new.file)? {
            Some(mtime) => new.fields.with("MTIME", &mtime.to_string()),
            None => new.fields,
        })
    }

    fn warn_of_ttl(&self, index: &Path) {
        if let Some(ttl) = self.offsets.unreported_ttl(index) {
            log::warn!(
                "{}: has a TTL, so clients keep their old copy for up to {ttl} seconds, and until \
                 then changed packages fail their digests; see PORTAGE_BINHOST_TTL",
                index.join(PLAIN).display()
            );
        }
    }
}

impl<'a> FileChange<'a> {
    fn to(stanza: Stanza<'a>, md5: &'a str, dir: &'a Dir, replaced: Option<&'a Stamp>) -> Self {
        Self {
            index: stanza.index,
            package: stanza.package,
            dir,
            new: Some(NewFile {
                file: stanza.file,
                md5,
                fields: stanza.fields,
            }),
            replaced,
            started: stanza.started,
        }
    }

    fn markers(&self) -> Result<Vec<Marker>> {
        let listing = match self.replaced {
            // The package may be new to the index, and its first stanza still pending.
            Some(_) => marker::pending_listing(self.index, self.package),
            None => {
                let too_deep = || Error::new(Errno::INVAL, "it is too far below its index");
                Some(marker::for_listing(self.index, self.package).ok_or_else(too_deep)?)
            }
        };
        let saved = self
            .new
            .as_ref()
            .map(|new| Marker::Saved(new.md5.to_owned()));
        Ok(listing.into_iter().chain(saved).collect())
    }
}

/// Stages the locked index with one update.
fn stage<'a>(lock: &'a Lock<'_>, package: &'a Path, update: Update<'a>) -> Result<IndexWrite<'a>> {
    let update = Some(update);
    IndexWrite::stage(lock, &[Wanted { package, update }], Timing::Final)
}
