//! From names to inodes, and the kernel's count of references to them.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::folder::{Folder, State};
use super::node::{Node, Role};
use super::unpacking::Bzip2;
use super::{Access, Attributes, Caller, Ino, Vfs};
use crate::error::{Errno, Result};
use crate::format::environment::VIEW;
use crate::store::{Opened, retry_if_stale};

/// A value this short is read when it is looked up, while its package is open anyway.
pub const SHORT: u64 = 4 << 10;

impl Vfs {
    pub fn lookup(&self, caller: &Caller, parent: Ino, name: &[u8]) -> Result<Attributes> {
        if name.len() > 255 {
            return Err(Errno::NAMETOOLONG.into());
        }
        if parent.is_above_folders() {
            let child = self.with_directory(parent, |dir| dir.child(name))?;
            let child = child.ok_or(Errno::NOENT)?;
            if caller.is_foreign() {
                caller.check(&self.real_path(child)?, Access::EXISTS)?;
            }
            return self.attributes(child).inspect(|_| self.count_lookup(child));
        }

        let folder = self.folder(parent)?;
        self.prefetch.note_lookup(parent.folder(), name);
        let state = &mut *folder.state.lock();
        self.make_way_for_bunzip2(caller, &folder, state, name);
        let is_retry = state.end_retry(caller.pid);
        let slot = self
            .as_reader(caller, &folder, state, |state| {
                self.find(&folder, state, name)
            })?
            .ok_or(Errno::NOENT)?;
        if is_retry {
            // So that the open that follows has a value, even if this one is replaced by then.
            self.cached_value(&folder, state, slot).ok();
            state.retrying.push(caller.pid);
        }
        state.nodes.get(slot)?.lookups += 1;
        folder.attributes_of(state, slot)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        let Ok(folder) = self.folder(ino) else { return };
        if ino == folder.ino() {
            folder.lookups.fetch_sub(count, Ordering::Relaxed);
            return;
        }
        let state = &mut *folder.state.lock();
        let Ok(node) = state.nodes.get(ino.slot()) else {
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
            && ino.slot() == self.home_slot(&name);
        if !has_name || is_plain {
            state.nodes.remove(ino.slot());
        }
    }

    /// Hides the view from a program that is about to write it, and would not if it were there.
    pub(super) fn make_way_for_bunzip2(
        &self,
        caller: &Caller,
        folder: &Folder,
        state: &mut State,
        name: &[u8],
    ) {
        if name == VIEW
            && !state.unpacking.is_unpacked()
            && Bzip2::behind(caller) == Some(Bzip2::Unpacks)
            && caller.check(folder.path(), Access::WRITE_OK).is_ok()
            && self
                .open_package(folder, state)
                .is_ok_and(|opened| opened.package.is_view(VIEW) && !state.is_read_only)
        {
            self.hide(folder, state, VIEW);
            state.set_aside(VIEW, None);
        }
    }

    /// Takes the name from an entry's node, unless it is being written.
    pub(super) fn hide(&self, folder: &Folder, state: &mut State, name: &[u8]) {
        if let Some(slot) = state.nodes.named(name)
            && state.nodes.get(slot).is_ok_and(|node| node.writers() == 0)
        {
            self.retire_unasked(folder, state, slot, Role::Gone);
        }
    }

    /// Counts a reference to a folder. Directories above them need no count.
    pub(super) fn count_lookup(&self, ino: Ino) {
        if let Ok(folder) = self.folder(ino) {
            folder.lookups.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// The slot of the file that has this name now.
    pub(super) fn find(
        &self,
        folder: &Folder,
        state: &mut State,
        name: &[u8],
    ) -> Result<Option<u32>> {
        if state.nodes.named(name).is_some() {
            self.revalidate(folder, state);
        }
        if let Some(slot) = state.nodes.named(name) {
            return Ok(Some(slot));
        }
        retry_if_stale(|| {
            let opened = self.open_package(folder, state)?;
            self.admit(folder, state, &opened, name, SHORT)
        })
    }

    /// Makes the node for an entry that has none, and reads a value of up to `read_up_to` bytes.
    pub(super) fn admit(
        &self,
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
        let node = self.new_node(state, name, Role::Entry, len);
        if let Some(value) = value {
            self.remember(folder, node, &Arc::new(value));
        }
        Ok(Some(node.slot))
    }

    pub(super) fn new_node<'a>(
        &self,
        state: &'a mut State,
        name: &[u8],
        role: Role,
        len: u64,
    ) -> &'a mut Node {
        let slot = state.nodes.free_slot(self.home_slot(name));
        let mtime = state.initial_mtime(name);
        state.nodes.insert(Node::new(slot, name, role, len, mtime))
    }

    /// Slots come from names, so that an entry keeps its inode number when its node is dropped.
    fn home_slot(&self, name: &[u8]) -> u32 {
        (self.hasher.hash_one(name) as u32).max(1)
    }
}
