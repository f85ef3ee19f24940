//! The extended attributes of an image's nodes. Only those that Linux could store are kept, so a
//! program that copies them all meets none that it cannot read.

use std::collections::{HashMap, HashSet};

use super::tree::NodeId;
use crate::error::{Errno, Result};
use crate::format::payload::{Content, Xattrs, xattr_weight};

/// Bounds the memory that one image's attributes take.
const MAX_WEIGHT: usize = 64 << 20;
/// Linux's limits.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;

/// `ls -l` asks every file for the attributes with these prefixes, until one answer says that they
/// are unsupported. An image that has none of a kind gives that answer, which saves the requests.
const PREFIXES_OF_LS: [&[u8]; 2] = [b"security.selinux", b"system.posix_acl_"];

struct Xattr {
    name: Vec<u8>,
    value: Vec<u8>,
}

/// Kept apart from the nodes, because few of them have any.
#[derive(Default)]
pub struct XattrTable {
    by_node: HashMap<NodeId, Vec<Xattr>>,
    weight: usize,
    /// Those of `PREFIXES_OF_LS` that some attribute in the table has.
    used_prefixes: HashSet<&'static [u8]>,
}

impl XattrTable {
    /// Roughly the memory that the table takes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn names(&self, id: NodeId) -> Vec<Vec<u8>> {
        self.of(id).iter().map(|xattr| xattr.name.clone()).collect()
    }

    pub fn value(&self, id: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if prefix_of_ls(name).is_some_and(|prefix| !self.used_prefixes.contains(prefix)) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let found = self.of(id).iter().find(|xattr| xattr.name == name);
        Ok(found.map(|xattr| xattr.value.clone()))
    }

    fn of(&self, id: NodeId) -> &[Xattr] {
        self.by_node.get(&id).map_or(&[], Vec::as_slice)
    }

    /// Replaces a node's attributes, unless there are no new ones. An error says why some were left
    /// out; the rest are kept all the same.
    pub fn set(
        &mut self,
        id: NodeId,
        content: &Content,
        xattrs: Xattrs,
    ) -> Result<(), &'static str> {
        let mut kept = Vec::new();
        let mut outcome = Ok(());
        for (name, value) in xattrs {
            let weight = self.weight + xattr_weight(&name, &value);
            if !is_storable(&name, &value, content) {
                outcome = Err("Linux could not store it");
            } else if weight > MAX_WEIGHT {
                outcome = Err("the payload's attributes are over the limit of 64 MiB");
            } else {
                self.weight = weight;
                self.used_prefixes.extend(prefix_of_ls(&name));
                kept.push(Xattr { name, value });
            }
        }
        if !kept.is_empty() {
            kept.shrink_to_fit();
            self.by_node.insert(id, kept);
        }
        outcome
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

fn prefix_of_ls(name: &[u8]) -> Option<&'static [u8]> {
    let mut prefixes = PREFIXES_OF_LS.into_iter();
    prefixes.find(|prefix| name.starts_with(prefix))
}
