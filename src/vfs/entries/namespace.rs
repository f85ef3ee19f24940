//! Creating, removing and renaming files. Only what happens to entries reaches the package, so an
//! editor's temporary files and backups come out as one save.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::buffer::Bytes;
use super::contents::Contents;
use super::environment::{self, Stage, is_unpacking_to};
use super::folder::{Editors, Folder};
use super::handle::{Handle, Intent};
use super::node::Role;
use super::program::Program;
use super::reading::{find, load, slot_of};
use super::scratch::{Creation, is_scratch};
use crate::error::{At, Errno, Error, Result};
use crate::format::{Draft, Package};
use crate::store::disk::access::{Access, Caller};
use crate::store::history::Author;
use crate::vfs::inode::Attributes;

/// What a rename does if its new name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occupied {
    Replace,
    Fail,
}

/// Makes a file, which counts as looked up. An entry reaches the package when it is closed.
pub fn create(
    caller: &Caller,
    folder: &Arc<Folder>,
    name: &[u8],
    creation: Creation,
) -> Result<(Attributes, Handle)> {
    let package = folder.check_writable(caller)?;
    let role = role_of_new(caller, folder, &package, name, creation);
    // A name that looks free may stand for an entry, whose old value is not to be appended to.
    let replaces = creation.truncates || folder.lock().hides(name) || package.is_view(name);
    let intent = if replaces {
        Intent::Replace
    } else {
        Intent::Create
    };
    let handle = match role {
        Role::Entry => Handle::for_entry(caller, folder, &package, name, intent)
            .inspect_err(|_| folder.lock().note_refusal(name))?,
        _ => Handle::for_scratch(caller, folder, intent),
    };

    let unpacks = is_unpacking_to(name, caller);
    let (mut contents, taken) = find(folder, name)?;
    contents.end_retry(caller.pid);
    match taken {
        None => {}
        Some(slot) if unpacks && contents.yields(slot) => _ = contents.retire(slot, Role::Outdated),
        Some(_) if creation.is_exclusive => return Err(Errno::EXIST.into()),
        Some(_) => {
            // This has the kernel open the file that has taken the name.
            contents.begin_retry(caller.pid);
            return Err(Errno::STALE.into());
        }
    }
    let slot = contents.add(name, role, 0, caller.is_foreign().then_some(caller.uid));
    let handle = handle.attach(&mut contents, slot, Bytes::default());
    let handle = handle.inspect_err(|_| _ = contents.retire(slot, Role::Gone));
    let handle = handle.at(folder.path())?;
    contents.count_lookup(slot)?;
    Ok((contents.attributes(slot)?, handle))
}

pub fn symlink(caller: &Caller, folder: &Folder, name: &[u8], target: &[u8]) -> Result<Attributes> {
    let package = folder.check_writable(caller)?;
    if role_of_new(caller, folder, &package, name, Creation::default()) == Role::Entry {
        return Err(no_symlink_entries(folder, name));
    }
    let (mut contents, None) = find(folder, name)? else {
        return Err(Errno::EXIST.into());
    };
    let slot = contents.add(name, Role::Symlink, target.len() as u64, None);
    contents.open(caller, slot, Arc::new(target.to_vec()))?;
    contents.release(slot);
    let charged = contents.charge(slot).at(folder.path());
    charged.inspect_err(|_| _ = contents.retire(slot, Role::Gone))?;
    contents.count_lookup(slot).and(contents.attributes(slot))
}

pub fn unlink(caller: &Caller, folder: &Folder, name: &[u8]) -> Result<()> {
    caller.check(folder.path(), Access::WRITE_OK)?;
    let saving = folder.lock_saving()?;
    let slot = slot_of(folder, name)?.ok_or(Errno::NOENT)?;
    delete(caller, folder, &saving, Some(slot), |contents| {
        contents.retire(slot, Role::Gone);
    })
}

pub fn rename(
    caller: &Caller,
    folder: &Folder,
    from: &[u8],
    to: &[u8],
    occupied: Occupied,
) -> Result<()> {
    let role_of = |name: &[u8]| folder.lock().nodes().named(name).map(|node| node.role);
    // The making of a scratch file has passed the check, and a save will make it again.
    if caller.is_foreign() || role_of(from) != Some(Role::Scratch) {
        folder.check_writable(caller)?;
    }
    let saving = folder.lock_saving()?;
    let target = slot_of(folder, to)?;
    let source = slot_of(folder, from)?.ok_or(Errno::NOENT)?;
    let role = match target {
        Some(_) if occupied == Occupied::Fail => return Err(Errno::EXIST.into()),
        Some(target) if target == source => return Ok(()),
        Some(_) => role_of(to).unwrap_or(Role::Entry),
        None => {
            let package = folder.open_package()?.package;
            role_of_new(caller, folder, &package, to, Creation::default())
        }
    };
    if role == Role::Entry && role_of(from) == Some(Role::Symlink) {
        return Err(no_symlink_entries(folder, to));
    }

    // The source stays open meanwhile, which keeps its bytes at hand.
    let (mut contents, bytes) = load(folder, source, 0)?;
    contents.open(caller, source, bytes.ok_or(Errno::STALE)?)?;
    drop(contents);
    let renamed = if role == Role::Entry {
        rename_to_entry(caller, folder, &saving, source, to)
    } else {
        let charged = folder.lock().charge(source);
        let update = |contents: &mut Contents| contents.rename_to_scratch(source, to);
        charged
            .map_err(|error| error.about(folder.describe(to)))
            .and_then(|()| delete(caller, folder, &saving, target, update))
    };
    folder.lock().release(source);
    renamed
}

/// Saves the open file in the slot `source` as the entry `to`.
fn rename_to_entry(
    caller: &Caller,
    folder: &Folder,
    saving: &MutexGuard<'_, ()>,
    source: u32,
    to: &[u8],
) -> Result<()> {
    let snapshot = folder.lock().snapshot(source)?;
    let stage = Stage::after_overwriting(to, caller);
    let editors = Editors {
        author: Author::of(caller),
        callers: snapshot.writers().chain([caller]).collect(),
    };
    let saved = folder.save(
        saving,
        editors,
        |draft| snapshot.apply(draft, to),
        |contents, applied| contents.mark_saved(&snapshot, applied, to, stage),
    );
    saved.inspect_err(|_| folder.lock().note_refusal(to))
}

/// Removes from the package the entry that goes with a file, if any, and updates the contents.
fn delete(
    caller: &Caller,
    folder: &Folder,
    saving: &MutexGuard<'_, ()>,
    file: Option<u32>,
    update: impl FnOnce(&mut Contents),
) -> Result<()> {
    let mut contents = folder.lock();
    let entry = file.and_then(|slot| contents.entry_deleted_with(slot));
    let Some(entry) = entry.filter(|entry| !contents.hide_behind_backup(entry)) else {
        update(&mut contents);
        return Ok(());
    };
    drop(contents);
    folder.check_writable(caller)?;
    if environment::is_either(&entry) {
        let program = Program::of(caller);
        let mut contents = folder.lock();
        if contents.pretend_to_delete(&entry, program) {
            update(&mut contents);
            return Ok(());
        }
    }
    let edit = |draft: &mut Draft| {
        draft.remove(&entry);
        Ok(())
    };
    let update = |contents: &mut Contents, ()| {
        update(contents);
        None
    };
    let editors = Editors {
        author: Author::of(caller),
        callers: vec![caller],
    };
    folder.save(saving, editors, edit, update)
}

fn role_of_new(
    caller: &Caller,
    folder: &Folder,
    package: &Package,
    name: &[u8],
    creation: Creation,
) -> Role {
    let is_entry = |name: &[u8]| package.position(name).is_some() || package.is_view(name);
    if is_scratch(name, creation, is_entry, || Program::of(caller)) && !folder.lock().hides(name) {
        Role::Scratch
    } else {
        Role::Entry
    }
}

fn no_symlink_entries(folder: &Folder, name: &[u8]) -> Error {
    Error::new(Errno::PERM, "an entry cannot be a symlink").about(folder.describe(name))
}
