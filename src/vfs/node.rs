//! The files of one folder, and the bytes of those that are open or live only in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use super::attributes::Overrides;
use crate::error::{Errno, Error, Result};

const MAX_UNSAVED: usize = 512 << 20;
/// Charged for each file in memory, so that empty ones are bounded too.
const FILE_COST: usize = 512;

/// Shared until written, so that a snapshot for a save costs nothing.
pub type Bytes = Arc<Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Entry,
    Scratch,
    /// A scratch symlink, which is how Emacs locks a file.
    Symlink,
    /// It has lost its name. Whoever has it open still sees its bytes.
    Gone,
    /// Gone because another program changed the entry.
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
    /// Another user who made it. While it is a scratch file it is shown as theirs, for the
    /// kernel lets only the owner set an ACL, which sed tries.
    pub creator: Option<u32>,
    /// Present while the file is open, and always for a scratch file.
    pub buffer: Option<Box<Buffer>>,
}

pub struct Buffer {
    pub bytes: Bytes,
    pub handles: u32,
    pub writers: u32,
    /// The longest that the value may become.
    pub room: u64,
    pub unsaved: Option<Unsaved>,
    pub charge: Charge,
}

#[derive(Clone, Copy)]
pub struct Unsaved {
    /// Where the new bytes start, if all were appended. A save then adds them to the value on
    /// disk, and so keeps what others have appended meanwhile.
    pub appended_at: Option<usize>,
    /// Whether `close` saves. Not after a mere O_TRUNC, for a shell closes a copy of the
    /// descriptor before the first write.
    pub is_due: bool,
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
            creator: None,
            buffer: None,
        }
    }

    pub fn has_name(&self) -> bool {
        matches!(self.role, Role::Entry | Role::Scratch | Role::Symlink)
    }

    pub fn is_scratch(&self) -> bool {
        matches!(self.role, Role::Scratch | Role::Symlink)
    }

    pub fn writers(&self) -> u32 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.writers)
    }

    /// What the package has yet to be told.
    pub fn unsaved(&self) -> Option<Unsaved> {
        self.buffer
            .as_ref()?
            .unsaved
            .filter(|_| self.role == Role::Entry)
    }

    pub fn ensure_not_failed(&self) -> Result<()> {
        if let Role::Failed(errno) = self.role {
            Err(errno.into())
        } else {
            Ok(())
        }
    }

    /// Lets go of the bytes unless they are in use or exist nowhere else.
    pub fn shed_buffer(&mut self) {
        if !self.is_scratch()
            && self
                .buffer
                .as_ref()
                .is_some_and(|buffer| buffer.handles == 0)
        {
            self.buffer = None;
        }
    }
}

impl Buffer {
    pub fn new(bytes: Bytes, budget: &Budget) -> Box<Self> {
        let charge = Charge {
            budget: budget.clone(),
            held: 0,
        };
        Box::new(Self {
            bytes,
            handles: 0,
            writers: 0,
            room: 0,
            unsaved: None,
            charge,
        })
    }
}

/// How much unsaved data there is in the whole mount.
#[derive(Clone, Default)]
pub struct Budget(Arc<AtomicUsize>);

/// One file's share of the budget.
pub struct Charge {
    budget: Budget,
    held: usize,
}

impl Charge {
    pub fn cover(&mut self, len: usize) -> Result<()> {
        let wanted = len + FILE_COST;
        let fits =
            |total: usize| Some(total - self.held + wanted).filter(|&total| total <= MAX_UNSAVED);
        if self
            .budget
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits)
            .is_err()
        {
            let cause = format!(
                "unsaved data and scratch files are at the limit of {} MiB",
                MAX_UNSAVED >> 20
            );
            return Err(Error::new(Errno::NOSPC, cause));
        }
        self.held = wanted;
        Ok(())
    }

    pub fn release(&mut self) {
        self.budget
            .0
            .fetch_sub(std::mem::take(&mut self.held), Ordering::Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.release();
    }
}

/// Sorted vectors rather than maps: there are many folders, and most have one node or none.
#[derive(Default)]
pub struct Nodes {
    #[allow(clippy::vec_box, reason = "insertion moves pointers, not nodes")]
    by_slot: Vec<Box<Node>>,
    /// The slots of the nodes that have a name, sorted by it.
    by_name: Vec<u32>,
}

impl Nodes {
    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        self.by_slot.iter().map(|node| &**node)
    }

    /// ESTALE makes the kernel look the name up again.
    pub fn get(&mut self, slot: u32) -> Result<&mut Node> {
        let at = self.find_slot(slot).map_err(|_| Errno::STALE)?;
        Ok(&mut self.by_slot[at])
    }

    pub fn named(&self, name: &[u8]) -> Option<u32> {
        self.find_name(name).ok().map(|at| self.by_name[at])
    }

    /// The first free slot from `preferred` on.
    pub fn free_slot(&self, preferred: u32) -> u32 {
        (preferred..=u32::MAX)
            .chain(1..preferred)
            .find(|&slot| self.find_slot(slot).is_err())
            .unwrap_or(preferred)
    }

    /// The node's slot and name must be free.
    pub fn insert(&mut self, node: Node) -> &mut Node {
        let (Ok(named_at) | Err(named_at)) = self.find_name(&node.name);
        let (Ok(at) | Err(at)) = self.find_slot(node.slot);
        self.by_name.insert(named_at, node.slot);
        self.by_slot.insert(at, Box::new(node));
        &mut self.by_slot[at]
    }

    /// Gives a node a name, which any other node loses.
    pub fn rename(&mut self, slot: u32, name: &[u8], role: Role) {
        if let Some(other) = self.named(name) {
            self.retire(other, Role::Gone);
        }
        if let Some(node) = self.remove(slot) {
            self.insert(Node {
                name: name.into(),
                role,
                ..node
            })
            .shed_buffer();
        }
    }

    /// Takes a node's name away. The node stays for as long as the kernel knows it.
    pub fn retire(&mut self, slot: u32, role: Role) {
        self.unname(slot);
        let Ok(node) = self.get(slot) else { return };
        node.role = role;
        node.shed_buffer();
        if node.lookups == 0 && node.buffer.is_none() {
            self.remove(slot);
        }
    }

    pub fn remove(&mut self, slot: u32) -> Option<Node> {
        self.unname(slot);
        self.find_slot(slot).ok().map(|at| *self.by_slot.remove(at))
    }

    fn unname(&mut self, slot: u32) {
        if let Ok(at) = self.find_slot(slot)
            && let Ok(named_at) = self.find_name(&self.by_slot[at].name)
            && self.by_name[named_at] == slot
        {
            self.by_name.remove(named_at);
        }
    }

    fn find_slot(&self, slot: u32) -> Result<usize, usize> {
        self.by_slot.binary_search_by_key(&slot, |node| node.slot)
    }

    fn find_name(&self, name: &[u8]) -> Result<usize, usize> {
        self.by_name.binary_search_by_key(&Ok(name), |&slot| {
            self.find_slot(slot).map(|at| &*self.by_slot[at].name)
        })
    }
}
