//! A stanza that clients cannot get yet, and what it asks of the index.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::marker;
use super::update::Update;
use crate::error::{At, Errno, Result};
use crate::format::index::PackedFields;
use crate::store::digest::Digests;
use crate::store::disk::file::{Stamp, retry_if_stale};
use crate::store::disk::leftover::Marker;
use crate::store::reader::Reader;

/// The pending stanzas of one index, by package.
pub type PendingStanzas = BTreeMap<PathBuf, Pending>;

#[derive(Clone)]
pub struct Pending {
    /// The markers that stand beside the package for this stanza.
    pub markers: Vec<Marker>,
    /// Unknown for a stanza that a dead process has left pending.
    pub last_saved: Option<SavedVersion>,
    /// The mtime of an index that has the stanza already, but that HTTP clients cannot tell from
    /// the version before it. With any later mtime they can.
    pub written: Option<SystemTime>,
    pub since: Instant,
}

/// A version of a package that xpakfs has saved, and the fields of its stanza.
#[derive(Clone)]
pub struct SavedVersion {
    pub stamp: Stamp,
    pub fields: Arc<PackedFields>,
}

impl Pending {
    pub fn new(markers: Vec<Marker>) -> Self {
        Self {
            markers,
            last_saved: None,
            written: None,
            since: Instant::now(),
        }
    }

    /// The update that gives the package a stanza with these fields.
    pub fn update_with<'a>(&self, fields: &'a PackedFields) -> Update<'a> {
        if self.changes_listing() {
            Update::Add(fields)
        } else {
            Update::Refresh(fields)
        }
    }

    /// What the index in `index` needs, given what is at the package's path now.
    pub fn update_now(
        &mut self,
        reader: &Reader,
        index: &Path,
        package: &Path,
    ) -> Result<Option<Update<'_>>> {
        let last_stamp = self.last_saved.as_ref().map(|saved| saved.stamp);
        match Stamp::of(package) {
            Err(error) if error.errno() == Errno::NOENT => {
                return Ok(self.changes_listing().then_some(Update::Drop));
            }
            Ok(now) if Some(now) == last_stamp => {}
            _ => self.last_saved = self.version_if_marked(reader, index, package)?,
        }
        let saved = self.last_saved.as_ref();
        Ok(saved.map(|saved| self.update_with(&saved.fields)))
    }

    /// Takes in an earlier pending stanza of the same package.
    pub fn absorb(&mut self, earlier: Self) {
        let is_new = |marker: &Marker| !earlier.markers.contains(marker);
        self.markers.retain(is_new);
        self.markers.extend(earlier.markers);
        self.last_saved = self.last_saved.take().or(earlier.last_saved);
        self.since = self.since.min(earlier.since);
    }

    /// Whether the package is being added to the index or dropped from it.
    fn changes_listing(&self) -> bool {
        let is_listing = |marker: &Marker| matches!(marker, Marker::Listing(_));
        self.markers.iter().any(is_listing)
    }

    /// The package as it is now, if a marker shows that xpakfs saved those bytes. The marker may be
    /// another mount's, whose save includes ours. To describe an unmarked file in the index would
    /// be to vouch for what may be a corrupt download.
    fn version_if_marked(
        &self,
        reader: &Reader,
        index: &Path,
        package: &Path,
    ) -> Result<Option<SavedVersion>> {
        let version = retry_if_stale(|| {
            let opened = reader.open(package)?;
            let stamp = opened.stamp();
            let digests = Digests::of_file(&opened.file).at(package)?;
            let fields = Arc::new(PackedFields::new(
                &digests.evaluated_stanza(&stamp, &opened.draft()?),
            ));
            let marker = Marker::Saved(digests.md5);
            let is_marked =
                self.markers.contains(&marker) || marker::is_trusted(index, package, &marker);
            Ok(is_marked.then_some(SavedVersion { stamp, fields }))
        });
        let is_gone = || !Stamp::of(package).is_ok_and(|now| now.kind().is_file());
        match version {
            Err(error) if error.is_damage() || is_gone() => Ok(None),
            version => version,
        }
    }
}
