//! What a check has found, and the changes to each index that would settle part of it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt::Display;
use std::mem;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::finding::{Finding, Remedy};
use crate::error::{Errno, Error, Result};
use crate::store::index::{self, Correction};
use crate::store::{Indexes, Source};

#[derive(Default)]
pub struct Report {
    pub findings: BTreeSet<Finding>,
    /// By directory, for each index that is not as Portage would write it.
    rewrites: BTreeMap<PathBuf, Rewrite>,
}

#[derive(Default)]
struct Rewrite {
    corrections: Vec<Correction>,
    changes: Vec<(StanzaChange, PathBuf)>,
}

/// What reindexing does to a package's stanza, where the user has to hear of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StanzaChange {
    Added,
    Dropped,
    /// The package had several stanzas, and keeps the last.
    RepeatDropped,
    /// The package failed its old digests.
    DigestsReplaced,
}

/// What reindexing has done, or would do.
#[derive(Default)]
pub struct Reindexed {
    pub indexes: Vec<PathBuf>,
    changes: BTreeSet<(StanzaChange, PathBuf)>,
}

impl Reindexed {
    pub fn packages(&self, wanted: StanzaChange) -> impl Iterator<Item = &Path> {
        let changes = self.changes.iter();
        changes.filter_map(move |(change, package)| (*change == wanted).then_some(&**package))
    }
}

impl Report {
    /// The packages that have a finding about the file itself, with repeats.
    pub(super) fn unsound(&self) -> impl Iterator<Item = &Path> {
        let findings = self.findings.iter();
        let faults = findings.filter(|finding| finding.remedy.is_for_package());
        faults.map(|finding| finding.path.as_path())
    }

    pub(super) fn add(&mut self, path: &Path, problem: impl Display, remedy: Remedy) {
        self.findings.insert(Finding {
            path: path.to_owned(),
            problem: problem.to_string(),
            remedy,
        });
    }

    pub(super) fn add_unreadable(&mut self, path: &Path, error: &Error) {
        let cause = error.cause_without(path);
        if error.is_damage() {
            self.add(path, format_args!("damaged: {cause}"), Remedy::Rebuild);
        } else {
            self.add(path, format_args!("cannot be read: {cause}"), Remedy::Look);
        }
    }

    /// Adds a finding for each file of the index in `dir` that is a symlink, and returns whether
    /// there is any.
    pub(super) fn add_linked_index(&mut self, dir: &Path) -> bool {
        let mut has_link = false;
        for file in index_files(dir) {
            if let Err(error) = index::open(&file)
                && error.errno() == Errno::LOOP
            {
                self.add_unwritable(&file, &error, Remedy::ReplaceLink);
                has_link = true;
            }
        }
        has_link
    }

    fn add_unwritable(&mut self, file: &Path, error: &Error, remedy: Remedy) {
        let cause = error.cause_without(file);
        self.add(file, format_args!("cannot be written: {cause}"), remedy);
    }

    /// Notes that the index in `dir` is to be written, even if no stanza needs it.
    pub(super) fn rewrite(&mut self, dir: &Path) {
        self.rewrite_of(dir);
    }

    pub(super) fn correct(&mut self, dir: &Path, correction: Correction) {
        if correction.fields.is_none() {
            self.note(dir, StanzaChange::Dropped, &correction.package);
        }
        self.rewrite_of(dir).corrections.push(correction);
    }

    /// Notes what writing the index in `dir` will do to a package's stanza.
    pub(super) fn note(&mut self, dir: &Path, change: StanzaChange, package: &Path) {
        let changes = &mut self.rewrite_of(dir).changes;
        changes.push((change, package.to_owned()));
    }

    fn rewrite_of(&mut self, dir: &Path) -> &mut Rewrite {
        self.rewrites.entry(dir.to_owned()).or_default()
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.findings.extend(other.findings);
        for (dir, theirs) in other.rewrites {
            let ours = self.rewrites.entry(dir).or_default();
            ours.corrections.extend(theirs.corrections);
            ours.changes.extend(theirs.changes);
        }
    }

    /// Writes each index that needs it, and forgets the findings that this settles.
    pub fn reindex(&mut self, indexes: &Indexes, source: &Source) -> Reindexed {
        self.settle(|dir, corrections| indexes.reindex(dir, source.path(), corrections))
    }

    /// Like `reindex`, but only asks whether each index may be written.
    pub fn plan_reindex(&mut self) -> Reindexed {
        self.settle(|dir, corrections| {
            index::check_writable(dir, None)?;
            accessat(CWD, dir, Access::WRITE_OK, AtFlags::EACCESS)?;
            let corrections = corrections.into_iter();
            Ok(corrections.map(|correction| correction.package).collect())
        })
    }

    /// `write` takes an index's directory and corrections, and returns the packages it corrected.
    fn settle(
        &mut self,
        write: impl Fn(&Path, Vec<Correction>) -> Result<Vec<PathBuf>>,
    ) -> Reindexed {
        let mut reindexed = Reindexed::default();
        let mut settled = HashSet::new();
        for (dir, rewrite) in mem::take(&mut self.rewrites) {
            if self.add_linked_index(&dir) {
                continue;
            }
            let plain = dir.join(index::PLAIN);
            match write(&dir, rewrite.corrections) {
                Ok(packages) => settled.extend(packages.into_iter().chain(index_files(&dir))),
                Err(error) => {
                    self.add_unwritable(&plain, &error, Remedy::Look);
                    continue;
                }
            }
            let made = rewrite.changes.into_iter().filter(|(change, package)| {
                *change == StanzaChange::RepeatDropped || settled.contains(package)
            });
            reindexed.changes.extend(made);
            reindexed.indexes.push(plain);
        }
        self.findings
            .retain(|finding| !(finding.remedy.is_for_index() && settled.contains(&finding.path)));
        reindexed
    }
}

fn index_files(dir: &Path) -> [PathBuf; 2] {
    [index::PLAIN, index::GZIPPED].map(|name| dir.join(name))
}
