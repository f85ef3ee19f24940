//! From names to nodes, and from nodes to their values.

use std::sync::Arc;

use super::buffer::Bytes;
use super::contents::Contents;
use super::environment::is_unpacking_to;
use super::folder::{Folder, Locked};
use super::node::Role;
use super::values::SHORT;
use crate::error::{Errno, Result};
use crate::store::disk::access::Caller;
use crate::store::{Opened, retry_if_stale};
use crate::vfs::inode::Attributes;

/// A longer value that is read for an open file is let go when the file is closed.
const WORTH_CACHING: u64 = 64 << 10;

/// Whether an `open` starts from the file's present value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needs {
    Value,
    NoValue,
}

/// The file that is found counts as looked up.
pub fn lookup(caller: &Caller, folder: &Folder, name: &[u8]) -> Result<Attributes> {
    let unpacks = is_unpacking_to(name, caller);
    let (mut contents, slot) = folder.as_reader(caller, || find(folder, name))?;
    let is_retry = contents.end_retry(caller.pid);
    let slot = slot.filter(|&slot| !(unpacks && contents.yields(slot)));
    let slot = slot.ok_or(Errno::NOENT)?;
    let attributes = contents.count_lookup(slot).and(contents.attributes(slot));
    if is_retry {
        contents.begin_retry(caller.pid);
        drop(contents);
        // So that the `open` that follows has a value, even if the entry has changed again by then.
        load(folder, slot, u64::MAX).ok();
    }
    attributes
}

/// Opens a file until `Contents::release`. A short value that the kernel has not seen is given to
/// `preload`, at a moment when the file has no other handle and can get none.
pub fn open_for_reading(
    caller: &Caller,
    folder: &Folder,
    slot: u32,
    preload: impl FnOnce(&[u8]),
) -> Result<()> {
    let (mut contents, bytes) = prepare_to_open(caller, folder, slot, Needs::Value)?;
    let is_first = contents.open(caller, slot, Arc::clone(&bytes))?;
    if is_first && (1..=SHORT).contains(&(bytes.len() as u64)) {
        preload(&bytes);
    }
    Ok(())
}

/// The whole value. Reading needs no handle, so that a read-only mount can do without `open`.
pub fn read(folder: &Folder, slot: u32) -> Result<Bytes> {
    let (_, bytes) = load(folder, slot, u64::MAX)?;
    Ok(bytes.ok_or(Errno::STALE)?)
}

/// Checks that a file is current and that the caller may read it, and gets its value if needed.
///
/// The kernel answers ESTALE with a new lookup, but only once. The second time, an outdated file
/// is therefore opened as it was at the moment of that lookup.
pub(super) fn prepare_to_open<'a>(
    caller: &Caller,
    folder: &'a Folder,
    slot: u32,
    needs: Needs,
) -> Result<(Locked<'a>, Bytes)> {
    let (mut contents, bytes) = folder.as_reader(caller, || {
        let contents = folder.refreshed();
        if needs == Needs::NoValue {
            return Ok((contents, Some(Bytes::default())));
        }
        drop(contents);
        load(folder, slot, WORTH_CACHING)
    })?;
    let is_retry = contents.end_retry(caller.pid);
    let node = contents.nodes().get(slot)?;
    match bytes.filter(|_| node.has_name() || (is_retry && node.ensure_not_failed().is_ok())) {
        Some(bytes) => Ok((contents, bytes)),
        None => {
            contents.begin_retry(caller.pid);
            Err(Errno::STALE.into())
        }
    }
}

/// Like `find`, with the contents unlocked again.
pub(super) fn slot_of(folder: &Folder, name: &[u8]) -> Result<Option<u32>> {
    find(folder, name).map(|(_, slot)| slot)
}

/// The slot of the file that has this name now.
pub fn find<'a>(folder: &'a Folder, name: &[u8]) -> Result<(Locked<'a>, Option<u32>)> {
    if folder.lock().nodes().named(name).is_some() {
        let contents = folder.refreshed();
        if let Some(slot) = contents.nodes().named(name).map(|node| node.slot) {
            return Ok((contents, Some(slot)));
        }
    }
    retry_if_stale(|| admit(folder, &folder.open_package()?, name, SHORT))
}

/// Like `find`, in a package that is open. A value of up to `read_up_to` bytes is read as well.
pub(super) fn admit<'a>(
    folder: &'a Folder,
    opened: &Opened<'_>,
    name: &[u8],
    read_up_to: u64,
) -> Result<(Locked<'a>, Option<u32>)> {
    // In these cases the contents answer for the name, whatever the package holds.
    let is_settled =
        |contents: &Contents| contents.hides(name) || contents.nodes().named(name).is_some();
    let was_settled = is_settled(&folder.lock());
    let stored = if was_settled {
        None
    } else {
        measure(folder, opened, name, read_up_to)?
    };
    let mut contents = folder.lock_at(opened)?;
    let slot = match stored {
        _ if is_settled(&contents) => contents.nodes().named(name).map(|node| node.slot),
        _ if was_settled => return Err(Errno::STALE.into()),
        None => None,
        Some(Measured { len, fingerprint }) => {
            let slot = contents.add(name, Role::Entry, len, None);
            contents.note_fingerprint(slot, fingerprint)?;
            Some(slot)
        }
    };
    Ok((contents, slot))
}

struct Measured {
    len: u64,
    /// Known if the value was read.
    fingerprint: Option<u64>,
}

/// `None` if the package has no such entry or view.
fn measure(
    folder: &Folder,
    opened: &Opened<'_>,
    name: &[u8],
    read_up_to: u64,
) -> Result<Option<Measured>> {
    // The length of the view is known only by unpacking it.
    if !opened.package.is_view(name) {
        let len = opened.value_len(name)?;
        if len.is_none_or(|len| len > read_up_to) {
            let fingerprint = None;
            return Ok(len.map(|len| Measured { len, fingerprint }));
        }
    }
    let value = folder.values().read(opened, name, u64::MAX)?;
    Ok(value.map(|(fingerprint, value)| Measured {
        len: value.len() as u64,
        fingerprint: Some(fingerprint),
    }))
}

/// A file's bytes: from its buffer, from the cache, or else from the package. `None` if the file
/// is outdated and its bytes are nowhere. A value of up to `keep` bytes is cached.
pub(super) fn load(folder: &Folder, slot: u32, keep: u64) -> Result<(Locked<'_>, Option<Bytes>)> {
    let at_hand = |contents: &Contents| {
        let node = contents.nodes().get(slot).ok()?;
        let buffered = node
            .buffer
            .as_ref()
            .map(|buffer| Arc::clone(buffer.bytes()));
        buffered.or_else(|| folder.values().get(node.fingerprint?))
    };
    let key = |contents: &Contents| {
        let node = contents.nodes().get(slot).ok()?;
        (node.role == Role::Entry).then(|| node.key().to_vec())
    };
    retry_if_stale(|| {
        let contents = folder.lock();
        let bytes = at_hand(&contents);
        let wanted = key(&contents);
        let (None, Some(wanted)) = (&bytes, wanted) else {
            return Ok((contents, bytes));
        };
        drop(contents);
        let opened = folder.open_package()?;
        let value = folder.values().read(&opened, &wanted, keep)?;
        let mut contents = folder.lock_at(&opened)?;
        if at_hand(&contents).is_some() || key(&contents) != Some(wanted) {
            let bytes = at_hand(&contents);
            return Ok((contents, bytes));
        }
        let (fingerprint, bytes) = value.unzip();
        contents.note_fingerprint(slot, fingerprint)?;
        Ok((contents, bytes))
    })
}
