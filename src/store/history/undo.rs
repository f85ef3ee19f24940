//! Taking saves back. An entry is restored only while it holds what the save left in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::record::Record;
use crate::format::Draft;

/// Groups saves by package, keeping their order.
pub fn by_package<'a>(
    records: impl IntoIterator<Item = &'a Record>,
) -> BTreeMap<&'a Path, Vec<&'a Record>> {
    let mut packages: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for record in records {
        packages.entry(&*record.package).or_default().push(record);
    }
    packages
}

/// Takes back saves of one package, given newest first. Returns the entries that were passed over
/// because they have changed since.
pub fn rewind(draft: &mut Draft, saves: &[&Record]) -> BTreeSet<Vec<u8>> {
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
