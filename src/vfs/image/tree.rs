//! A payload's members as a tree of nodes. Nodes are numbered, and children listed, in the order
//! of the archive, so a program that walks the tree reads the archive from front to back.

use std::ops::{Index, IndexMut};
use std::sync::atomic::AtomicBool;

use indexmap::IndexMap;

use crate::error::{Errno, Result};
use crate::format::payload::{Content, Properties};

pub type NodeId = u32;
pub const ROOT: NodeId = 0;

/// What the allocator and a directory's table spend on a name.
const NAME_OVERHEAD: usize = 64;

type Children = IndexMap<Box<[u8]>, NodeId>;

pub struct Tree {
    nodes: Vec<Node>,
    /// Roughly the memory that the tree takes.
    weight: usize,
}

pub struct Node {
    pub properties: Properties,
    pub content: Content,
    pub links: u32,
    /// The directory in which the node got its first name.
    pub parent: NodeId,
    /// Whether the file's start has been offered to the kernel's page cache.
    pub is_preloaded: AtomicBool,
    /// Boxed to keep the node small, since most nodes are not directories.
    children: Option<Box<Children>>,
}

impl Node {
    pub fn is_directory(&self) -> bool {
        matches!(self.content, Content::Directory)
    }

    pub fn child(&self, name: &[u8]) -> Option<NodeId> {
        self.children.as_ref()?.get(name).copied()
    }

    pub fn children_from(&self, position: usize) -> impl Iterator<Item = (&[u8], NodeId)> {
        let rest = self
            .children
            .iter()
            .flat_map(move |children| children.get_range(position..));
        rest.flatten().map(|(name, &child)| (&**name, child))
    }
}

impl Tree {
    pub fn new(root: Properties) -> Self {
        let mut tree = Self {
            nodes: Vec::new(),
            weight: 0,
        };
        tree.add(ROOT, root, Content::Directory);
        tree
    }

    pub fn get(&self, id: NodeId) -> Result<&Node> {
        Ok(self.nodes.get(id as usize).ok_or(Errno::STALE)?)
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Makes a node that has no name yet.
    pub fn add(&mut self, parent: NodeId, properties: Properties, content: Content) -> NodeId {
        self.weight += size_of::<Node>() + content.weight();
        self.nodes.push(Node {
            properties,
            content,
            links: 0,
            parent,
            is_preloaded: AtomicBool::new(false),
            children: None,
        });
        (self.nodes.len() - 1) as NodeId
    }

    /// Gives a node a name in a directory. The name is taken from any node that had it.
    pub fn link(&mut self, directory: NodeId, name: &[u8], id: NodeId) {
        self.weight += name.len() + NAME_OVERHEAD;
        let children = self[directory].children.get_or_insert_default();
        children.insert(name.into(), id);
    }

    /// Counts each node's links, once all nodes have their final names.
    pub fn finish(mut self) -> Self {
        let mut directories = vec![ROOT];
        while let Some(directory) = directories.pop() {
            let children: Vec<_> = self[directory].children_from(0).map(|(_, id)| id).collect();
            // This link is the directory's `.`.
            self[directory].links += 1;
            for child in children {
                self[child].links += 1;
                if self[child].is_directory() {
                    // This link is the child's `..`.
                    self[directory].links += 1;
                    directories.push(child);
                }
            }
        }
        self.nodes.shrink_to_fit();
        self
    }
}

impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }
}

impl IndexMut<NodeId> for Tree {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize]
    }
}
