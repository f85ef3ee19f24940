//! What a folder shows: its package's entries, less the names that look deleted, plus what lives
//! in memory. This is a state machine with no I/O. Events that the kernel does not know of return
//! what they make stale.
//!
//! An inode never changes its content except by writes to it. An entry that changes in any other
//! way gets a new inode, and the old inode keeps its bytes, so nobody reads a mix of two values.

use std::collections::HashSet;
use std::mem;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use super::backups::Backups;
use super::buffer::{Buffer, Bytes, Edit, Opener, Operation};
use super::claim::{Claim, Seen};
use super::environment::{self, Environment, Stage};
use super::node::{Node, Role};
use super::nodes::Nodes;
use super::program::Program;
use super::snapshot::{Applied, Snapshot};
use super::values::hash;
use crate::error::{Errno, Result};
use crate::format::environment::{STORED, VIEW};
use crate::format::{Package, Protection};
use crate::store::Stamp;
use crate::store::disk::access::Caller;
use crate::store::save::Saved;
use crate::vfs::inode::{Attributes, FOLDER_SLOT, FileKind, Ino, Overrides};
use crate::vfs::stale::Stale;

pub struct Contents {
    folder: u32,
    /// The version of the package that is shown.
    stamp: Stamp,
    /// Whether the claims have been compared with that version.
    is_verified: bool,
    /// Rises with each version that is not a save from this mount.
    edition: u64,
    /// The mtime of entries that have not been saved here. Saves of other entries leave it alone.
    entry_mtime: SystemTime,
    is_read_only: bool,
    has_view: bool,
    /// What is wrong with this version has been logged.
    is_reported: bool,
    nodes: Nodes,
    rare: Option<Box<Rare>>,
}

/// Fields that most folders never use, boxed to keep `Contents` small. That saves about 100 bytes
/// a package, or 8% of a mount's peak memory at 50,000.
#[derive(Default)]
struct Rare {
    environment: Environment,
    backups: Backups,
    /// What chmod, chown and utimes have set on the folder itself.
    overrides: Option<Box<Overrides>>,
    /// The threads whose `open` got ESTALE, and for which the kernel is trying once more.
    retrying: HashSet<Option<u32>>,
}

/// Following the package.
impl Contents {
    pub fn new(folder: u32, stamp: Stamp) -> Self {
        Self {
            folder,
            stamp,
            is_verified: true,
            edition: 0,
            entry_mtime: stamp.mtime(),
            is_read_only: false,
            has_view: false,
            is_reported: false,
            nodes: Nodes::default(),
            rare: None,
        }
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub fn edition(&self) -> u64 {
        self.edition
    }

    pub fn shows(&self, stamp: Option<Stamp>) -> bool {
        self.is_verified && stamp == Some(self.stamp)
    }

    pub fn note_package(&mut self, package: &Package, protection: Option<Protection>) {
        self.has_view = package.is_view(VIEW);
        self.is_read_only = protection.is_some();
    }

    /// True once for each version, so that its faults are logged once.
    pub fn is_first_report(&mut self) -> bool {
        !mem::replace(&mut self.is_reported, true)
    }

    pub fn claims(&self) -> Vec<Claim> {
        let backups = self.rare().backups.claims().cloned();
        self.nodes
            .iter()
            .filter_map(Claim::of)
            .chain(backups)
            .collect()
    }

    /// Shows a version that another program has written, given which claims hold for it. If the
    /// package is absent or unreadable there is no `holds`.
    pub fn follow(
        &mut self,
        stamp: Option<Stamp>,
        holds: Option<impl Fn(&Claim) -> bool>,
    ) -> Vec<Stale> {
        let mut stale = Vec::new();
        if let Some(stamp) = stamp.filter(|&stamp| stamp != self.stamp) {
            if stamp.mtime() != self.stamp.mtime() {
                self.entry_mtime = stamp.mtime();
                if let Some(rare) = &mut self.rare {
                    rare.environment.note_change(None);
                }
            }
            self.is_reported &= stamp.is_same_content(&self.stamp);
            self.stamp = stamp;
            self.edition += 1;
            stale.push(Stale::Attributes(self.ino(FOLDER_SLOT)));
            // A foreign user may have no right to the new version, so they keep the old inode.
            let is_lent = |node: &&Node| node.was_opened_by_foreigner && node.role == Role::Entry;
            let lent = self.nodes.iter().filter(is_lent).map(|node| node.slot);
            for slot in lent.collect::<Vec<_>>() {
                stale.extend(self.retire(slot, Role::Outdated));
            }
        }
        self.is_verified = holds.is_some();
        if let Some(holds) = &holds {
            self.change_backups(|backups| backups.keep_if(holds));
        }
        let of_node = |node: &Node| Some((node.slot, Claim::of(node)?));
        for (slot, claim) in self.nodes.iter().filter_map(of_node).collect::<Vec<_>>() {
            if !holds.as_ref().is_some_and(|holds| holds(&claim)) {
                stale.extend(self.retire(slot, Role::Outdated));
                continue;
            }
            if let (Seen::Len(_), Ok(node)) = (claim.seen, self.nodes.get_mut(slot)) {
                // Nobody has read the value, so it may be another of the same length.
                node.mtime = self.entry_mtime;
            }
            stale.push(Stale::Attributes(self.ino(slot)));
        }
        stale
    }

    /// Shows a save from this mount. The node in the slot `writer` already has the new value.
    pub fn follow_save(&mut self, saved: &Saved, writer: Option<u32>) -> Vec<Stale> {
        if self.stamp == saved.before {
            self.stamp = saved.after;
        } else {
            self.is_verified = false;
        }
        let mut stale = Vec::new();
        for change in &saved.changes {
            if change.name == STORED {
                let mtime = Some(saved.after.mtime());
                self.rare_mut().environment.note_change(mtime);
            }
            for name in environment::names_of(&change.name) {
                self.end_backup_of(name);
                let node = self
                    .nodes
                    .named(name)
                    .filter(|node| Claim::of(node).is_some());
                if let Some(slot) = node
                    .map(|node| node.slot)
                    .filter(|&slot| Some(slot) != writer)
                {
                    stale.extend(self.retire(slot, Role::Outdated));
                }
            }
        }
        stale.extend(
            (!saved.changes.is_empty()).then_some(Stale::Attributes(self.ino(FOLDER_SLOT))),
        );
        stale
    }
}

/// Names, and the kernel's references to them.
impl Contents {
    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    /// Whether the package's entry of this name looks deleted.
    pub fn hides(&self, name: &[u8]) -> bool {
        self.rare().backups.hides(name) || (self.has_view && self.rare().environment.hides(name))
    }

    pub fn lists_view(&self) -> bool {
        self.has_view && self.rare().environment.lists_view()
    }

    /// Whether the node called `environment` is only the view, which gives way to bunzip2.
    pub fn yields(&self, slot: u32) -> bool {
        let is_idle = self.nodes.get(slot).is_ok_and(|node| node.edit().is_none());
        self.has_view && !self.lists_view() && is_idle
    }

    /// Makes a node for a free name, and returns its slot.
    pub fn add(&mut self, name: &[u8], role: Role, len: u64, creator: Option<u32>) -> u32 {
        let home = home_slot(name);
        let mut slots = (home..=u32::MAX).chain(1..home);
        let free = slots.find(|&slot| self.nodes.get(slot).is_err());
        let slot = free.unwrap_or(home);
        self.nodes.insert(Node {
            slot,
            name: name.into(),
            role,
            len,
            mtime: self.initial_mtime(name),
            fingerprint: None,
            overrides: None,
            lookups: 0,
            handles: 0,
            was_opened: false,
            was_opened_by_foreigner: false,
            is_text: false,
            creator,
            buffer: None,
        });
        slot
    }

    pub fn note_fingerprint(&mut self, slot: u32, fingerprint: Option<u64>) -> Result<()> {
        self.nodes.get_mut(slot)?.fingerprint = fingerprint;
        Ok(())
    }

    pub fn count_lookup(&mut self, slot: u32) -> Result<()> {
        self.nodes.get_mut(slot)?.lookups += 1;
        Ok(())
    }

    pub fn forget(&mut self, slot: u32, count: u64) {
        if let Ok(node) = self.nodes.get_mut(slot) {
            node.lookups = node.lookups.saturating_sub(count);
            self.drop_if_unused(slot);
        }
    }

    fn drop_if_unused(&mut self, slot: u32) {
        let Ok(node) = self.nodes.get(slot) else {
            return;
        };
        // A named node stays if a lookup would not bring it back just as it is.
        let is_plain = node.overrides.is_none() && !node.is_text && slot == home_slot(&node.name);
        let is_unused = node.lookups == 0 && node.buffer.is_none();
        let comes_back = is_plain && node.mtime == self.initial_mtime(&node.name);
        if is_unused && (comes_back || !node.has_name()) {
            self.nodes.remove(slot).ok();
        }
    }

    pub fn attributes(&self, slot: u32) -> Result<Attributes> {
        let plain = self.plain_attributes(slot)?;
        let Ok(node) = self.nodes.get(slot) else {
            return Ok(plain.with(self.rare().overrides.as_deref()));
        };
        let mut shown = plain.with(node.overrides.as_deref());
        if let Some(creator) = node.creator.filter(|_| node.is_scratch()) {
            shown.uid = creator;
        }
        Ok(shown)
    }

    /// chmod, chown and utimes change what is shown, because editors expect them to succeed, but
    /// their changes are not stored and grant nothing.
    pub fn set_attributes(&mut self, slot: u32, new: Overrides) -> Result<()> {
        let plain = self.plain_attributes(slot)?;
        let overrides = match slot {
            FOLDER_SLOT => &mut self.rare_mut().overrides,
            _ => &mut self.nodes.get_mut(slot)?.overrides,
        };
        *overrides = new.on_top_of(overrides.as_deref(), &plain).map(Box::new);
        Ok(())
    }

    /// The entry that leaves the package when this file is deleted. For a backup that is the entry
    /// it was renamed from, unless a new file is being written under that name. Deleting such a new
    /// file before it is saved leaves the entry too.
    pub fn entry_deleted_with(&self, slot: u32) -> Option<Box<[u8]>> {
        let node = self.nodes.get(slot).ok()?;
        if !node.is_scratch() {
            return (!self.hides(&node.name)).then(|| node.owned_name());
        }
        let name = self.rare().backups.entry_of(slot)?;
        self.nodes.named(name).is_none().then(|| name.into())
    }

    /// Notes that a new value for an entry was refused. If the entry was renamed to a scratch name,
    /// it shows again, and stays when that scratch file is deleted.
    pub fn note_refusal(&mut self, entry: &[u8]) {
        self.change_backups(|backups| backups.show_entry(entry));
    }

    /// Makes an entry look deleted if it has a backup, and returns whether it has.
    pub fn hide_behind_backup(&mut self, entry: &[u8]) -> bool {
        let backups = self.rare.as_mut().map(|rare| &mut rare.backups);
        backups.is_some_and(|backups| backups.hide_entry_again(entry))
    }

    /// Makes an entry look deleted, and returns false if it is really to be deleted.
    pub fn pretend_to_delete(&mut self, entry: &[u8], program: Program) -> bool {
        self.has_view
            && self
                .rare_mut()
                .environment
                .pretend_to_delete(entry, program)
    }

    /// Takes a node's name away. The node stays for as long as the kernel knows it.
    pub fn retire(&mut self, slot: u32, role: Role) -> Option<Stale> {
        let name = self.nodes.get(slot).ok()?.owned_name();
        self.rename(slot, &name, role);
        self.drop_if_unused(slot);
        self.change_backups(|backups| backups.end_in_slot(slot));
        let parent = self.ino(FOLDER_SLOT);
        Some(Stale::Name { parent, name })
    }

    /// Renames an open file to a scratch name. An entry becomes its own backup.
    pub fn rename_to_scratch(&mut self, slot: u32, to: &[u8]) {
        let Ok(node) = self.nodes.get(slot) else {
            return;
        };
        let entry = Claim {
            name: node.owned_name(),
            seen: Seen::Fingerprint(node.fingerprint),
        };
        let role = node.role;
        let is_text = node.is_text;
        if is_text {
            // vim moves the text away to compress it, and then deletes it.
            self.rare_mut().environment.note_save(VIEW, Stage::TextOnly);
        } else if role == Role::Entry {
            self.rare_mut().backups.add(slot, entry);
        }
        let is_symlink = role == Role::Symlink;
        self.take_name(slot, to, if is_symlink { role } else { Role::Scratch });
    }

    /// Notes that an open by this thread gets ESTALE, to which the kernel answers with one retry.
    pub fn begin_retry(&mut self, thread: Option<u32>) {
        self.rare_mut().retrying.insert(thread);
    }

    /// Returns whether the thread was retrying.
    pub fn end_retry(&mut self, thread: Option<u32>) -> bool {
        let retrying = self.rare.as_mut().map(|rare| &mut rare.retrying);
        retrying.is_some_and(|all| all.remove(&thread))
    }
}

/// Open files.
impl Contents {
    /// Opens a file whose value is `bytes`. Returns whether it has never been open before.
    pub fn open(&mut self, caller: &Caller, slot: u32, bytes: Bytes) -> Result<bool> {
        let node = self.nodes.get_mut(slot)?;
        node.handles += 1;
        node.was_opened_by_foreigner |= caller.is_foreign();
        node.buffer.get_or_insert_with(|| Buffer::new(bytes).into());
        Ok(!mem::replace(&mut node.was_opened, true))
    }

    pub fn release(&mut self, slot: u32) {
        if let Ok(node) = self.nodes.get_mut(slot) {
            node.handles = node.handles.saturating_sub(1);
            shed_buffer(node);
            if !node.has_name() {
                self.drop_if_unused(slot);
            }
        }
    }

    /// Counts an open file against the bound on unsaved bytes, as a scratch file must be.
    pub fn charge(&mut self, slot: u32) -> Result<()> {
        let buffer = self.nodes.get_mut(slot)?.buffer.as_mut();
        let buffer = buffer.ok_or(Errno::BADF)?;
        buffer.charge_for(buffer.bytes().len())
    }

    pub fn change(
        &mut self,
        slot: u32,
        change: &Operation<'_>,
        opener: &Arc<Opener>,
    ) -> Result<()> {
        let node = self.nodes.get_mut(slot)?;
        let buffer = node.buffer.as_mut().ok_or(Errno::BADF)?;
        buffer.change(change, opener)?;
        node.len = change.len_after(node.len);
        node.mtime = SystemTime::now();
        if let Some(overrides) = &mut node.overrides {
            overrides.mtime = None;
        }
        Ok(())
    }

    /// The present state of an open file.
    pub fn snapshot(&self, slot: u32) -> Result<Snapshot> {
        let node = self.nodes.get(slot)?;
        let (source, edit) = if node.is_scratch() {
            (self.entry_deleted_with(slot), Some(Edit::default()))
        } else {
            (Some(node.key().into()), node.edit().cloned())
        };
        Ok(Snapshot {
            slot,
            name: node.owned_name(),
            source,
            base: node.fingerprint,
            bytes: Arc::clone(node.buffer.as_ref().ok_or(Errno::BADF)?.bytes()),
            edit,
        })
    }

    /// Shows a file as the entry `to` that its snapshot has been saved as, by a step that leads the
    /// saved environment to `stage`. Returns its slot, if it still has that entry's value and name.
    pub fn mark_saved(
        &mut self,
        snapshot: &Snapshot,
        applied: Applied,
        to: &[u8],
        mut stage: Stage,
    ) -> Option<u32> {
        let slot = snapshot.slot;
        let from = &*snapshot.name;
        if environment::is_either(to) {
            if self.rare().backups.hides(STORED) || from == STORED {
                // `environment.bz2` has been renamed, so the text is all that the user sees.
                stage = Stage::TextOnly;
                self.end_backup_of(STORED);
            }
            self.rare_mut().environment.note_save(to, stage);
        }
        self.change_backups(|backups| backups.end_in_slot(slot));
        self.end_backup_of(from);
        self.end_backup_of(to);
        if from != to {
            self.take_name(slot, to, Role::Entry);
        }
        let node = self.nodes.get_mut(slot).ok()?;
        node.fingerprint = applied.fingerprint;
        node.is_text = applied.is_text;
        node.buffer.as_mut()?.mark_saved(&snapshot.bytes);
        (node.role == Role::Entry && applied.fingerprint.is_some()).then_some(slot)
    }
}

impl Contents {
    fn ino(&self, slot: u32) -> Ino {
        Ino::new(self.folder, slot)
    }

    fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    fn rare(&self) -> &Rare {
        static UNUSED: LazyLock<Rare> = LazyLock::new(Rare::default);
        self.rare.as_deref().unwrap_or(&UNUSED)
    }

    /// A folder that has never had a backup is spared the memory for its `Rare`.
    fn change_backups(&mut self, change: impl FnOnce(&mut Backups)) {
        if let Some(rare) = &mut self.rare {
            change(&mut rare.backups);
        }
    }

    fn end_backup_of(&mut self, entry: &[u8]) {
        self.change_backups(|backups| backups.end_of_entry(entry));
    }

    fn initial_mtime(&self, name: &[u8]) -> SystemTime {
        let own = self.rare().environment.mtime_of(name);
        own.unwrap_or(self.entry_mtime)
    }

    fn plain_attributes(&self, slot: u32) -> Result<Attributes> {
        let mut shown = Attributes::of_folder(self.ino(slot), &self.stamp);
        if slot != FOLDER_SLOT {
            let node = self.nodes.get(slot)?;
            shown.kind = match node.role {
                Role::Symlink => FileKind::Symlink,
                _ => FileKind::File,
            };
            shown.mode &= if self.is_read_only { 0o444 } else { 0o666 };
            shown.len = node.len;
            shown.links = node.has_name().into();
            shown.atime = node.mtime;
            shown.mtime = node.mtime;
        }
        Ok(shown)
    }

    /// Gives a node a name, which any other node loses.
    fn take_name(&mut self, slot: u32, name: &[u8], role: Role) {
        if let Some(other) = self.nodes.named(name).map(|node| node.slot) {
            self.retire(other, Role::Gone);
        }
        self.rename(slot, name, role);
    }

    fn rename(&mut self, slot: u32, name: &[u8], role: Role) {
        if let Ok(mut node) = self.nodes.remove(slot) {
            node.is_text &= *node.name == *name;
            node.name = name.into();
            node.role = role;
            shed_buffer(&mut node);
            self.nodes.insert(node);
        }
    }
}

/// Lets go of a file's bytes, unless it is open or they exist nowhere else.
fn shed_buffer(node: &mut Node) {
    if node.handles == 0 && !node.is_scratch() {
        node.buffer = None;
    }
}

/// Slots come from names, so that an entry keeps its inode number when its node is dropped.
fn home_slot(name: &[u8]) -> u32 {
    (hash(name) as u32).max(1)
}
