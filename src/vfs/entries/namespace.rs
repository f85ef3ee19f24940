//! Creating, removing and renaming files. The package hears only of what happens to entries,
//! so an editor's dance of temporary files and backups comes out as one save.

use std::sync::Arc;

use super::attributes::attributes_of;
use super::buffer::{Buffer, Bytes};
use super::content::{Intent, attach, note_author};
use super::folder::Folder;
use super::lookup::{find, new_node, value};
use super::node::Role;
use super::outside::open_package;
use super::rights::check_writable;
use super::save::{Snapshot, foresee_emptying, mark_saved, save, show_saved};
use super::scratch::{Creation, is_scratch};
use super::state::{Backup, State};
use super::unpacking::{Bzip2, Unpacking};
use crate::error::{Errno, Error, Result};
use crate::format::environment::{STORED, VIEW};
use crate::format::{Draft, Package};
use crate::store::disk::access::{Access, Caller};
use crate::store::disk::process;
use crate::store::history::Author;
use crate::vfs::inode::Attributes;

/// Makes a file, open for writing. An entry reaches the package when it is closed.
pub fn create(
    caller: &Caller,
    folder: &Folder,
    name: &[u8],
    creation: Creation,
) -> Result<Attributes> {
    let package = check_writable(caller, folder)?;
    let mut role = role_of_new(&folder.state.lock(), &package, name, creation);
    // What mktemp(1) makes is temporary, even where chance has made a word of its name.
    let is_mktemp = |pid| process::is_program(pid, "mktemp");
    if role == Role::Entry && creation.is_like_mkstemp && caller.pid.is_some_and(is_mktemp) {
        role = Role::Scratch;
    }
    if role == Role::Entry {
        foresee_emptying(folder, name)?;
    }
    let mut guard = folder.state.lock();
    let state = &mut *guard;
    // ESTALE has the kernel open the file that has taken the name.
    let if_taken = if creation.is_exclusive {
        Errno::EXIST
    } else {
        Errno::STALE
    };
    state.end_retry(caller.pid);
    let slot = claim(folder, state, name, role, if_taken)
        .inspect_err(|error| state.note_retry(caller.pid, error))?;
    state.nodes.get(slot)?.creator = caller.is_foreign().then_some(caller.uid);
    let intent = if creation.truncates || state.is_set_aside(name) {
        Intent::Replace
    } else {
        Intent::Create
    };
    let node = state.nodes.get(slot)?;
    let attached = attach(folder, node, Bytes::default(), intent, Some(&package));
    let made = finish_creation(folder, state, slot, attached);
    drop(guard);
    made.inspect(|_| note_author(caller, folder, slot))
}

pub fn symlink(caller: &Caller, folder: &Folder, name: &[u8], target: &[u8]) -> Result<Attributes> {
    let package = check_writable(caller, folder)?;
    let state = &mut *folder.state.lock();
    if role_of_new(state, &package, name, Creation::default()) == Role::Entry {
        return Err(no_symlink_entries(folder, name));
    }
    let slot = claim(folder, state, name, Role::Symlink, Errno::EXIST)?;
    let node = state.nodes.get(slot)?;
    node.len = target.len() as u64;
    let buffer = Buffer::new(Arc::new(target.to_vec()), folder.budget());
    let charged = node.buffer.insert(buffer).charge.cover(target.len());
    finish_creation(folder, state, slot, charged)
}

pub fn unlink(caller: &Caller, folder: &Folder, name: &[u8]) -> Result<()> {
    caller.check(folder.path(), Access::WRITE_OK)?;
    let _saving = folder.saving.lock();
    let mut state = folder.state.lock();
    let slot = find(folder, &mut state, name)?.ok_or(Errno::NOENT)?;
    let entry = if state.nodes.get(slot)?.is_scratch() {
        state.entry_behind(slot)
    } else {
        // A replacement that was never saved goes; the entry that it was to replace stays.
        (!state.is_set_aside(name)).then(|| name.into())
    };
    drop(state);
    remove_entry(caller, folder, entry.as_deref(), |state| {
        state.end_backup(slot);
        state.nodes.retire(slot, Role::Gone);
    })
}

pub fn rename(
    caller: &Caller,
    folder: &Folder,
    from: &[u8],
    to: &[u8],
    may_replace: bool,
) -> Result<()> {
    // Making the scratch file has passed this check, and its save will make it again.
    let is_scratch = |state: &mut State| {
        let slot = state.nodes.named(from);
        slot.is_some_and(|slot| state.nodes.get(slot).is_ok_and(|node| node.is_scratch()))
    };
    let package = if !caller.is_foreign() && is_scratch(&mut folder.state.lock()) {
        open_package(folder, &mut folder.state.lock())?.package
    } else {
        check_writable(caller, folder)?
    };
    let _saving = folder.saving.lock();
    let mut state = folder.state.lock();
    let target = find(folder, &mut state, to)?;
    let source = find(folder, &mut state, from)?.ok_or(Errno::NOENT)?;
    let is_to_entry = match target.and_then(|slot| state.nodes.get(slot).ok()) {
        Some(_) if !may_replace => return Err(Errno::EXIST.into()),
        Some(node) if node.slot == source => return Ok(()),
        Some(node) => !node.is_scratch(),
        None => role_of_new(&state, &package, to, Creation::default()) == Role::Entry,
    };
    drop(state);
    if is_to_entry {
        rename_to_entry(caller, folder, source, from, to)
    } else {
        rename_to_scratch(caller, folder, source, to)
    }
}

fn rename_to_entry(
    caller: &Caller,
    folder: &Folder,
    source: u32,
    from: &[u8],
    to: &[u8],
) -> Result<()> {
    let mut state = folder.state.lock();
    let behind = state.entry_behind(source).filter(|entry| **entry != *to);
    let node = state.nodes.get(source)?;
    let (role, key, snapshot) = (node.role, node.key().to_vec(), Snapshot::of(node));
    drop(state);
    if role == Role::Symlink {
        return Err(no_symlink_entries(folder, to));
    }
    let edit = |draft: &mut Draft| match (role, &snapshot) {
        (Role::Scratch, Some(snapshot)) => {
            behind.iter().for_each(|entry| draft.remove(entry));
            snapshot.apply(draft, to)
        }
        (_, Some(unsaved)) => {
            unsaved.apply(draft, &key)?;
            draft.rename(&key, to)
        }
        (_, None) => draft.rename(&key, to),
    };
    save(folder, Author::of(caller), edit, |state, was_packed| {
        if let Some(snapshot) = &snapshot {
            mark_saved(folder, state, snapshot);
        }
        state.end_backup(source);
        state.end_set_aside(from);
        state.nodes.rename(source, to, Role::Entry);
        if (from, &*key, to) == (STORED, VIEW, VIEW) {
            state.unpacking = Unpacking::Alone;
        }
        show_saved(folder, state, source, was_packed);
    })
}

fn rename_to_scratch(caller: &Caller, folder: &Folder, source: u32, to: &[u8]) -> Result<()> {
    let mut state = folder.state.lock();
    let target = state.nodes.named(to);
    let behind_target = target.and_then(|target| state.entry_behind(target));
    let bytes = value(folder, &mut state, source, 0)?;
    let mut spare = Buffer::new(Arc::clone(&bytes), folder.budget());
    spare
        .charge
        .cover(bytes.len())
        .map_err(|error| error.about(folder.describe(to)))?;
    drop(state);

    remove_entry(caller, folder, behind_target.as_deref(), |state| {
        target.iter().for_each(|&target| state.end_backup(target));
        let Ok(node) = state.nodes.get(source) else {
            return;
        };
        match &mut node.buffer {
            Some(buffer) => buffer.charge = spare.charge,
            None => node.buffer = Some(spare),
        }
        let (name, role) = (node.name.clone(), node.role);
        if role == Role::Entry {
            let backup = Backup {
                slot: source,
                fingerprint: node.fingerprint,
            };
            // Plain text is moved away to be compressed, and then deleted.
            let backup = (!node.is_text).then_some(backup);
            state.set_aside(&name, backup);
        }
        let role = match role {
            Role::Symlink => role,
            _ => Role::Scratch,
        };
        state.nodes.rename(source, to, role);
    })
}

/// Removes an entry from the package, if one is given, and updates the folder.
fn remove_entry(
    caller: &Caller,
    folder: &Folder,
    entry: Option<&[u8]>,
    update: impl FnOnce(&mut State),
) -> Result<()> {
    let Some(entry) = entry else {
        update(&mut folder.state.lock());
        return Ok(());
    };
    let package = check_writable(caller, folder)?;
    if matches!(entry, VIEW | STORED) && package.is_view(VIEW) {
        let (bzip2, mut state) = (Bzip2::behind(caller), folder.state.lock());
        let is_unpacked = state.unpacking.is_unpacked() && !state.is_view_deleted();
        if entry == VIEW || is_unpacked || bzip2.is_some() {
            update(&mut state);
            match (entry, bzip2) {
                (STORED, _) => state.unpacking = Unpacking::Alone,
                (_, Some(_)) => state.unpacking = Unpacking::Packed,
                // `install` and `mv` delete a file before they write it. Were the stored form
                // deleted too, they would then make a plain entry, which Portage does not read.
                (_, None) => state.set_aside(VIEW, None),
            }
            return Ok(());
        }
    }
    let edit = |draft: &mut Draft| {
        draft.remove(entry);
        Ok(())
    };
    save(folder, Author::of(caller), edit, |state, _| {
        state.unpacking.note_saved(entry);
        update(state);
    })
}

/// Makes a node for a name that the kernel has found free, unless it was taken since.
fn claim(
    folder: &Folder,
    state: &mut State,
    name: &[u8],
    role: Role,
    if_taken: Errno,
) -> Result<u32> {
    if find(folder, state, name)?.is_some() {
        return Err(if_taken.into());
    }
    Ok(new_node(folder, state, name, role, 0).slot)
}

fn finish_creation(
    folder: &Folder,
    state: &mut State,
    slot: u32,
    outcome: Result<()>,
) -> Result<Attributes> {
    outcome.inspect_err(|_| drop(state.nodes.remove(slot)))?;
    state.nodes.get(slot)?.lookups += 1;
    attributes_of(folder, state, slot)
}

fn role_of_new(state: &State, package: &Package, name: &[u8], creation: Creation) -> Role {
    let is_entry = |name: &[u8]| package.position(name).is_some() || package.is_view(name);
    if !state.is_set_aside(name) && is_scratch(name, creation, is_entry) {
        Role::Scratch
    } else {
        Role::Entry
    }
}

fn no_symlink_entries(folder: &Folder, name: &[u8]) -> Error {
    Error::new(Errno::PERM, "an entry cannot be a symlink").about(folder.describe(name))
}
