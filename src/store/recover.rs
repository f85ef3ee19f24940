//! Finishing what a killed process left half done, without disturbing a live one.

use std::ffi::OsStr;

use super::access::Caller;
use super::backlog::Debt;
use super::dir::Dir;
use super::file::Stamp;
use super::leftover::{Kind, Leftover};
use super::lock::Lock;
use super::{Store, index, writable};
use crate::error::Result;

impl Store {
    /// Removes dead temporary files and writes the stanzas that are owed. Failures are logged.
    pub fn recover(&self, leftovers: &[Leftover]) {
        for leftover in leftovers {
            if let Err(error) = self.recover_one(leftover) {
                log::warn!("cannot clear {}: {error}", leftover.path().display());
            }
        }
        if let Err(error) = self.sync() {
            log::warn!("cannot finish an interrupted save: {error}");
        }
    }

    fn recover_one(&self, leftover: &Leftover) -> Result<()> {
        let (dir, name) = Dir::holding(&leftover.target)?;
        let own_name = leftover.kind.name_beside(name);
        match &leftover.kind {
            Kind::Lock => Lock::try_acquire(&dir, name).map(drop),
            Kind::Staged(_) => match Lock::try_acquire(&dir, lock_name(name))? {
                Some(_lock) => dir.remove(&own_name),
                None => Ok(()),
            },
            Kind::Marker(md5) => {
                let Some(index) = self.indexes.find(&leftover.target)? else {
                    return dir.remove(&own_name);
                };
                let Ok(marker) = Stamp::of(&leftover.path()) else {
                    return Ok(());
                };
                // Otherwise anyone who can make a file could have us rewrite the index for them.
                let maker = Caller {
                    uid: marker.uid,
                    gid: marker.gid,
                    pid: None,
                };
                writable::check_index(index, Some(&maker))?;
                let package = &leftover.target;
                log::info!("{}: finishing an interrupted save", package.display());
                self.backlog
                    .owe(index, package, Debt::for_marker(md5.clone()));
                Ok(())
            }
        }
    }
}

impl Leftover {
    /// Whether it shows an interrupted save, and not one under way or a harmless lock file.
    pub(super) fn is_abandoned(&self) -> bool {
        let is_live = Dir::holding(&self.target)
            .is_ok_and(|(dir, name)| Lock::is_held(&dir, lock_name(name)));
        self.kind != Kind::Lock && !is_live && Stamp::of(&self.path()).is_ok()
    }
}

/// Both index files are guarded by the lock on the plain one.
fn lock_name(name: &OsStr) -> &OsStr {
    if name == index::GZIPPED {
        index::PLAIN.as_ref()
    } else {
        name
    }
}
