//! The saved environment is one entry with two names: `environment.bz2`, and the view
//! `environment`, which is its text. Users unpack, edit and repack it as in a plain directory.
//!
//! The package holds a compressed environment throughout, with each edit as soon as it is saved.
//! Only what the folder shows follows the user's steps, and only writes and deletions are steps.

use std::time::SystemTime;

use super::program::Program;
use crate::format::environment::{STORED, VIEW};
use crate::store::disk::access::Caller;

/// How far the user has come with unpacking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The view is not listed.
    #[default]
    Packed,
    /// The view has been overwritten, so the user may take `environment.bz2` for an old copy.
    Overwritten,
    /// The view is listed beside `environment.bz2`.
    Unpacked,
    /// The view is listed, and `environment.bz2` looks deleted.
    TextOnly,
}

#[derive(Default)]
pub struct Environment {
    stage: Stage,
    /// The user has deleted the view. That hides the view, and deletes nothing from the package.
    looks_deleted: bool,
    /// When a save from this mount last changed the environment, which changes both names at once.
    mtime: Option<SystemTime>,
}

impl Environment {
    pub fn hides(&self, name: &[u8]) -> bool {
        match name {
            VIEW => self.looks_deleted,
            STORED => self.stage == Stage::TextOnly && !self.looks_deleted,
            _ => false,
        }
    }

    pub fn lists_view(&self) -> bool {
        self.stage >= Stage::Unpacked
    }

    pub fn mtime_of(&self, name: &[u8]) -> Option<SystemTime> {
        self.mtime.filter(|_| is_either(name))
    }

    /// Makes a name look deleted, and returns false if the entry is really to be deleted.
    pub fn pretend_to_delete(&mut self, name: &[u8], program: Program) -> bool {
        let is_bzip2 = matches!(program, Program::Bzip2 | Program::Bunzip2);
        let has_text = self.stage > Stage::Packed && !self.looks_deleted;
        match name {
            STORED if is_bzip2 || has_text => self.stage = Stage::TextOnly,
            VIEW if is_bzip2 => self.stage = Stage::Packed,
            // `install` and `mv` delete a file before they write it. If the entry went too, they
            // would then make a plain entry called `environment`, which Portage does not read.
            VIEW => self.looks_deleted = true,
            _ => return false,
        }
        true
    }

    /// Notes that a file was saved under `name`, by a step that leads to `stage`.
    pub fn note_save(&mut self, name: &[u8], stage: Stage) {
        match name {
            STORED => (self.stage, self.looks_deleted) = (Stage::Packed, false),
            VIEW => (self.stage, self.looks_deleted) = (self.stage.max(stage), false),
            _ => {}
        }
    }

    /// Notes that the package has changed. `mtime` is that of a save of the environment from here.
    pub fn note_change(&mut self, mtime: Option<SystemTime>) {
        self.mtime = mtime;
        self.looks_deleted = false;
    }
}

impl Stage {
    /// The stage that the caller reaches by replacing the file `name`. Appending is no step.
    pub fn after_overwriting(name: &[u8], caller: &Caller) -> Self {
        match (name == VIEW).then(|| Program::of(caller)) {
            Some(Program::Bunzip2 | Program::Bzcat) => Self::Unpacked,
            Some(_) => Self::Overwritten,
            None => Self::Packed,
        }
    }
}

/// Whether this is one of the two names of the saved environment.
pub fn is_either(name: &[u8]) -> bool {
    matches!(name, VIEW | STORED)
}

/// Whether the caller is about to make a file of this name, and refuses to if it finds one.
pub fn is_unpacking_to(name: &[u8], caller: &Caller) -> bool {
    name == VIEW && Program::of(caller) == Program::Bunzip2
}

/// Whether the answer to a lookup can depend on who asks, so that the kernel must not cache it.
pub fn is_lookup_personal(name: &[u8]) -> bool {
    name == VIEW
}

/// The name under which the package has a file's value. vim writes plain text to
/// `environment.bz2` and compresses it afterwards, so that file can read as text for a while.
pub fn key(name: &[u8], is_text: bool) -> &[u8] {
    if is_text { VIEW } else { name }
}

/// The names whose values change with an entry.
pub fn names_of(entry: &[u8]) -> impl Iterator<Item = &[u8]> {
    [entry].into_iter().chain((entry == STORED).then_some(VIEW))
}
