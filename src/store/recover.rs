//! Finishing what a killed process left half done, without disturbing a live one.

use std::ffi::OsStr;

use super::disk::dir::Dir;
use super::disk::file::Stamp;
use super::disk::leftover::{Leftover, LeftoverKind, Marker};
use super::disk::lock::Lock;
use super::index::{self, Indexes};
use crate::error::Result;

/// Removes dead temporary files and writes the stanzas that are pending. Failures are logged.
pub fn recover(indexes: &Indexes, leftovers: &[Leftover]) {
    for leftover in leftovers {
        if let Err(error) = recover_one(indexes, leftover) {
            log::warn!("cannot clear {}: {error}", leftover.path().display());
        }
    }
    if let Err(error) = indexes.sync() {
        log::warn!("cannot finish an interrupted save: {error}");
    }
}

fn recover_one(indexes: &Indexes, leftover: &Leftover) -> Result<()> {
    let package = &leftover.target;
    let (dir, name) = Dir::holding(package)?;
    let own_name = leftover.kind.name_beside(name);
    match &leftover.kind {
        LeftoverKind::Lock => Lock::try_acquire(&dir, name).map(drop),
        LeftoverKind::Staged(_) => match Lock::try_acquire(&dir, lock_name(name))? {
            Some(_lock) => dir.remove(&own_name),
            None => Ok(()),
        },
        LeftoverKind::Marker(marker) => {
            let index = match *marker {
                Marker::Saved(_) => indexes.find(package)?,
                Marker::Listing(level) => {
                    let dir = index::nearby(package).nth(level);
                    dir.filter(|dir| Stamp::of(&dir.join(index::PLAIN)).is_ok())
                }
            };
            let Some(index) = index else {
                return dir.remove(&own_name);
            };
            let Ok(file) = Stamp::of(&leftover.path()) else {
                return Ok(());
            };
            index::marker::check_maker(index, &file)?;
            log::info!("{}: finishing an interrupted save", package.display());
            indexes.inherit(index, package, marker);
            Ok(())
        }
    }
}

/// Whether a leftover shows an interrupted save, and not one under way or a harmless lock file.
pub fn is_abandoned(leftover: &Leftover) -> bool {
    let is_live = Dir::holding(&leftover.target)
        .is_ok_and(|(dir, name)| Lock::is_held(&dir, lock_name(name)));
    leftover.kind != LeftoverKind::Lock && !is_live && Stamp::of(&leftover.path()).is_ok()
}

/// Both index files are guarded by the lock on the plain one.
fn lock_name(name: &OsStr) -> &OsStr {
    if name == index::GZIPPED {
        index::PLAIN.as_ref()
    } else {
        name
    }
}
