//! What a folder has told the kernel about an entry. A node stays across an outside change only if
//! its claim holds for the new version too.

use super::node::{Node, Role};
use super::values::fingerprint;
use crate::store::Opened;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Claim {
    /// The name of an entry or the view.
    pub name: Box<[u8]>,
    pub seen: Seen,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Seen {
    /// `None` stands for no such entry.
    Fingerprint(Option<u64>),
    Len(u64),
}

impl Claim {
    /// A node with unsaved writes relies on nothing, because its save goes on top of any version.
    pub fn of(node: &Node) -> Option<Self> {
        let seen = match node.edit() {
            _ if node.role != Role::Entry => return None,
            Some(edit) if edit.appended_at != Some(node.len as usize) => return None,
            None if node.fingerprint.is_none() => Seen::Len(node.len),
            _ => Seen::Fingerprint(node.fingerprint),
        };
        let name = node.key().into();
        Some(Self { name, seen })
    }

    pub fn holds_for(&self, opened: &Opened<'_>) -> bool {
        let is_real = |name: &[u8]| opened.package.position(name).is_some();
        let entry = |name: &[u8]| is_real(name).then(|| opened.value(name).ok()?)?;
        match self.seen {
            Seen::Fingerprint(seen) => fingerprint(&self.name, entry) == seen,
            Seen::Len(len) => opened.value_len(&self.name).ok() == Some(Some(len)),
        }
    }
}
