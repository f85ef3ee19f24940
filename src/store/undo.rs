//! Taking saves back, with one save for each package. An entry is restored only while it holds
//! what the save left in it and in the same build, and a copy is removed only while it is as it was made.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use super::disk::file::Stamp;
use super::history::{Author, Build, Copied, Origin, Save, by_package};
use super::save::Run;
use super::{Store, retry_if_stale};
use crate::error::{Errno, Error, Result};
use crate::format::{Change, Draft};

/// The saves of one package that are to be taken back.
pub struct Step<'a> {
    pub package: &'a Path,
    /// Newest first.
    saves: Vec<&'a Save>,
}

/// The entries that an undo leaves as they are, by name.
pub type PassedOver = BTreeMap<Vec<u8>, Obstacle>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    ChangedSince,
    OtherBuild,
}

pub enum Undone<'a> {
    Entries {
        changes: Vec<Change>,
        passed_over: PassedOver,
    },
    /// A copy of this original is gone again.
    Removed(&'a Path),
    /// A copy of this original is back.
    Copied(&'a Path),
}

/// The steps that take back `saves`, which are given newest first. Copies come back first and go
/// last, so that no package depends on a missing one in between.
pub fn steps<'a>(saves: &[&'a Save]) -> Vec<Step<'a>> {
    let packages = by_package(saves).into_iter();
    let mut steps: Vec<_> = packages
        .map(|(package, saves)| Step { package, saves })
        .collect();
    steps.sort_by_key(|step| match step.earliest_copy() {
        Some((save, copy)) if copy.is_removed => (0, Reverse(Some(save.record.time))),
        None => (1, Reverse(None)),
        Some((save, _)) => (2, Reverse(Some(save.record.time))),
    });
    steps
}

impl<'a> Step<'a> {
    /// Takes the saves back in the name of `author`. A store with no history makes a dry run.
    pub fn take(&self, store: &Store, author: &Author) -> Result<Undone<'a>> {
        let mut origin = Origin {
            author: author.clone(),
            undoes: self.saves.iter().map(|save| save.record.time).collect(),
            has_passed_over: false,
        };
        let Some(history) = store.saver.history() else {
            return self.run(store, Run::Dry);
        };
        let undone = self.run(store, Run::Real(&origin));
        // Other failures can be put right, so the next undo tries again and does not go further
        // back.
        origin.has_passed_over = match &undone {
            Ok(Undone::Entries { passed_over, .. }) => !passed_over.is_empty(),
            Ok(_) => false,
            Err(error) => error.is_damage() || error.errno() == Errno::NOENT,
        };
        if origin.has_passed_over {
            history.begin(self.package, &origin).record(None, &[]);
        }
        undone
    }

    fn run(&self, store: &Store, run: Run<'_>) -> Result<Undone<'a>> {
        let saver = &store.saver;
        let is_gone = || Stamp::of(self.package).is_err_and(|error| error.errno() == Errno::NOENT);
        let rewind_all = |draft: &mut Draft| rewind(draft, None, &self.saves).map(drop);
        let mut passed_over = PassedOver::new();
        let changes = match self.earliest_copy() {
            Some((_, copy)) if copy.is_removed && is_gone() => {
                saver.copy(&copy.original, self.package, run, rewind_all)?;
                return Ok(Undone::Copied(&copy.original));
            }
            Some((_, copy)) if !copy.is_removed && !is_gone() => {
                saver.remove_copy(&copy.original, self.package, run, rewind_all)?;
                return Ok(Undone::Removed(&copy.original));
            }
            Some((_, copy)) if !copy.is_removed => {
                if let (Run::Real(origin), Some(history)) = (run, saver.history()) {
                    history.begin(self.package, origin).record(None, &[]);
                }
                Vec::new()
            }
            _ => saver.edit(self.package, run, |draft| {
                let payload =
                    retry_if_stale(|| Build::mark_of_payload(&store.reader.open(self.package)?))?;
                passed_over = rewind(draft, Some(payload), &self.saves)?;
                Ok(())
            })?,
        };
        if passed_over.values().any(|&why| why == Obstacle::OtherBuild) {
            // A payload that has rotted looks like another build, but calls for another remedy.
            saver.check_payload(&store.reader.open(self.package)?)?;
        }
        Ok(Undone::Entries {
            changes,
            passed_over,
        })
    }

    /// The earliest save that made or removed the package. It tells whether the file should exist.
    fn earliest_copy(&self) -> Option<(&'a Save, &'a Copied)> {
        let mut saves = self.saves.iter().rev();
        saves.find_map(|&save| Some((save, save.record.copy.as_deref()?)))
    }
}

/// Takes back saves of one package, given newest first. With the mark of the package's payload,
/// it passes over the saves of other builds.
fn rewind(draft: &mut Draft, payload: Option<u64>, saves: &[&Save]) -> Result<PassedOver> {
    let mut passed_over = PassedOver::new();
    for save in saves {
        let copy = save.record.copy.as_deref();
        check_copy(draft, copy.filter(|copy| !copy.is_removed), "it")?;
        let mut changes = save.changes()?;
        let builds = save.record.build.zip(payload);
        if builds.is_some_and(|(saved, payload)| saved != Build::new(payload, draft)) {
            passed_over.extend(
                changes
                    .into_iter()
                    .map(|change| (change.name, Obstacle::OtherBuild)),
            );
            continue;
        }
        // What a save added goes first, so that the positions of the rest are right again.
        changes.sort_by_key(|change| change.old.is_some());
        for change in changes {
            let now = draft.get(&change.name);
            if passed_over.contains_key(&change.name) || now == change.old.as_deref() {
                continue;
            }
            match &change.old {
                _ if now != change.new.as_deref() => {
                    passed_over.insert(change.name, Obstacle::ChangedSince);
                }
                Some(old) => draft.put(&change.name, old, change.position),
                None => draft.remove(&change.name),
            }
        }
        check_copy(draft, copy.filter(|copy| copy.is_removed), "its original")?;
    }
    Ok(passed_over)
}

/// Fails, blaming `subject`, unless the draft has the entries that the copy had.
fn check_copy(draft: &Draft, copy: Option<&Copied>, subject: &str) -> Result<()> {
    if copy.is_some_and(|copy| copy.digest != draft.digest()) {
        let cause = format!("{subject} has changed since the copy was made");
        return Err(Error::new(Errno::NOENT, cause));
    }
    Ok(())
}
