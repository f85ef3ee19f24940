//! From names to nodes and their values, and the kernel's count of references to them.

use std::sync::Arc;

use super::attributes::attributes_of;
use super::buffer::Bytes;
use super::folder::Folder;
use super::node::{Node, Role};
use super::outside::{hide, open_package, revalidate};
use super::rights::as_reader;
use super::state::State;
use super::unpacking::Bzip2;
use super::values::SHORT;
use crate::error::{Errno, Result};
use crate::format::environment::VIEW;
use crate::store::disk::access::{Access, Caller};
use crate::store::{Opened, retry_if_stale};
use crate::vfs::inode::Attributes;

pub fn lookup(caller: &Caller, folder: &Folder, name: &[u8]) -> Result<Attributes> {
    let state = &mut *folder.state.lock();
    make_way_for_bunzip2(caller, folder, state, name);
    let is_retry = state.end_retry(caller.pid);
    let slot =
        as_reader(caller, folder, state, |state| find(folder, state, name))?.ok_or(Errno::NOENT)?;
    if is_retry {
        // So that the open that follows has a value, even if this one is replaced by then.
        cached_value(folder, state, slot).ok();
        state.rare_mut().retrying.push(caller.pid);
    }
    state.nodes.get(slot)?.lookups += 1;
    attributes_of(folder, state, slot)
}

/// Looks a name up ahead of time, unless the folder is busy.
pub fn prefetch(folder: &Folder, name: &[u8]) {
    if let Some(mut state) = folder.state.try_lock() {
        // A failure comes up again if the name is really asked for.
        find(folder, &mut state, name).ok();
    }
}

pub fn forget(folder: &Folder, slot: u32, count: u64) {
    if slot == 0 {
        return folder.forget(count);
    }
    let state = &mut *folder.state.lock();
    let Ok(node) = state.nodes.get(slot) else {
        return;
    };
    node.lookups = node.lookups.saturating_sub(count);
    if node.lookups > 0 || node.buffer.is_some() {
        return;
    }
    // A node stays if a lookup would not bring it back just as it is.
    let (name, mtime, has_name) = (node.name.clone(), node.mtime, node.has_name());
    let is_plain = node.overrides.is_none()
        && !node.is_text
        && mtime == state.initial_mtime(&name)
        && slot == folder.values().home_slot(&name);
    if !has_name || is_plain {
        state.nodes.remove(slot);
    }
}

/// Hides the view from a program that is about to write it, and would not if it were there.
pub(super) fn make_way_for_bunzip2(
    caller: &Caller,
    folder: &Folder,
    state: &mut State,
    name: &[u8],
) {
    if name == VIEW
        && !state.unpacking.is_unpacked()
        && Bzip2::behind(caller) == Some(Bzip2::Unpacks)
        && caller.check(folder.path(), Access::WRITE_OK).is_ok()
        && open_package(folder, state)
            .is_ok_and(|opened| opened.package.is_view(VIEW) && !state.is_read_only)
    {
        hide(folder, state, VIEW);
        state.set_aside(VIEW, None);
    }
}

/// The slot of the file that has this name now.
pub(super) fn find(folder: &Folder, state: &mut State, name: &[u8]) -> Result<Option<u32>> {
    if state.nodes.named(name).is_some() {
        revalidate(folder, state);
    }
    if let Some(slot) = state.nodes.named(name) {
        return Ok(Some(slot));
    }
    retry_if_stale(|| {
        let opened = open_package(folder, state)?;
        admit(folder, state, &opened, name, SHORT)
    })
}

/// Makes the node for an entry that has none, and reads a value of up to `read_up_to` bytes.
pub(super) fn admit(
    folder: &Folder,
    state: &mut State,
    opened: &Opened<'_>,
    name: &[u8],
    read_up_to: u64,
) -> Result<Option<u32>> {
    if state.is_set_aside(name) {
        return Ok(None);
    }
    // The length of the view is known only by making it.
    let len = if opened.package.is_view(name) {
        Some(0)
    } else {
        opened.value_len(name)?
    };
    let Some(len) = len else { return Ok(None) };
    let value = if len <= read_up_to {
        opened.value(name)?
    } else {
        None
    };

    let len = value.as_ref().map_or(len, |value| value.len() as u64);
    let node = new_node(folder, state, name, Role::Entry, len);
    if let Some(value) = value {
        folder.values().remember(node, &Arc::new(value));
    }
    Ok(Some(node.slot))
}

pub(super) fn cached_value(folder: &Folder, state: &mut State, slot: u32) -> Result<Bytes> {
    value(folder, state, slot, usize::MAX)
}

/// A node's bytes: from its buffer, from the cache, or else from its package.
pub(super) fn value(
    folder: &Folder,
    state: &mut State,
    slot: u32,
    cache_up_to: usize,
) -> Result<Bytes> {
    let node = state.nodes.get(slot)?;
    if let Some(buffer) = &node.buffer {
        return Ok(Arc::clone(&buffer.bytes));
    }
    if let Some(bytes) = folder.values().get(node) {
        return Ok(bytes);
    }
    let value = retry_if_stale(|| {
        let opened = open_package(folder, state)?;
        match state.nodes.get(slot) {
            Ok(node) if node.role == Role::Entry => opened.value(node.key()),
            _ => Ok(None),
        }
    })?;
    let (bytes, node) = (Arc::new(value.ok_or(Errno::STALE)?), state.nodes.get(slot)?);
    if bytes.len() <= cache_up_to {
        folder.values().remember(node, &bytes);
    } else {
        node.fingerprint = Some(folder.values().fingerprint(&bytes));
    }
    Ok(bytes)
}

pub(super) fn new_node<'a>(
    folder: &Folder,
    state: &'a mut State,
    name: &[u8],
    role: Role,
    len: u64,
) -> &'a mut Node {
    let slot = state.nodes.free_slot(folder.values().home_slot(name));
    let mtime = state.initial_mtime(name);
    state.nodes.insert(Node::new(slot, name, role, len, mtime))
}
