//! The one way in which stanzas get from the backlog into an index: stage, commit, settle.
//!
//! A save stages before it swaps its package and commits afterwards, so that a full disk fails the
//! save while nothing has changed. A flush does both at once.

use std::path::Path;

use super::backlog::Backlog;
use super::file::stanza_path;
use super::staged::StagedIndex;
use super::update::{Update, Updates};
use crate::error::Result;
use crate::store::disk::lock::Lock;
use crate::store::times::Timing;

/// What a write does for one package. With no update, the index is right as it is.
pub struct Wanted<'a> {
    pub package: &'a Path,
    pub update: Option<Update<'a>>,
}

/// A write of a locked index that is on disk, but not yet in place.
pub struct IndexWrite<'a> {
    index: &'a Path,
    packages: Vec<&'a Path>,
    /// `None` if no stanza changes.
    staged: Option<StagedIndex<'a>>,
}

impl<'a> IndexWrite<'a> {
    pub fn stage(lock: &'a Lock<'_>, wanted: &[Wanted<'a>], timing: Timing) -> Result<Self> {
        let index = lock.dir().path();
        let updates: Updates<'_> = wanted
            .iter()
            .filter_map(|wanted| Some((stanza_path(index, wanted.package), wanted.update?)))
            .collect();
        let staged = (!updates.is_empty()).then(|| StagedIndex::new(lock, &updates, timing));
        Ok(Self {
            index,
            packages: wanted.iter().map(|wanted| wanted.package).collect(),
            staged: staged.transpose()?,
        })
    }

    /// Puts the index in place. The packages leave the backlog if HTTP clients can tell this
    /// version from the last, and otherwise stay there for a write in a later second.
    pub fn commit(self, backlog: &Backlog) -> Result<()> {
        let time = self.staged.map(StagedIndex::commit).transpose()?;
        for package in self.packages {
            match time {
                Some(time) if !time.is_new => {
                    backlog.note_written(self.index, package, time.mtime());
                }
                _ => backlog.settle(self.index, package),
            }
        }
        Ok(())
    }
}
