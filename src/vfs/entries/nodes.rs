//! The files of one folder, by slot and by name.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::node::Node;
use crate::error::{Errno, Result};

/// Up to this many nodes are searched one by one.
const FEW: usize = 64;

/// There are many folders, and most have one node or none, so only large folders get maps. Maps
/// for all would take half as much memory again in a grep of 20,000 packages, and with no maps
/// `ls -l` of 20,000 entries takes nine times as long.
#[derive(Default)]
pub struct Nodes {
    /// The first node needs no allocation. Nodes would otherwise lie between the cached values of a
    /// glob, and the gaps that those leave would be too small for a run of saves to use. With the
    /// name inside the node, this saves 5% of the peak memory of a mass edit of 50,000.
    all: SmallVec<[Node; 1]>,
    maps: Option<Box<Maps>>,
}

/// Positions in `Nodes::all`.
#[derive(Default)]
struct Maps {
    by_slot: HashMap<u32, usize>,
    by_name: HashMap<Box<[u8]>, usize>,
}

impl Nodes {
    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        self.all.iter()
    }

    pub fn get(&self, slot: u32) -> Result<&Node> {
        Ok(&self.all[self.position(slot)?])
    }

    /// To change a node's name, or whether it has one, remove it and insert it again.
    pub fn get_mut(&mut self, slot: u32) -> Result<&mut Node> {
        let at = self.position(slot)?;
        Ok(&mut self.all[at])
    }

    pub fn named(&self, name: &[u8]) -> Option<&Node> {
        match &self.maps {
            Some(maps) => maps.by_name.get(name).map(|&at| &self.all[at]),
            None => self
                .iter()
                .find(|node| node.has_name() && *node.name == *name),
        }
    }

    /// The node's slot and name must be free.
    pub fn insert(&mut self, node: Node) {
        let mut unmapped = self.all.len();
        if self.maps.is_none() && self.all.len() == FEW {
            self.maps = Some(Box::default());
            unmapped = 0;
        } else if self.maps.is_none() {
            self.all.reserve_exact(1);
        }
        self.all.push(node);
        (unmapped..self.all.len()).for_each(|at| self.map(at));
    }

    pub fn remove(&mut self, slot: u32) -> Result<Node> {
        let at = self.position(slot)?;
        let node = self.all.swap_remove(at);
        if let Some(maps) = &mut self.maps {
            maps.by_slot.remove(&slot);
            if node.has_name() {
                maps.by_name.remove(&*node.name);
            }
            self.map(at);
        } else {
            // Into a new allocation, because one that is shrunk in place leaves an unusable gap.
            let mut fitted = SmallVec::with_capacity(self.all.len());
            fitted.append(&mut self.all);
            self.all = fitted;
        }
        Ok(node)
    }

    /// ESTALE makes the kernel look the name up again.
    fn position(&self, slot: u32) -> Result<usize, Errno> {
        match &self.maps {
            Some(maps) => maps.by_slot.get(&slot).copied(),
            None => self.all.iter().position(|node| node.slot == slot),
        }
        .ok_or(Errno::STALE)
    }

    fn map(&mut self, at: usize) {
        if let (Some(maps), Some(node)) = (&mut self.maps, self.all.get(at)) {
            maps.by_slot.insert(node.slot, at);
            maps.by_name
                .extend(node.has_name().then(|| (node.owned_name(), at)));
        }
    }
}
