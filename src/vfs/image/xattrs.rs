//! The extended attributes of an image's nodes. Only those that Linux could store are kept, so a
//! program that copies them all meets none that it cannot read.

use std::collections::HashMap;

use super::tree::NodeId;
use crate::error::{Errno, Result};
use crate::format::payload::{Content, xattr_weight};

/// Bounds the memory that one image's attributes take.
const MAX_WEIGHT: usize = 64 << 20;
/// Linux's limits.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;

/// The starts of the names that `ls -l` asks of each file, until it is told they are unsupported.
const ASKED_BY_LS: [&[u8]; 2] = [b"security.selinux", b"system.posix_acl_"];

/// A name and its value.
type Xattr = (Vec<u8>, Vec<u8>);

/// Kept apart from the nodes, because few of them have any.
#[derive(Default)]
pub struct XattrTable {
    by_node: HashMap<NodeId, Vec<Xattr>>,
    weight: usize,
    /// For each of `ASKED_BY_LS`, whether any node has such an attribute.
    has_asked: [bool; 2],
}

impl XattrTable {
    /// Roughly the memory that the table takes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn names(&self, id: NodeId) -> Vec<Vec<u8>> {
        self.of(id).iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn value(&self, id: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if asked_by_ls(name).is_some_and(|at| !self.has_asked[at]) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let found = self.of(id).iter().find(|(known, _)| known == name);
        Ok(found.map(|(_, value)| value.clone()))
    }

    fn of(&self, id: NodeId) -> &[Xattr] {
        self.by_node.get(&id).map_or(&[], Vec::as_slice)
    }

    /// Replaces a node's attributes, unless there are no new ones. Returns why some were left out,
    /// if any were.
    pub fn set(
        &mut self,
        id: NodeId,
        content: &Content,
        xattrs: impl IntoIterator<Item = Xattr>,
    ) -> Option<&'static str> {
        let (mut kept, mut reason) = (Vec::new(), None);
        for (name, value) in xattrs {
            let weight = self.weight + xattr_weight(&name, &value);
            if !is_storable(&name, &value, content) {
                reason = Some("Linux could not store it");
            } else if weight > MAX_WEIGHT {
                reason = Some("the payload's attributes are over the limit of 64 MiB");
            } else {
                self.weight = weight;
                asked_by_ls(&name).inspect(|&at| self.has_asked[at] = true);
                kept.push((name, value));
            }
        }
        if !kept.is_empty() {
            kept.shrink_to_fit();
            self.by_node.insert(id, kept);
        }
        reason
    }
}

/// The rules are those of xattr(7).
fn is_storable(name: &[u8], value: &[u8], content: &Content) -> bool {
    let is_in = |namespace: &[u8]| name.len() > namespace.len() && name.starts_with(namespace);
    let suits_content = match name {
        b"system.posix_acl_access" => !matches!(content, Content::Symlink(_)),
        b"system.posix_acl_default" => matches!(content, Content::Directory),
        _ if is_in(b"user.") => matches!(content, Content::Directory | Content::File(_)),
        _ => is_in(b"security.") || is_in(b"trusted."),
    };
    suits_content && name.len() <= MAX_NAME && !name.contains(&0) && value.len() <= MAX_VALUE
}

fn asked_by_ls(name: &[u8]) -> Option<usize> {
    ASKED_BY_LS.iter().position(|start| name.starts_with(start))
}
