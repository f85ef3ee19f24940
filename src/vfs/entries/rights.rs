//! Who may read and change a folder. Rights come from the package file alone.

use std::sync::Arc;

use super::folder::Folder;
use super::outside::open_package;
use super::state::State;
use crate::error::Result;
use crate::format::Package;
use crate::store::disk::access::{Access, Caller};
use crate::store::{Opened, retry_if_stale};

/// Runs `look`, which brings the folder up to date, if the caller may read what it then shows.
pub(super) fn as_reader<T>(
    caller: &Caller,
    folder: &Folder,
    state: &mut State,
    mut look: impl FnMut(&mut State) -> Result<T>,
) -> Result<T> {
    retry_if_stale(|| {
        let permit = caller.check(folder.path(), Access::READ_OK)?;
        let seen = look(state)?;
        permit.covers(&state.stamp).map(|()| seen)
    })
}

/// The package as it is now and its edition, if the caller may read it.
pub fn open_edition<'a>(caller: &Caller, folder: &'a Folder) -> Result<(Opened<'a>, u64)> {
    as_reader(caller, folder, &mut folder.state.lock(), |state| {
        Ok((open_package(folder, state)?, state.edition))
    })
}

/// Refuses at once a change that could not be saved. This may run gpg, so no lock is held.
pub fn check_writable(caller: &Caller, folder: &Folder) -> Result<Arc<Package>> {
    retry_if_stale(|| {
        let opened = open_package(folder, &mut folder.state.lock())?;
        folder
            .store()
            .saver
            .check_writable(&opened, Some(caller))
            .map(|()| opened.package)
    })
}
