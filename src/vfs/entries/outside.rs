//! Keeping up with what other programs do to SOURCE.
//!
//! An inode never changes its content from outside. An entry that has changed gets a new inode,
//! and the old one keeps its bytes for whoever has it open, so nobody reads a mix of the two.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::mem;
use std::path::PathBuf;
use std::time::Duration;

use super::folder::{Folder, State};
use super::node::{Node, Role};
use super::{Stale, Vfs};
use crate::error::Result;
use crate::store::{Opened, Scan, Stamp};

/// How long a removed package has in which to come back to its folder.
const ABSENCE: Duration = Duration::from_secs(60);

impl Vfs {
    /// Takes in what is now at and below each of some paths. Only one thread may call this.
    pub fn update(&self, changes: Vec<(PathBuf, Scan)>) {
        let (mut added, mut removed) = (Vec::new(), Vec::new());
        for (path, scan) in changes {
            let known = self.tree.read().folders_at(&path);
            let mut known: HashMap<_, _> = known
                .iter()
                .map(|folder| (folder.path().as_os_str(), folder))
                .collect();
            for (path, stamp) in scan.packages {
                let Some(folder) = known.remove(path.as_os_str()) else {
                    added.push((path, stamp));
                    continue;
                };
                let mut state = folder.state.lock();
                if state.stamp != stamp || state.is_behind {
                    self.revalidate(folder, &mut state);
                }
            }
            removed.extend(known.into_values().cloned());
        }
        if added.is_empty() && removed.is_empty() {
            return;
        }

        let mut tree = self.tree.write();
        let swept = tree.sweep(ABSENCE);
        removed.iter().for_each(|folder| tree.remove(folder));
        let added: Vec<_> = added
            .into_iter()
            .map(|(path, stamp)| tree.add(path, stamp))
            .collect();
        drop(tree);
        swept
            .iter()
            .for_each(|folder| self.report_scratch_files(folder, "its package is gone"));
        for folder in removed.iter().chain(&added) {
            self.revalidate(folder, &mut folder.state.lock());
        }
        let (directories, stale) = self.tree.read().arrange();
        self.tree.write().adopt(directories);
        stale.into_iter().for_each(|stale| self.announce(stale));
    }

    /// Makes sure that the folder's nodes show the package as it is now. Usually costs one `stat`.
    pub(super) fn revalidate(&self, folder: &Folder, state: &mut State) {
        let stamp = Stamp::of(folder.path()).ok();
        if stamp == Some(state.stamp) && !state.is_behind {
            return;
        }
        if !state.set_aside.is_empty() || state.nodes.iter().any(|node| node.role == Role::Entry) {
            // A failure retires the nodes, and comes up again at the next lookup.
            self.open_package(folder, state).ok();
        } else {
            self.reconcile(folder, state, stamp, None);
        }
    }

    /// Opens the package, and brings the folder's nodes into line with that very version.
    pub(super) fn open_package<'a>(
        &self,
        folder: &'a Folder,
        state: &mut State,
    ) -> Result<Opened<'a>> {
        let opened = self.store.open(folder.path());
        let stamp = opened
            .as_ref()
            .map(Opened::stamp)
            .or_else(|_| Stamp::of(folder.path()))
            .ok();
        if stamp != Some(state.stamp) || state.is_behind {
            self.reconcile(folder, state, stamp, opened.as_ref().ok());
        }
        match opened {
            Ok(opened) => {
                state.is_read_only = self.store.protection(&opened.package).is_some();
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
        &self,
        folder: &Folder,
        state: &mut State,
        stamp: Option<Stamp>,
        opened: Option<&Opened<'_>>,
    ) {
        if let Some(stamp) = stamp.filter(|&stamp| stamp != state.stamp) {
            if stamp.mtime() != state.stamp.mtime() {
                (state.entry_mtime, state.environment_mtime) = (stamp.mtime(), None);
                state.show_deleted_view();
            }
            state.is_reported &= stamp.is_same_content(&state.stamp);
            state.stamp = stamp;
            self.announce(Stale::Attributes(folder.ino()));
        }
        state.is_behind = false;

        // An entry that was written again elsewhere no longer goes with its backup.
        if let Some(opened) = opened {
            state.set_aside.retain(|aside| {
                aside.backup.is_none_or(|backup| {
                    backup
                        .fingerprint
                        .is_some_and(|seen| self.holds(opened, &aside.name, seen))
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
            } else if opened.is_some_and(|opened| self.still_shows(node, opened)) {
                if node.fingerprint.is_none() {
                    node.mtime = initial_mtime;
                }
                self.announce(Stale::Attributes(folder.ino_of(slot)));
            } else {
                self.retire_unasked(folder, state, slot, Role::Outdated);
            }
        }
    }

    /// Whether all that the kernel has been told of a node holds for this version too.
    fn still_shows(&self, node: &Node, opened: &Opened<'_>) -> bool {
        match node.fingerprint {
            Some(seen) => self.holds(opened, node.key(), seen),
            None => opened.value_len(&node.name).ok() == Some(Some(node.len)),
        }
    }

    fn holds(&self, opened: &Opened<'_>, name: &[u8], fingerprint: u64) -> bool {
        matches!(opened.value(name), Ok(Some(value)) if self.hasher.hash_one(&value) == fingerprint)
    }

    /// Takes a node's name away when the kernel has no other way to know of it.
    pub(super) fn retire_unasked(&self, folder: &Folder, state: &mut State, slot: u32, role: Role) {
        if let Ok(node) = state.nodes.get(slot) {
            self.announce(Stale::Name {
                parent: folder.ino(),
                name: node.name.clone(),
            });
        }
        state.nodes.retire(slot, role);
    }
}
