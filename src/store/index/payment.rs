//! Paying what is owed to one index, in one write.

use std::path::Path;

use super::backlog::{Debt, Debts};
use super::file::{self, stanza_path};
use super::marker;
use super::staged::StagedIndex;
use super::update::{Update, Updates};
use crate::error::{At, Errno, Result};
use crate::format::index::PackedFields;
use crate::store::digest::Digests;
use crate::store::disk::file::{Stamp, retry_if_stale};
use crate::store::disk::leftover::Marker;
use crate::store::disk::lock::Lock;
use crate::store::reader::Reader;
use crate::store::times::Turn;

/// Removes the paid debts from `debts`. A debt is paid once HTTP clients can see its stanza.
pub fn pay(reader: &Reader, lock: &Lock<'_>, debts: &mut Debts, turn: Turn) -> Result<()> {
    let Some((index, next)) = file::next_time(lock.dir().path(), turn)? else {
        settle(debts, |_| true);
        return Ok(());
    };
    settle(debts, |debt| {
        debt.written.is_some_and(|it| it < index.mtime())
    });
    if !next.is_new && debts.values().all(|debt| debt.written.is_some()) {
        return Ok(());
    }

    let mut updates = Updates::new();
    for (package, debt) in debts.iter_mut() {
        if let Some(update) = update(reader, package, debt)? {
            updates.insert(stanza_path(lock.dir().path(), package), update);
        }
    }
    let time = (!updates.is_empty()).then(|| StagedIndex::new(lock, &updates, turn)?.commit());
    match time.transpose()? {
        Some(time) if !time.is_new => {
            for debt in debts.values_mut() {
                debt.written = Some(time.mtime());
            }
        }
        _ => settle(debts, |_| true),
    }
    Ok(())
}

/// Forgets the debts that are paid, and removes their markers.
fn settle(debts: &mut Debts, is_paid: impl Fn(&Debt) -> bool) {
    for (package, debt) in debts.extract_if(.., |_, debt| is_paid(debt)) {
        marker::remove(&package, &debt.markers);
    }
}

/// What the debt asks of the index, given what is at the package's path now.
fn update<'a>(reader: &Reader, package: &Path, debt: &'a mut Debt) -> Result<Option<Update<'a>>> {
    let now = Stamp::of(package);
    if now
        .as_ref()
        .is_err_and(|error| error.errno() == Errno::NOENT)
    {
        return Ok(debt.changes_listing().then_some(Update::Drop));
    }
    if !now.is_ok_and(|now| debt.last.as_ref().is_some_and(|&(last, _)| last == now)) {
        debt.last = stanza_if_ours(reader, package, &debt.markers)?;
    }
    Ok(debt
        .last
        .as_ref()
        .map(|(_, fields)| debt.update_with(fields)))
}

/// The stanza for a package whose bytes are ones that we saved. To describe any other file in the
/// index would be to vouch for what may be a corrupt download.
fn stanza_if_ours(
    reader: &Reader,
    package: &Path,
    markers: &[Marker],
) -> Result<Option<(Stamp, PackedFields)>> {
    let stanza = retry_if_stale(|| {
        let opened = reader.open(package)?;
        let digests = Digests::of_file(&opened.file).at(package)?;
        let fields = PackedFields::new(&digests.stanza(&opened.stamp(), &opened.draft()?));
        let is_ours = markers.contains(&Marker::Saved(digests.md5));
        Ok(is_ours.then_some((opened.stamp(), fields)))
    });
    let is_gone = || !Stamp::of(package).is_ok_and(|now| now.kind().is_file());
    match stanza {
        Err(error) if error.is_damage() || is_gone() => Ok(None),
        stanza => stanza,
    }
}
