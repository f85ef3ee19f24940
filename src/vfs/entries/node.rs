//! One file of a folder.

use std::time::SystemTime;

use super::buffer::{Buffer, Unsaved};
use crate::error::{Errno, Result};
use crate::format::environment::VIEW;
use crate::vfs::inode::Overrides;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Entry,
    Scratch,
    /// A scratch symlink, which is how Emacs locks a file.
    Symlink,
    /// It has lost its name. Whoever has it open still sees its bytes.
    Gone,
    /// Gone because another program changed the entry. What is still written to it is saved
    /// under its old name, as if by another mount.
    Outdated,
    /// Gone because its change could not be stored. Its writers get this error from now on, so
    /// that no later `close` stores a part of what they wrote.
    Failed(Errno),
}

pub struct Node {
    pub slot: u32,
    pub name: Box<[u8]>,
    pub role: Role,
    pub len: u64,
    pub mtime: SystemTime,
    /// A hash of the value as stored, once anyone has seen it.
    pub fingerprint: Option<u64>,
    pub overrides: Option<Box<Overrides>>,
    /// The kernel's count of references.
    pub lookups: u64,
    pub was_opened: bool,
    /// It is `environment.bz2`, and reads as the plain text that was written to it.
    pub is_text: bool,
    /// Another user who made it. While it is a scratch file it is shown as theirs, because the
    /// kernel lets only the owner set an ACL, which sed tries.
    pub creator: Option<u32>,
    /// Present while the file is open, and always for a scratch file.
    pub buffer: Option<Box<Buffer>>,
}

impl Node {
    pub fn new(slot: u32, name: &[u8], role: Role, len: u64, mtime: SystemTime) -> Self {
        Self {
            slot,
            name: name.into(),
            role,
            len,
            mtime,
            fingerprint: None,
            overrides: None,
            lookups: 0,
            was_opened: false,
            is_text: false,
            creator: None,
            buffer: None,
        }
    }

    /// The name under which the package has its value.
    pub fn key(&self) -> &[u8] {
        if self.is_text { VIEW } else { &self.name }
    }

    pub fn has_name(&self) -> bool {
        matches!(self.role, Role::Entry | Role::Scratch | Role::Symlink)
    }

    /// Whether what is written to it belongs in the package.
    pub fn is_entry(&self) -> bool {
        matches!(self.role, Role::Entry | Role::Outdated)
    }

    pub fn is_scratch(&self) -> bool {
        matches!(self.role, Role::Scratch | Role::Symlink)
    }

    pub fn writers(&self) -> u32 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.writers)
    }

    /// What the package has yet to be told.
    pub fn unsaved(&self) -> Option<Unsaved> {
        self.buffer.as_ref()?.unsaved.filter(|_| self.is_entry())
    }

    pub fn ensure_not_failed(&self) -> Result<()> {
        if let Role::Failed(errno) = self.role {
            Err(errno.into())
        } else {
            Ok(())
        }
    }

    pub fn touch(&mut self, len: u64) {
        (self.len, self.mtime) = (len, SystemTime::now());
        if let Some(overrides) = &mut self.overrides {
            overrides.mtime = None;
        }
    }

    /// Lets go of the bytes unless they are in use or exist nowhere else.
    pub fn shed_buffer(&mut self) {
        let is_open = |buffer: &Buffer| buffer.handles > 0;
        if !self.is_scratch() && !self.buffer.as_deref().is_some_and(is_open) {
            self.buffer = None;
        }
    }
}
