//! When an edit becomes a save: at the `close` or `fsync` after a write, where the caller hears
//! of a failure, and otherwise when the last writer lets go.

use std::sync::Arc;

use super::buffer::{Bytes, Unsaved};
use super::folder::Folder;
use super::node::{Node, Role};
use super::outside::{hide, retire_unasked, revalidate};
use super::state::State;
use super::unpacking::Unpacking;
use crate::error::Result;
use crate::format::environment::{STORED, VIEW};
use crate::format::{Change, Draft};
use crate::store::history::{Author, Origin};
use crate::vfs::stale::Stale;

/// A file's bytes at one moment, on their way into the package. Writers may go on meanwhile.
pub struct Snapshot {
    slot: u32,
    bytes: Bytes,
    appended_at: Option<usize>,
    is_text: bool,
}

impl Snapshot {
    /// What an entry has unsaved, or all of a scratch file.
    pub fn of(node: &Node) -> Option<Self> {
        let appended_at = if node.is_scratch() {
            None
        } else {
            node.unsaved()?.appended_at
        };
        Some(Self {
            slot: node.slot,
            bytes: Arc::clone(&node.buffer.as_ref()?.bytes),
            appended_at,
            is_text: node.is_text,
        })
    }

    pub fn apply(&self, draft: &mut Draft, name: &[u8]) -> Result<()> {
        match self.appended_at {
            Some(start) if self.is_text => draft.append(VIEW, &self.bytes[start..]),
            Some(start) => draft.append(name, &self.bytes[start..]),
            None => draft.write(name, &self.bytes),
        }
    }
}

/// Refuses what has been written so far if its save is bound to fail. That is asked
/// after the first write, and whenever the file has doubled.
pub fn foresee(folder: &Folder, slot: u32) -> Result<()> {
    let mut state = folder.state.lock();
    let node = state.nodes.get(slot)?;
    let snapshot = Snapshot::of(node).filter(|_| node.is_entry());
    let (Some(snapshot), Some(buffer)) = (snapshot, &mut node.buffer) else {
        return Ok(());
    };
    let (name, len) = (node.name.clone(), snapshot.bytes.len());
    if len < buffer.next_foresight {
        return Ok(());
    }
    buffer.next_foresight = 2 * len;
    drop(state);
    let edit = |draft: &mut Draft| {
        snapshot.apply(draft, &name)?;
        draft.pack_environment().map(drop)
    };
    let room = folder
        .store()
        .saver
        .foresee(folder.path(), len as u64, edit);
    room.inspect_err(|error| {
        let state = &mut folder.state.lock();
        retire_unasked(folder, state, slot, Role::Failed(error.errno()));
    })
}

/// Refuses to empty or make an entry if that is bound to fail, since no write need follow.
pub(super) fn foresee_emptying(folder: &Folder, name: &[u8]) -> Result<()> {
    let edit = |draft: &mut Draft| draft.write(name, b"");
    folder.store().saver.foresee(folder.path(), 0, edit)
}

/// A writer closes a descriptor.
pub fn flush(folder: &Folder, slot: u32) -> Result<()> {
    save_if(folder, slot, |_, unsaved| unsaved.is_due)
}

pub fn fsync(folder: &Folder, slot: u32) -> Result<()> {
    save_if(folder, slot, |_, _| true)
}

/// The last descriptor of a handle is gone.
pub fn release(folder: &Folder, slot: u32, is_writer: bool) -> Result<()> {
    let is_last_writer = |node: &Node| is_writer && node.writers() == 1;
    let mut outcome = Ok(());
    loop {
        let mut state = folder.state.lock();
        let node = state.nodes.get(slot)?;
        if is_last_writer(node) && node.unsaved().is_some() {
            drop(state);
            outcome = save_if(folder, slot, |node, _| is_last_writer(node));
            continue;
        }
        if let Some(buffer) = &mut node.buffer {
            buffer.handles = buffer.handles.saturating_sub(1);
            buffer.writers = buffer.writers.saturating_sub(is_writer.into());
        }
        node.shed_buffer();
        if !node.has_name() && node.lookups == 0 && node.buffer.is_none() {
            state.nodes.remove(slot);
        }
        if state.is_behind {
            revalidate(folder, &mut state);
        }
        return outcome;
    }
}

/// Ends the folder's work. After a real unmount every file has been closed, although the
/// kernel may have dropped the last releases; otherwise open files may be half written.
pub fn close(folder: &Folder, all_files_are_closed: bool) {
    // Waits for a save that is under way.
    drop(folder.saving.lock());
    let unsaved = || -> Vec<(u32, Box<[u8]>)> {
        let state = folder.state.lock();
        let nodes = state.nodes.iter().filter(|node| node.unsaved().is_some());
        nodes.map(|node| (node.slot, node.name.clone())).collect()
    };
    let is_time = |_: &Node, unsaved: Unsaved| all_files_are_closed && !unsaved.is_due;
    for (slot, _) in unsaved() {
        if let Err(error) = save_if(folder, slot, is_time) {
            log::error!("{error}");
        }
    }
    for (_, name) in unsaved() {
        let file = folder.describe(&name);
        log::warn!("{file}: not saved, because it is still open");
    }
    report_scratch_files(folder, "the mount has ended");
}

pub fn report_scratch_files(folder: &Folder, reason: &str) {
    let state = folder.state.lock();
    for node in state.nodes.iter().filter(|node| node.is_scratch()) {
        let file = folder.describe(&node.name);
        log::warn!("{file}: scratch file dropped, because {reason}");
    }
}

/// On failure the change is dropped, so the folder again shows what is on disk.
fn save_if(folder: &Folder, slot: u32, is_time: impl Fn(&Node, Unsaved) -> bool) -> Result<()> {
    let snapshot = || -> Result<_> {
        let mut state = folder.state.lock();
        let node = state.nodes.get(slot)?;
        node.ensure_not_failed()?;
        let is_time = node.unsaved().is_some_and(|unsaved| is_time(node, unsaved));
        let found = Snapshot::of(node)
            .filter(|_| is_time)
            .zip(node.buffer.as_ref());
        Ok(found.map(|(snapshot, buffer)| (node.name.clone(), buffer.author.clone(), snapshot)))
    };
    // With nothing to save there is no reason to wait for anyone else's save.
    if snapshot()?.is_none() {
        return Ok(());
    }
    let _saving = folder.saving.lock();
    let Some((name, author, snapshot)) = snapshot()? else {
        return Ok(());
    };
    let saved = save(
        folder,
        author,
        |draft| snapshot.apply(draft, &name),
        |state, was_packed| {
            mark_saved(folder, state, &snapshot);
            let is_appended_text = snapshot.is_text && snapshot.appended_at.is_some();
            show_saved(folder, state, slot, was_packed || is_appended_text);
        },
    );
    saved.inspect_err(|error| {
        let state = &mut folder.state.lock();
        retire_unasked(folder, state, slot, Role::Failed(error.errno()));
    })
}

/// Saves an edit, and makes the matching `update` to the folder before anyone can look.
/// That is told whether plain text was compressed into `environment.bz2` on the way.
/// The caller holds `folder.saving`.
pub(super) fn save(
    folder: &Folder,
    author: Author,
    mut edit: impl FnMut(&mut Draft) -> Result<()>,
    update: impl FnOnce(&mut State, bool),
) -> Result<()> {
    let mut was_packed = false;
    let edit = |draft: &mut Draft| {
        edit(draft)?;
        draft.pack_environment().map(|did| was_packed = did)
    };
    let origin = Origin {
        author,
        ..Origin::default()
    };
    folder.values().make_room_for_saves();
    let saver = &folder.store().saver;
    let (saved, mut state) = saver.save(folder.path(), &origin, edit, || folder.state.lock())?;
    if state.stamp == saved.before {
        state.stamp = saved.after;
    } else {
        state.is_behind = true;
    }
    let is_environment = |change: &Change| change.name == STORED;
    if saved.changes.iter().any(is_environment) {
        state.rare_mut().environment_mtime = Some(saved.after.mtime());
        state.is_behind = true;
        state.show_deleted_view();
    }
    update(&mut state, was_packed);
    if state.is_behind {
        revalidate(folder, &mut state);
    }
    if !saved.changes.is_empty() {
        folder.announce(Stale::Attributes(folder.ino()));
    }
    Ok(())
}

/// Shows a node as the entry that it has been saved as.
pub(super) fn show_saved(folder: &Folder, state: &mut State, slot: u32, is_text: bool) {
    let Ok(node) = state.nodes.get(slot) else {
        return;
    };
    let name = node.name.clone();
    node.is_text = is_text;
    state.end_set_aside(&name);
    state.unpacking.note_saved(&name);
    if *name == *VIEW && state.is_set_aside(STORED) {
        // It may have been renamed to a backup, which now has nothing more to do with it.
        state.end_set_aside(STORED);
        state.unpacking = Unpacking::Alone;
        hide(folder, state, STORED);
    }
}

pub(super) fn mark_saved(folder: &Folder, state: &mut State, snapshot: &Snapshot) {
    let Ok(node) = state.nodes.get(snapshot.slot) else {
        return;
    };
    node.fingerprint = Some(folder.values().fingerprint(&snapshot.bytes));
    // The node that has its name now is outdated in turn.
    state.is_behind |= node.role == Role::Outdated;
    let Some(buffer) = &mut node.buffer else {
        return;
    };
    // Any write since the snapshot has had to copy the bytes.
    if Arc::ptr_eq(&buffer.bytes, &snapshot.bytes) {
        (buffer.unsaved, buffer.next_foresight) = (None, 0);
        buffer.charge.release();
    } else if let Some(unsaved) = &mut buffer.unsaved {
        unsaved.appended_at = unsaved.appended_at.map(|_| snapshot.bytes.len());
    }
}
