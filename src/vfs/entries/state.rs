//! What a folder shows of its package at the moment.

use std::time::SystemTime;

use super::nodes::Nodes;
use super::unpacking::Unpacking;
use crate::error::{Errno, Error};
use crate::format::environment;
use crate::store::Stamp;
use crate::vfs::inode::Overrides;

pub struct State {
    /// The version of the package that the nodes show.
    pub stamp: Stamp,
    /// Rises with each version that is not a save from this mount.
    pub edition: u64,
    pub nodes: Nodes,
    /// The mtime of entries that have not been saved here. Our own saves leave it alone.
    entry_mtime: SystemTime,
    pub unpacking: Unpacking,
    /// Some node may differ from the package even though the stamp is right.
    pub is_behind: bool,
    pub is_read_only: bool,
    /// What is wrong with this version has been logged.
    pub is_reported: bool,
    rare: Option<Box<Rare>>,
}

/// What few of the many folders ever have.
#[derive(Default)]
pub struct Rare {
    /// Of the saved environment, which changes under two names at once, if it was saved here.
    pub environment_mtime: Option<SystemTime>,
    pub set_aside: Vec<SetAside>,
    pub overrides: Option<Box<Overrides>>,
    /// The processes whose `open` got ESTALE, and for which the kernel is trying once more.
    pub retrying: Vec<Option<u32>>,
}

static USUAL: Rare = Rare {
    environment_mtime: None,
    set_aside: Vec::new(),
    overrides: None,
    retrying: Vec::new(),
};

/// An entry that is still in the package but not shown, because an editor has renamed it to a
/// backup and is about to write it again.
pub struct SetAside {
    pub name: Box<[u8]>,
    /// The saved environment has none when it only looks deleted.
    pub backup: Option<Backup>,
}

#[derive(Clone, Copy)]
pub struct Backup {
    pub slot: u32,
    /// Of the value that stays in the package.
    pub fingerprint: Option<u64>,
}

impl SetAside {
    fn is_behind(&self, scratch: u32) -> bool {
        self.backup.is_some_and(|backup| backup.slot == scratch)
    }
}

impl State {
    pub fn new(stamp: Stamp) -> Self {
        Self {
            stamp,
            edition: 0,
            nodes: Nodes::default(),
            entry_mtime: stamp.mtime(),
            unpacking: Unpacking::default(),
            is_behind: false,
            is_read_only: false,
            is_reported: false,
            rare: None,
        }
    }

    pub fn rare(&self) -> &Rare {
        self.rare.as_deref().unwrap_or(&USUAL)
    }

    pub fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    /// Takes the mtime of a version that another program has written.
    pub fn reset_mtimes(&mut self, mtime: SystemTime) {
        self.entry_mtime = mtime;
        if let Some(rare) = &mut self.rare {
            rare.environment_mtime = None;
        }
    }

    pub fn keep_set_aside(&mut self, keeps: impl FnMut(&SetAside) -> bool) {
        if let Some(rare) = &mut self.rare {
            rare.set_aside.retain(keeps);
        }
    }

    pub fn initial_mtime(&self, name: &[u8]) -> SystemTime {
        let is_environment = name == environment::VIEW || name == environment::STORED;
        self.rare()
            .environment_mtime
            .filter(|_| is_environment)
            .unwrap_or(self.entry_mtime)
    }

    pub fn note_retry(&mut self, pid: Option<u32>, error: &Error) {
        if error.errno() == Errno::STALE {
            self.rare_mut().retrying.push(pid);
        }
    }

    /// Whether the process was retrying.
    pub fn end_retry(&mut self, pid: Option<u32>) -> bool {
        let was_retrying = self.rare().retrying.contains(&pid);
        if was_retrying {
            self.rare_mut().retrying.retain(|retrying| *retrying != pid);
        }
        was_retrying
    }

    pub fn is_set_aside(&self, name: &[u8]) -> bool {
        let is_unpacked = name == environment::STORED
            && self.unpacking == Unpacking::Alone
            && !self.is_view_deleted();
        is_unpacked
            || self
                .rare()
                .set_aside
                .iter()
                .any(|aside| *aside.name == *name)
    }

    pub fn is_view_deleted(&self) -> bool {
        let is_it = |aside: &SetAside| *aside.name == *environment::VIEW && aside.backup.is_none();
        self.rare().set_aside.iter().any(is_it)
    }

    pub fn set_aside(&mut self, name: &[u8], backup: Option<Backup>) {
        self.end_set_aside(name);
        self.rare_mut().set_aside.push(SetAside {
            name: name.into(),
            backup,
        });
    }

    pub fn end_set_aside(&mut self, name: &[u8]) {
        self.keep_set_aside(|aside| *aside.name != *name);
    }

    /// The entry that goes when this scratch file goes: the one it was renamed from, unless a
    /// new file is being written under that name.
    pub fn entry_behind(&self, scratch: u32) -> Option<Box<[u8]>> {
        let aside = self
            .rare()
            .set_aside
            .iter()
            .find(|aside| aside.is_behind(scratch))?;
        self.nodes
            .named(&aside.name)
            .is_none()
            .then(|| aside.name.clone())
    }

    pub fn end_backup(&mut self, scratch: u32) {
        self.keep_set_aside(|aside| !aside.is_behind(scratch));
    }

    pub fn show_deleted_view(&mut self) {
        self.keep_set_aside(|aside| aside.backup.is_some());
    }
}
