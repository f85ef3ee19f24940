//! The files of one folder, by slot and by name.

use std::collections::HashMap;
use std::mem;

use super::node::{Node, Role};
use crate::error::{Errno, Result};

/// Up to this many nodes are searched one by one.
const FEW: usize = 64;

/// There are many folders, and most have one node or none, so maps are only for the large ones.
pub enum Nodes {
    Few(Box<[Node]>),
    Many(Box<Maps>),
}

#[derive(Default)]
pub struct Maps {
    by_slot: HashMap<u32, Box<Node>>,
    /// Of the nodes that have a name.
    slots: HashMap<Box<[u8]>, u32>,
}

impl Default for Nodes {
    fn default() -> Self {
        Self::Few(Box::default())
    }
}

impl Nodes {
    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        let (few, many) = match self {
            Self::Few(nodes) => (&**nodes, None),
            Self::Many(maps) => (&[][..], Some(maps.by_slot.values().map(|node| &**node))),
        };
        few.iter().chain(many.into_iter().flatten())
    }

    /// ESTALE makes the kernel look the name up again.
    pub fn get(&mut self, slot: u32) -> Result<&mut Node> {
        let node = match self {
            Self::Few(nodes) => nodes.iter_mut().find(|node| node.slot == slot),
            Self::Many(maps) => maps.by_slot.get_mut(&slot).map(|node| &mut **node),
        };
        Ok(node.ok_or(Errno::STALE)?)
    }

    pub fn named(&self, name: &[u8]) -> Option<u32> {
        match self {
            Self::Few(nodes) => {
                let has_it = |node: &&Node| node.has_name() && *node.name == *name;
                nodes.iter().find(has_it).map(|node| node.slot)
            }
            Self::Many(maps) => maps.slots.get(name).copied(),
        }
    }

    /// The first free slot from `preferred` on.
    pub fn free_slot(&mut self, preferred: u32) -> u32 {
        (preferred..=u32::MAX)
            .chain(1..preferred)
            .find(|&slot| self.get(slot).is_err())
            .unwrap_or(preferred)
    }

    /// The node's slot and name must be free.
    pub fn insert(&mut self, node: Node) -> &mut Node {
        if let Self::Few(nodes) = self
            && nodes.len() == FEW
        {
            let mut maps = Box::<Maps>::default();
            mem::take(nodes)
                .into_iter()
                .for_each(|node| _ = maps.insert(node));
            *self = Self::Many(maps);
        }
        match self {
            Self::Few(nodes) => {
                let mut all = mem::take(nodes).into_vec();
                all.reserve_exact(1);
                all.push(node);
                *nodes = all.into();
                &mut nodes[nodes.len() - 1]
            }
            Self::Many(maps) => maps.insert(node),
        }
    }

    /// Gives a node a name, which any other node loses.
    pub fn rename(&mut self, slot: u32, name: &[u8], role: Role) {
        if let Some(other) = self.named(name) {
            self.retire(other, Role::Gone);
        }
        if let Some(mut node) = self.remove(slot) {
            (node.name, node.role, node.is_text) = (name.into(), role, false);
            self.insert(node).shed_buffer();
        }
    }

    /// Takes a node's name away. The node stays for as long as the kernel knows it.
    pub fn retire(&mut self, slot: u32, role: Role) {
        if let Some(mut node) = self.remove(slot) {
            node.role = role;
            node.shed_buffer();
            if node.lookups > 0 || node.buffer.is_some() {
                self.insert(node);
            }
        }
    }

    pub fn remove(&mut self, slot: u32) -> Option<Node> {
        match self {
            Self::Few(nodes) => {
                let at = nodes.iter().position(|node| node.slot == slot)?;
                let mut all = mem::take(nodes).into_vec();
                let node = all.remove(at);
                // A new allocation, since one that is shrunk in place leaves a sliver behind.
                *nodes = all.drain(..).collect();
                Some(node)
            }
            Self::Many(maps) => {
                let node = maps.by_slot.remove(&slot)?;
                if node.has_name() {
                    maps.slots.remove(&node.name);
                }
                Some(*node)
            }
        }
    }
}

impl Maps {
    fn insert(&mut self, node: Node) -> &mut Node {
        if node.has_name() {
            self.slots.insert(node.name.clone(), node.slot);
        }
        self.by_slot.entry(node.slot).or_insert(Box::new(node))
    }
}
