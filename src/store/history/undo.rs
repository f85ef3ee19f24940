//! Taking saves back. An entry is restored only while it holds what the save left in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::history::Record;
use super::{Store, retry_if_stale};
use crate::error::Result;
use crate::format::{Change, Draft};

pub struct Undone {
    pub changes: Vec<Change>,
    /// The entries that have changed since.
    pub passed_over: BTreeSet<Vec<u8>>,
}

/// Groups saves by package, keeping their order.
pub fn by_package(records: &[Record]) -> BTreeMap<&Path, Vec<&Record>> {
    let mut packages: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for record in records {
        packages.entry(&*record.package).or_default().push(record);
    }
    packages
}

impl Store {
    /// Takes back saves of one package, given newest first, in a single save.
    pub fn undo(&self, package: &Path, saves: &[&Record]) -> Result<Undone> {
        let mut passed_over = BTreeSet::new();
        let edit = |draft: &mut Draft| {
            passed_over = rewind(draft, saves);
            Ok(())
        };
        let (saved, ()) = self.save(package, edit, || ())?;
        Ok(Undone {
            changes: saved.changes,
            passed_over,
        })
    }

    /// What `undo` would do.
    pub fn plan_undo(&self, package: &Path, saves: &[&Record]) -> Result<Undone> {
        retry_if_stale(|| {
            let opened = self.open(package)?;
            let mut draft = opened.draft()?;
            let passed_over = rewind(&mut draft, saves);
            let changes = draft.changes();
            if !changes.is_empty() {
                self.check_writable(&opened, None)?;
            }
            Ok(Undone {
                changes,
                passed_over,
            })
        })
    }
}

fn rewind(draft: &mut Draft, saves: &[&Record]) -> BTreeSet<Vec<u8>> {
    let mut passed_over = BTreeSet::new();
    for save in saves {
        // What a save added goes first, so that the positions of the rest are right again.
        let (added, others): (Vec<_>, Vec<_>) =
            save.changes.iter().partition(|change| change.old.is_none());
        for change in added.into_iter().chain(others) {
            let now = draft.get(&change.name);
            if passed_over.contains(&change.name) || now == change.old.as_deref() {
                continue;
            }
            match &change.old {
                _ if now != change.new.as_deref() => drop(passed_over.insert(change.name.clone())),
                Some(old) => draft.put(&change.name, old, change.position),
                None => draft.remove(&change.name),
            }
        }
    }
    passed_over
}
