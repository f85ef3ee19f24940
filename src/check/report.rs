//! What a check has found, and the changes to each index that would settle part of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::mem;
use std::path::{Path, PathBuf};

use super::finding::{Finding, Remedy};
use crate::error::Error;
use crate::store::index::{self, Correction};
use crate::store::{Indexes, Source};

#[derive(Default)]
pub struct Report {
    pub findings: BTreeSet<Finding>,
    pub has_index: bool,
    /// By directory, for each index that is not as Portage would write it.
    corrections: BTreeMap<PathBuf, Vec<Correction>>,
    /// The packages that do not match their digests in the index, and that get new ones.
    pub(super) mismatched: BTreeSet<PathBuf>,
}

impl Report {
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

    /// Notes that the index in `dir` is to be written, even if no stanza needs it.
    pub(super) fn rewrite(&mut self, dir: &Path) {
        self.corrections.entry(dir.to_owned()).or_default();
    }

    pub(super) fn correct(&mut self, dir: &Path, correction: Correction) {
        self.corrections
            .entry(dir.to_owned())
            .or_default()
            .push(correction);
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.findings.extend(other.findings);
        self.mismatched.extend(other.mismatched);
        for (dir, corrections) in other.corrections {
            self.corrections.entry(dir).or_default().extend(corrections);
        }
    }

    /// Writes each index that needs it, and forgets the findings that this settles. Returns the
    /// packages whose digests it replaced.
    pub fn reindex(&mut self, indexes: &Indexes, source: &Source) -> Vec<PathBuf> {
        let mut settled = BTreeSet::new();
        for (dir, corrections) in mem::take(&mut self.corrections) {
            let files = [index::PLAIN, index::GZIPPED].map(|name| dir.join(name));
            match indexes.reindex(&dir, source.path(), corrections) {
                Ok(packages) => settled.extend(packages.into_iter().chain(files)),
                Err(error) => {
                    let problem = format!("cannot be written: {}", error.cause_without(&files[0]));
                    self.add(&files[0], problem, Remedy::Look);
                }
            }
        }
        self.findings
            .retain(|finding| !(finding.remedy.is_for_index() && settled.contains(&finding.path)));
        self.mismatched.intersection(&settled).cloned().collect()
    }
}
