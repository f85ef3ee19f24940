//! One file of a folder. Only `Contents` changes a node.

use std::time::SystemTime;

use smallvec::SmallVec;

use super::buffer::{Buffer, Edit};
use super::environment;
use crate::error::{Errno, Result};
use crate::vfs::inode::Overrides;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Entry,
    Scratch,
    /// A scratch symlink, which is how Emacs locks a file.
    Symlink,
    /// Deleted or replaced. Whoever has the file open still sees its bytes.
    Gone,
    /// Gone because the entry has another value now. What is still written to the file is saved
    /// under its old name, as if by another mount.
    Outdated,
    /// Gone because its edit could not be saved. Its handles give this error from now on, so that
    /// no later `close` saves a part of what they wrote.
    Failed(Errno),
}

pub struct Node {
    pub slot: u32,
    /// A usual name needs no allocation of its own. `Nodes` says why that matters.
    pub name: SmallVec<[u8; 16]>,
    pub role: Role,
    pub len: u64,
    pub mtime: SystemTime,
    /// A hash of the value in the package, once that value has been read or saved.
    pub fingerprint: Option<u64>,
    pub overrides: Option<Box<Overrides>>,
    /// The kernel's count of references.
    pub lookups: u64,
    pub handles: u32,
    pub was_opened: bool,
    pub was_opened_by_foreigner: bool,
    /// The file is `environment.bz2`, and reads as the plain text that was written to it.
    pub is_text: bool,
    /// A foreign user who made the file. A scratch file is shown as theirs, because the kernel
    /// lets only the owner set an ACL, which sed does.
    pub creator: Option<u32>,
    /// Present while the file is open, and always for a scratch file.
    pub buffer: Option<Box<Buffer>>,
}

impl Node {
    pub fn owned_name(&self) -> Box<[u8]> {
        self.name[..].into()
    }

    /// The name under which the package has the file's value.
    pub fn key(&self) -> &[u8] {
        environment::key(&self.name, self.is_text)
    }

    pub fn has_name(&self) -> bool {
        self.role == Role::Entry || self.is_scratch()
    }

    /// Whether what is written to the file belongs in the package.
    pub fn is_entry(&self) -> bool {
        matches!(self.role, Role::Entry | Role::Outdated)
    }

    pub fn is_scratch(&self) -> bool {
        matches!(self.role, Role::Scratch | Role::Symlink)
    }

    /// The change that has yet to be saved.
    pub fn edit(&self) -> Option<&Edit> {
        self.buffer.as_ref()?.edit().filter(|_| self.is_entry())
    }

    pub fn ensure_not_failed(&self) -> Result<()> {
        match self.role {
            Role::Failed(errno) => Err(errno.into()),
            _ => Ok(()),
        }
    }
}
