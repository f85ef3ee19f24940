//! Keeping up with what other programs do to a package.
//!
//! An inode never changes its content from outside. An entry that has changed gets a new inode,
//! and the old one keeps its bytes for whoever has it open, so nobody reads a mix of the two.

use std::mem;

use super::folder::Folder;
use super::node::{Node, Role};
use super::state::State;
use crate::error::Result;
use crate::store::{Opened, Stamp};
use crate::vfs::stale::Stale;

/// Follows the package, if a scan has found another version than the folder shows.
pub fn follow(folder: &Folder, found: Option<Stamp>) {
    let mut state = folder.state.lock();
    if found != Some(state.stamp) || state.is_behind {
        revalidate(folder, &mut state);
    }
}

/// Makes sure that the folder's nodes show the package as it is now. Usually costs one `stat`.
pub(super) fn revalidate(folder: &Folder, state: &mut State) {
    let stamp = Stamp::of(folder.path()).ok();
    if stamp == Some(state.stamp) && !state.is_behind {
        return;
    }
    if !state.rare().set_aside.is_empty() || state.nodes.iter().any(|node| node.role == Role::Entry)
    {
        // A failure retires the nodes, and comes up again at the next lookup.
        open_package(folder, state).ok();
    } else {
        reconcile(folder, state, stamp, None);
    }
}

/// Opens the package, and brings the folder's nodes into line with that very version.
pub(super) fn open_package<'a>(folder: &'a Folder, state: &mut State) -> Result<Opened<'a>> {
    let opened = folder.store().reader.open(folder.path());
    let stamp = opened
        .as_ref()
        .map(Opened::stamp)
        .or_else(|_| Stamp::of(folder.path()))
        .ok();
    if stamp != Some(state.stamp) || state.is_behind {
        reconcile(folder, state, stamp, opened.as_ref().ok());
    }
    match opened {
        Ok(opened) => {
            state.is_read_only = folder.store().saver.protection(&opened.package).is_some();
            Ok(opened)
        }
        Err(error) if error.is_damage() => {
            if !mem::replace(&mut state.is_reported, true) {
                log::error!("{error}");
            }
            Err(error.errno().into())
        }
        Err(error) => Err(error),
    }
}

fn reconcile(
    folder: &Folder,
    state: &mut State,
    stamp: Option<Stamp>,
    opened: Option<&Opened<'_>>,
) {
    if let Some(stamp) = stamp.filter(|&stamp| stamp != state.stamp) {
        if stamp.mtime() != state.stamp.mtime() {
            state.reset_mtimes(stamp.mtime());
            state.show_deleted_view();
        }
        state.is_reported &= stamp.is_same_content(&state.stamp);
        state.stamp = stamp;
        state.edition += 1;
        let parent = folder.ino();
        folder.announce(Stale::Attributes(parent));
        if let Some(name) = folder.subdirectory() {
            folder.announce(Stale::Doubtful { parent, name });
        }
    }
    state.is_behind = false;

    // An entry that was written again elsewhere no longer goes with its backup.
    if let Some(opened) = opened {
        state.keep_set_aside(|aside| {
            aside.backup.is_none_or(|backup| {
                backup
                    .fingerprint
                    .is_some_and(|seen| holds(folder, opened, &aside.name, seen))
            })
        });
    }

    let entries = state.nodes.iter().filter(|node| node.role == Role::Entry);
    let entries: Vec<_> = entries
        .map(|node| (node.slot, state.initial_mtime(&node.name)))
        .collect();
    for (slot, initial_mtime) in entries {
        let Ok(node) = state.nodes.get(slot) else {
            continue;
        };
        if node.unsaved().is_some() {
            // Its save will go on top of the new package.
            state.is_behind = true;
        } else if opened.is_some_and(|opened| still_shows(folder, node, opened)) {
            if node.fingerprint.is_none() {
                node.mtime = initial_mtime;
            }
            folder.announce(Stale::Attributes(folder.ino_of(slot)));
        } else {
            retire_unasked(folder, state, slot, Role::Outdated);
        }
    }
}

/// Whether all that the kernel has been told of a node holds for this version too.
fn still_shows(folder: &Folder, node: &Node, opened: &Opened<'_>) -> bool {
    match node.fingerprint {
        Some(seen) => holds(folder, opened, node.key(), seen),
        None => opened.value_len(&node.name).ok() == Some(Some(node.len)),
    }
}

fn holds(folder: &Folder, opened: &Opened<'_>, name: &[u8], fingerprint: u64) -> bool {
    matches!(opened.value(name), Ok(Some(value)) if folder.values().fingerprint(&value) == fingerprint)
}

/// Takes the name from an entry's node, unless it is being written.
pub(super) fn hide(folder: &Folder, state: &mut State, name: &[u8]) {
    if let Some(slot) = state.nodes.named(name)
        && state.nodes.get(slot).is_ok_and(|node| node.writers() == 0)
    {
        retire_unasked(folder, state, slot, Role::Gone);
    }
}

/// Takes a node's name away when the kernel has no other way to know of it.
pub(super) fn retire_unasked(folder: &Folder, state: &mut State, slot: u32, role: Role) {
    if let Ok(node) = state.nodes.get(slot) {
        folder.announce(Stale::Name {
            parent: folder.ino(),
            name: node.name.clone(),
        });
    }
    state.nodes.retire(slot, role);
}
