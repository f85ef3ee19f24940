//! Opening, reading and writing files. Writes go to memory; `save` says when they go further.

use std::mem;
use std::sync::Arc;

use super::buffer::{Buffer, Bytes, Unsaved};
use super::folder::Folder;
use super::lookup::{cached_value, make_way_for_bunzip2, value};
use super::node::{Node, Role};
use super::outside::{retire_unasked, revalidate};
use super::rights::{as_reader, check_writable};
use super::save::{foresee_emptying, fsync, release};
use super::values::SHORT;
use crate::error::{Errno, Error, Result};
use crate::format::Package;
use crate::format::environment::VIEW;
use crate::format::limits::{MAX_METADATA, no_room_for_metadata};
use crate::store::disk::access::Caller;
use crate::store::history::{Author, Job};

/// A longer value that is read for an open file goes when the file is closed.
const WORTH_CACHING: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
    /// Write, starting from nothing.
    Replace,
    /// Write a new file. What is appended goes after whatever another mount has made meanwhile.
    Create,
}

/// A short value that the kernel has not seen is given to `prime`, at a moment when the file
/// has no handle and can get none, so no read or write of it is in flight.
pub fn open(
    caller: &Caller,
    folder: &Folder,
    slot: u32,
    intent: Intent,
    prime: impl FnOnce(&[u8]),
) -> Result<()> {
    let package = (intent != Intent::Read)
        .then(|| check_writable(caller, folder))
        .transpose()?;
    if intent == Intent::Replace {
        let mut state = folder.state.lock();
        let entry = state.nodes.get(slot).ok().filter(|node| node.is_entry());
        let name = entry.map(|node| node.name.clone());
        drop(state);
        name.map_or(Ok(()), |name| foresee_emptying(folder, &name))?;
    }
    let mut guard = folder.state.lock();
    let state = &mut *guard;
    as_reader(caller, folder, state, |state| {
        revalidate(folder, state);
        Ok(())
    })?;

    let name = state.nodes.get(slot).map(|node| node.name.clone());
    if let (Ok(name), Intent::Read) = (name, intent) {
        make_way_for_bunzip2(caller, folder, state, &name);
        state.unpacking.note_read(caller, &name);
    }

    // The kernel answers ESTALE with a new lookup, but only once. The second time, the file
    // is therefore opened as if that had happened at the moment of the lookup.
    let is_retry = state.end_retry(caller.pid);
    let node = state.nodes.get(slot)?;
    let may_open = node.has_name() || (is_retry && node.ensure_not_failed().is_ok());
    let bytes = match intent {
        _ if !may_open => Err(Errno::STALE.into()),
        Intent::Replace => Ok(Bytes::default()),
        _ => value(folder, state, slot, WORTH_CACHING),
    };
    let bytes = bytes.inspect_err(|error| state.note_retry(caller.pid, error))?;
    let node = state.nodes.get(slot)?;
    let is_first = !mem::replace(&mut node.was_opened, true) && node.buffer.is_none();
    if is_first && intent == Intent::Read && (1..=SHORT).contains(&node.len) {
        prime(&bytes);
    }
    attach(folder, node, bytes, intent, package.as_deref())?;
    drop(guard);
    if intent != Intent::Read {
        note_author(caller, folder, slot);
    }
    Ok(())
}

/// Notes who opens an entry for writing, and then who first writes to it: after a redirection
/// that is the program, and not its shell.
pub(super) fn note_author(caller: &Caller, folder: &Folder, slot: u32) {
    let is_first = |node: &mut Node| node.is_entry() && !node.unsaved().is_some_and(|it| it.is_due);
    if !folder.state.lock().nodes.get(slot).is_ok_and(is_first) {
        return;
    }
    let (author, state) = (Author::of(caller), &mut *folder.state.lock());
    if state.nodes.named(VIEW) == Some(slot) {
        state.unpacking.note_use(caller);
    }
    if let Ok(Node { buffer: Some(buffer), .. }) = state.nodes.get(slot)
        // Stores through a mapping are written by the kernel.
        && (author.job != Job::Unknown || buffer.author.uid.is_none())
    {
        buffer.author = author;
    }
}

/// Adds a handle to a node. A writer brings the package, which sets the limit on its length.
pub(super) fn attach(
    folder: &Folder,
    node: &mut Node,
    bytes: Bytes,
    intent: Intent,
    package: Option<&Package>,
) -> Result<()> {
    let is_fresh = matches!(intent, Intent::Replace | Intent::Create);
    let is_entry = node.is_entry();
    let buffer = node
        .buffer
        .get_or_insert_with(|| Buffer::new(bytes, folder.budget()));
    let mut prepare = || {
        if let Some(package) = package {
            buffer.room = if is_entry {
                package.room_for(&node.name)?
            } else {
                MAX_METADATA
            };
        }
        if is_fresh {
            buffer.charge.cover(0)?;
            buffer.bytes = Bytes::default();
            buffer.unsaved = Some(Unsaved {
                appended_at: (intent == Intent::Create).then_some(0),
                is_due: false,
            });
        }
        buffer.handles += 1;
        buffer.writers += u32::from(intent != Intent::Read);
        Ok(())
    };
    prepare().map_err(|error: Error| {
        node.shed_buffer();
        error.about(folder.describe(&node.name))
    })?;
    if is_fresh {
        node.touch(0);
    }
    Ok(())
}

/// The whole value. Reading needs no handle, so that a read-only mount can do without `open`.
pub fn read(folder: &Folder, slot: u32) -> Result<Bytes> {
    cached_value(folder, &mut folder.state.lock(), slot)
}

pub fn write(
    caller: &Caller,
    folder: &Folder,
    slot: u32,
    offset: u64,
    bytes: &[u8],
    is_append: bool,
) -> Result<()> {
    note_author(caller, folder, slot);
    let end = offset.saturating_add(bytes.len() as u64);
    let fill = |value: &mut [u8]| value[offset as usize..end as usize].copy_from_slice(bytes);
    modify(
        folder,
        slot,
        |len| len.max(end),
        is_append.then_some(offset),
        fill,
    )
}

/// Truncates or extends a file that is open for writing.
pub fn resize(caller: &Caller, folder: &Folder, slot: u32, len: u64) -> Result<()> {
    note_author(caller, folder, slot);
    modify(folder, slot, |_| len, None, |_| {})
}

/// `truncate(2)`, which has no `close` to wait for.
pub fn truncate(caller: &Caller, folder: &Folder, slot: u32, len: u64) -> Result<()> {
    open(caller, folder, slot, Intent::Write, |_| ())?;
    let saved = resize(caller, folder, slot, len).and_then(|()| fsync(folder, slot));
    saved.and(release(folder, slot, true))
}

fn modify(
    folder: &Folder,
    slot: u32,
    new_len: impl Fn(u64) -> u64,
    append_offset: Option<u64>,
    fill: impl Fn(&mut [u8]),
) -> Result<()> {
    let state = &mut *folder.state.lock();
    let node = state.nodes.get(slot)?;
    node.ensure_not_failed()?;
    let (old_len, len) = (node.len, new_len(node.len));
    let buffer = node.buffer.as_mut().ok_or(Errno::BADF)?;

    let admitted = if len > buffer.room.max(old_len) {
        Err(no_room_for_metadata())
    } else {
        buffer.charge.cover(len as usize)
    };
    if let Err(error) = admitted {
        let error = error.about(folder.describe(&node.name));
        if node.unsaved().is_some() {
            retire_unasked(folder, state, slot, Role::Failed(error.errno()));
        }
        return Err(error);
    }

    let value = Arc::make_mut(&mut buffer.bytes);
    value.resize(len as usize, 0);
    fill(value);
    let appended_at = buffer
        .unsaved
        .map_or(Some(old_len as usize), |unsaved| unsaved.appended_at);
    buffer.unsaved = Some(Unsaved {
        appended_at: appended_at.filter(|_| append_offset == Some(old_len)),
        is_due: true,
    });
    node.touch(len);
    Ok(())
}
