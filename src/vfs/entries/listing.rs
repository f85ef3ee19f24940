//! Listing a folder. A file that stays is listed exactly once, whatever happens to the others.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::attributes::attributes_of;
use super::folder::Folder;
use super::lookup::admit;
use super::outside::open_package;
use super::rights::as_reader;
use super::state::State;
use crate::error::Result;
use crate::format::environment::VIEW;
use crate::format::is_file_name;
use crate::store::disk::access::Caller;
use crate::store::{Opened, retry_if_stale};
use crate::vfs::inode::{DOTS, Sink};

type Names = Arc<[Box<[u8]>]>;

/// The names that each open folder had when its listing began.
#[derive(Default)]
pub struct Listings {
    by_handle: Mutex<HashMap<u64, Names>>,
    last_handle: AtomicU64,
}

impl Listings {
    /// Returns a handle.
    pub fn open(&self, caller: &Caller, folder: &Folder) -> Result<u64> {
        open_for(caller, folder, &mut folder.state.lock())?;
        Ok(self.last_handle.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn close(&self, handle: u64) {
        self.by_handle.lock().remove(&handle);
    }

    /// Each file that `sink` takes counts as looked up.
    pub fn read(
        &self,
        caller: &Caller,
        folder: &Folder,
        handle: u64,
        offset: u64,
        mut sink: impl Sink,
    ) -> Result<()> {
        let known = self.by_handle.lock().get(&handle).cloned();
        let names = match known {
            Some(names) if offset > 0 => names,
            _ => names(caller, folder)?,
        };
        self.by_handle.lock().insert(handle, Arc::clone(&names));
        let mut next = offset.saturating_sub(DOTS) as usize;
        retry_if_stale(|| list(caller, folder, &names, &mut next, &mut sink))
    }
}

fn open_for<'a>(caller: &Caller, folder: &'a Folder, state: &mut State) -> Result<Opened<'a>> {
    as_reader(caller, folder, state, |state| open_package(folder, state))
}

/// The entries in the package's order, then what exists only in memory.
fn names(caller: &Caller, folder: &Folder) -> Result<Names> {
    let state = &mut *folder.state.lock();
    let package = open_for(caller, folder, state)?.package;
    let (shown, unusable): (Vec<_>, Vec<_>) = package.names().partition(|name| is_file_name(name));
    if let Some(first) = unusable.first()
        && !mem::replace(&mut state.is_reported, true)
    {
        let first = folder.describe(&first[..first.len().min(255)]);
        log::warn!(
            "{first}: not shown, because it cannot be a file name ({} such in all)",
            unusable.len()
        );
    }
    let named = state
        .nodes
        .iter()
        .filter(|node| node.has_name())
        .map(|node| &*node.name);
    let unstored = named.filter(|name| package.position(name).is_none() && !package.is_view(name));
    let is_unpacked = state.unpacking.is_unpacked() && package.is_view(VIEW);
    let all = shown.into_iter().chain(is_unpacked.then_some(VIEW));
    Ok(all.chain(unstored).map(Box::from).collect())
}

fn list(
    caller: &Caller,
    folder: &Folder,
    names: &Names,
    next: &mut usize,
    sink: &mut impl Sink,
) -> Result<()> {
    if *next >= names.len() {
        return Ok(());
    }
    let state = &mut *folder.state.lock();
    let opened = open_for(caller, folder, state)?;
    while let Some(name) = names.get(*next) {
        let slot = match state.nodes.named(name) {
            None => admit(folder, state, &opened, name, 0)?,
            known => known,
        };
        if let Some(slot) = slot {
            let attributes = attributes_of(folder, state, slot)?;
            if !sink(name, &attributes, DOTS + *next as u64 + 1) {
                break;
            }
            state.nodes.get(slot)?.lookups += 1;
        }
        *next += 1;
    }
    Ok(())
}
