//! Who needs what in a PKGDIR. The first nodes are the builds, in their order. The others are
//! groups, and atoms that leave a choice or make a demand.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::slots::{self, BuildSet, Restriction, SlotName};
use crate::check::deps::build::{Build, needed_atom};
use crate::check::deps::market::Market;
use crate::format::metadata::Term;

/// A node's position. Half a `usize` halves the memory that the edges take.
pub type NodeId = u32;

#[derive(Default)]
pub struct Graph<'a> {
    nodes: Vec<Node>,
    /// Each child with each of its parents. Sorted.
    parents: Vec<(NodeId, NodeId)>,
    slots: BTreeMap<SlotName<'a>, Slot<'a>>,
}

pub struct Node {
    pub kind: Kind,
    /// For a choice, in the order of emerge's preference.
    pub children: Box<[NodeId]>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Needs all its children.
    Build,
    /// Needs all its children.
    AllOf,
    /// Needs one of its children. With no children, nothing is known about its needs.
    Choice,
}

/// A slot that may have a conflict.
pub struct Slot<'a> {
    pub package: &'a str,
    pub builds: BuildSet,
    pub demands: BTreeMap<NodeId, Demand>,
}

pub struct Demand {
    pub atom: String,
    pub ruled_out: BuildSet,
}

/// Gives like atoms one node while the graph is made.
struct Builder<'a> {
    market: Market<'a>,
    graph: Graph<'a>,
    /// By the atom's text, which a finding shows.
    demands: HashMap<String, NodeId>,
    /// The other atoms, by the builds that meet them.
    choices: HashMap<Box<[NodeId]>, NodeId>,
}

impl<'a> Graph<'a> {
    /// Empty if no slot can have a conflict.
    pub fn new(market: Market<'a>, builds: &[Build]) -> Self {
        let mut graph = Self::default();
        for (name, builds) in slots::contested(market, builds) {
            let slot = Slot {
                package: name.package,
                builds,
                demands: BTreeMap::new(),
            };
            graph.slots.insert(name, slot);
        }
        if graph.slots.is_empty() {
            return graph;
        }
        for _ in builds {
            graph.add(Kind::Build, Box::default());
        }
        let mut builder = Builder {
            market,
            graph,
            demands: HashMap::new(),
            choices: HashMap::new(),
        };
        for (at, build) in builds.iter().enumerate() {
            let needs = build.needs().filter_map(|(_, term)| builder.term(&term));
            builder.graph.nodes[at].children = needs.collect();
        }
        builder.graph.with_parents()
    }

    pub fn slots(&self) -> impl Iterator<Item = &Slot<'a>> {
        self.slots.values()
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn edge_count(&self) -> usize {
        self.parents.len()
    }

    pub fn parents(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let from = &self.parents[self.parents.partition_point(|&(child, _)| child < id)..];
        let edges = from.iter().take_while(move |&&(child, _)| child == id);
        edges.map(|&(_, parent)| parent)
    }

    fn add(&mut self, kind: Kind, children: Box<[NodeId]>) -> NodeId {
        self.nodes.push(Node { kind, children });
        (self.nodes.len() - 1) as NodeId
    }

    fn with_parents(mut self) -> Self {
        let edges = self.nodes.iter().map(|node| node.children.len()).sum();
        self.parents.reserve_exact(edges);
        for (parent, node) in (0..).zip(&self.nodes) {
            let children = node.children.iter();
            self.parents.extend(children.map(|&child| (child, parent)));
        }
        self.parents.sort_unstable();
        self
    }
}

impl Builder<'_> {
    /// `None` for a term that can rule out nothing.
    fn term(&mut self, term: &Term) -> Option<NodeId> {
        match term {
            Term::Word(word) => self.atom(word),
            Term::AllOf(members) => {
                let children = members.iter().filter_map(|term| self.term(term)).collect();
                Some(self.graph.add(Kind::AllOf, children))
            }
            Term::AnyOf(members) => {
                let children = members.iter().map(|term| self.term(term));
                let children = children.collect::<Option<_>>()?;
                Some(self.graph.add(Kind::Choice, children))
            }
        }
    }

    fn atom(&mut self, word: &str) -> Option<NodeId> {
        if let Some(&id) = self.demands.get(word) {
            return Some(id);
        }
        let atom = needed_atom(word)?;
        let matching = slots::matching(self.market, &atom);
        let children = self.choices(atom.name(), matching);
        if let Some(restriction) = Restriction::of(self.market, atom.name(), matching)
            && self.graph.slots.contains_key(&restriction.name)
        {
            let id = self.graph.add(Kind::Choice, children);
            let demand = Demand {
                atom: word.to_owned(),
                ruled_out: restriction.ruled_out,
            };
            let slot = self.graph.slots.get_mut(&restriction.name)?;
            slot.demands.insert(id, demand);
            self.demands.insert(word.to_owned(), id);
            return Some(id);
        }
        if children.len() <= 1 {
            return children.first().copied();
        }
        let known = self.choices.entry(children);
        Some(*known.or_insert_with_key(|children| self.graph.add(Kind::Choice, children.clone())))
    }

    /// The nodes of the builds, newest first. None at all if a package of `--with` is among them,
    /// because its needs are not known.
    fn choices(&self, package: &str, builds: BuildSet) -> Box<[NodeId]> {
        let own = self.market.own.named(package).len() as u32;
        if builds.unbounded_shr(own) != 0 {
            return Box::default();
        }
        let members = slots::members(self.market, package, builds);
        let mut offers: Vec<_> = members.map(|(_, offer)| offer).collect();
        offers.sort_by_cached_key(|offer| Reverse((offer.recency(), offer.build)));
        let positions = offers.iter().filter_map(|offer| offer.build);
        positions.map(|at| at as NodeId).collect()
    }
}
