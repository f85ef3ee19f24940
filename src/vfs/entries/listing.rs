//! Reading directories. A file that stays is listed exactly once, whatever happens to the others.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::folder::{Folder, State};
use super::{Access, Attributes, Caller, Ino, Vfs};
use crate::error::Result;
use crate::format::environment::VIEW;
use crate::format::is_file_name;
use crate::store::{Opened, retry_if_stale};

/// The offset after `.` and `..`.
const DOTS: u64 = 2;
/// How many children are copied out of the tree at a time.
const BATCH: usize = 32;

type Names = Arc<[Box<[u8]>]>;

/// The names that each open folder had when its listing began.
#[derive(Default)]
pub struct Listings {
    by_handle: Mutex<HashMap<u64, Names>>,
    last_handle: AtomicU64,
}

/// Takes a name, its attributes and the offset after it. Returns false if it has no room.
pub trait Sink: FnMut(&[u8], &Attributes, u64) -> bool {}
impl<F: FnMut(&[u8], &Attributes, u64) -> bool> Sink for F {}

impl Vfs {
    /// Returns a handle.
    pub fn open_dir(&self, caller: &Caller, ino: Ino) -> Result<u64> {
        if ino.is_above_folders() {
            caller.check(&self.real_path(ino)?, Access::READ_OK)?;
        } else {
            let folder = self.folder(ino)?;
            self.open_for(caller, &folder, &mut folder.state.lock())?;
        }
        Ok(self.listings.last_handle.fetch_add(1, Ordering::Relaxed))
    }

    pub fn close_dir(&self, handle: u64) {
        self.listings.by_handle.lock().remove(&handle);
    }

    /// Each child that `sink` takes counts as looked up.
    pub fn read_dir(
        &self,
        caller: &Caller,
        ino: Ino,
        handle: u64,
        offset: u64,
        mut sink: impl Sink,
    ) -> Result<()> {
        if offset < DOTS {
            let own = self.attributes(ino)?;
            let parent = self.with_directory(ino, |dir| dir.parent);
            let parent = parent.unwrap_or(Ino::ROOT);
            if (offset == 0 && !sink(b".", &own, 1))
                || !sink(b"..", &Attributes { ino: parent, ..own }, DOTS)
            {
                return Ok(());
            }
        }
        if ino.is_above_folders() {
            return self.list_directory(caller, ino, offset, sink);
        }
        let folder = self.folder(ino)?;
        let by_handle = &self.listings.by_handle;
        let known = by_handle.lock().get(&handle).cloned();
        let names = match known {
            Some(names) if offset > 0 => names,
            _ => self.names(caller, &folder)?,
        };
        by_handle.lock().insert(handle, Arc::clone(&names));
        let mut next = offset.saturating_sub(DOTS) as usize;
        retry_if_stale(|| self.list_folder(caller, &folder, &names, &mut next, &mut sink))
    }

    fn list_directory(
        &self,
        caller: &Caller,
        ino: Ino,
        offset: u64,
        mut sink: impl Sink,
    ) -> Result<()> {
        let may_see = |child| {
            self.real_path(child)
                .is_ok_and(|path| caller.may_list(self.source.dir(), &path))
        };
        let mut after = Ino(offset);
        loop {
            let batch: Vec<_> = self.with_directory(ino, |dir| {
                dir.children_after(after)
                    .iter()
                    .take(BATCH)
                    .cloned()
                    .collect()
            })?;
            let Some(&(last, _)) = batch.last() else {
                return Ok(());
            };
            for (child, name) in batch {
                if caller.is_foreign() && !may_see(child) {
                    continue;
                }
                let Ok(attributes) = self.attributes(child) else {
                    continue;
                };
                if !sink(&name, &attributes, child.0) {
                    return Ok(());
                }
                self.count_lookup(child);
            }
            after = last;
        }
    }

    fn open_for<'a>(
        &self,
        caller: &Caller,
        folder: &'a Folder,
        state: &mut State,
    ) -> Result<Opened<'a>> {
        self.as_reader(caller, folder, state, |state| {
            self.open_package(folder, state)
        })
    }

    /// The entries in the package's order, then what exists only in memory.
    fn names(&self, caller: &Caller, folder: &Folder) -> Result<Names> {
        let state = &mut *folder.state.lock();
        let package = self.open_for(caller, folder, state)?.package;
        let (shown, unusable): (Vec<_>, Vec<_>) =
            package.names().partition(|name| is_file_name(name));
        if let Some(first) = unusable.first()
            && !mem::replace(&mut state.is_reported, true)
        {
            let first = folder.describe(&first[..first.len().min(255)]);
            log::warn!(
                "{first}: not shown, for it cannot be a file name ({} such in all)",
                unusable.len()
            );
        }
        let named = state
            .nodes
            .iter()
            .filter(|node| node.has_name())
            .map(|node| &*node.name);
        let unstored =
            named.filter(|name| package.position(name).is_none() && !package.is_view(name));
        let is_unpacked = state.unpacking.is_unpacked() && package.is_view(VIEW);
        let all = shown.into_iter().chain(is_unpacked.then_some(VIEW));
        Ok(all.chain(unstored).map(Box::from).collect())
    }

    fn list_folder(
        &self,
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
        let opened = self.open_for(caller, folder, state)?;
        while let Some(name) = names.get(*next) {
            let slot = match state.nodes.named(name) {
                None => self.admit(folder, state, &opened, name, 0)?,
                known => known,
            };
            if let Some(slot) = slot {
                let attributes = folder.attributes_of(state, slot)?;
                if !sink(name, &attributes, DOTS + *next as u64 + 1) {
                    break;
                }
                state.nodes.get(slot)?.lookups += 1;
            }
            *next += 1;
        }
        Ok(())
    }
}
