//! Making a stanza follow its package. The two cannot be replaced as one step, so a marker
//! stands on disk for as long as they may disagree.

use std::collections::HashMap;
use std::path::Path;

use super::Store;
use super::backlog::Debt;
use super::dir::Dir;
use super::file::Stamp;
use super::index::{self, StagedIndex};
use super::leftover::{Kind, remove_markers};
use super::lock::Lock;
use super::times::Urgency;
use crate::error::{Errno, Result};
use crate::format::index::Fields;

/// What the index in the directory `index` is to say of `package`.
pub struct Stanza<'a> {
    pub index: &'a Path,
    pub package: &'a Path,
    pub fields: Fields,
    pub md5: String,
}

impl Store {
    /// Runs `swap`, which replaces the version `before` in `dir`, under the index's lock. The
    /// stanza is then written, or else owed.
    pub(super) fn swap_with_stanza<G>(
        &self,
        stanza: Stanza<'_>,
        dir: &Dir,
        before: &Stamp,
        may_defer: bool,
        swap: impl FnOnce() -> Result<(Stamp, G)>,
    ) -> Result<(Stamp, G)> {
        let (index, package) = (stanza.index, stanza.package);
        let index_dir = Dir::open(index)?;
        let lock = Lock::acquire(&index_dir, index::PLAIN.as_ref())?;
        let update = HashMap::from([(index::stanza_path(index, package), &stanza.fields)]);
        let staged_index = (!may_defer)
            .then(|| StagedIndex::new(&lock, &update, Urgency::Usual))
            .transpose()?;

        let name = package.file_name().unwrap_or_default();
        match dir.create(&Kind::Marker(stanza.md5.clone()).name_beside(name)) {
            Ok(_) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let mut debt = Debt::for_marker(stanza.md5);
        let (after, paused) = match swap() {
            Ok(swapped) => swapped,
            Err(error) => {
                // Without an exchange, a failed sync of the directory leaves the new file in place.
                let is_ours = ![Errno::STALE, Errno::NOENT].contains(&error.errno())
                    && dir.stamp(name).is_ok_and(|now| !now.is_same_file(before));
                if is_ours {
                    self.backlog.owe(index, package, debt);
                } else {
                    remove_markers(package, &debt.md5s);
                }
                return Err(error);
            }
        };

        debt.last = Some((after, stanza.fields));
        match staged_index.map(StagedIndex::commit) {
            Some(Ok(true)) => remove_markers(package, &debt.md5s),
            Some(Err(error)) => {
                let shown = package.display();
                log::error!("{shown} is saved, but its stanza is not yet: {error}");
                self.backlog.owe(index, package, debt);
            }
            Some(Ok(false)) | None => self.backlog.owe(index, package, debt),
        }
        Ok((after, paused))
    }
}
