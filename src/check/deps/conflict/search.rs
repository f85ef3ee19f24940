//! What each node rules out in one slot, and through which demands.
//!
//! The search goes up from the slot's demands, so it touches only what depends on them. Sets only
//! grow, so it ends on circular dependencies too.

use std::cell::Cell;
use std::collections::{HashSet, VecDeque};

use super::graph::{Demand, Graph, Kind, NodeId, Slot};
use super::slots::BuildSet;

/// Every slot may concern every build, so the steps are bounded: this many for each edge of the
/// graph. When they are used up, the remaining conflicts go unreported.
const STEPS_PER_EDGE: usize = 128;
/// A graph with fewer edges gets the steps of one with this many.
const MIN_EDGES: usize = 100_000;

pub struct Search<'g> {
    graph: &'g Graph<'g>,
    /// The positions of the builds that count as deleted.
    deleted: &'g HashSet<usize>,
    /// By node, for the present slot.
    ruled_out: Vec<BuildSet>,
    /// The nodes that rule out anything, with repeats.
    touched: Vec<NodeId>,
    steps_left: Cell<usize>,
}

/// What a search has found in one slot.
pub struct Outcome<'s> {
    search: &'s Search<'s>,
    pub slot: &'s Slot<'s>,
    /// The builds that rule out the whole slot, in the order in which they came to.
    conflicting: Vec<NodeId>,
}

/// Why a build rules out some builds of a slot.
#[derive(Default)]
pub struct Trace<'s> {
    /// Nearest first.
    pub demands: Vec<Traced<'s>>,
    /// The positions of the deleted builds that would have been a way out.
    pub missed: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Traced<'s> {
    pub demand: &'s Demand,
    pub route: Route,
}

/// How a trace has come to a node, in positions of builds.
#[derive(Clone, Copy)]
pub struct Route {
    /// The last build on the way, to whose needs the node belongs.
    pub holder: usize,
    /// The first build on the way, after the one from which the trace began.
    pub through: Option<usize>,
}

impl<'g> Search<'g> {
    pub fn new(graph: &'g Graph<'g>, deleted: &'g HashSet<usize>) -> Self {
        Self {
            graph,
            deleted,
            ruled_out: vec![0; graph.node_count()],
            touched: Vec::new(),
            steps_left: Cell::new(STEPS_PER_EDGE * graph.edge_count().max(MIN_EDGES)),
        }
    }

    pub fn run<'s>(&'s mut self, slot: &'s Slot<'s>) -> Outcome<'s> {
        for id in self.touched.drain(..) {
            self.ruled_out[id as usize] = 0;
        }
        Outcome {
            conflicting: self.spread(slot).unwrap_or_default(),
            search: self,
            slot,
        }
    }

    /// Returns the builds that rule out the whole slot, or `None` if the steps run out.
    fn spread(&mut self, slot: &Slot<'_>) -> Option<Vec<NodeId>> {
        for (&id, demand) in &slot.demands {
            self.ruled_out[id as usize] = demand.ruled_out;
            self.touched.push(id);
        }
        let graph = self.graph;
        let mut conflicting = Vec::new();
        let mut next = 0;
        while let Some(&child) = self.touched.get(next) {
            next += 1;
            for parent in graph.parents(child) {
                let node = graph.node(parent);
                let before = self.of(parent);
                self.spend(1)?;
                let after = match node.kind {
                    Kind::Build | Kind::AllOf => before | self.of(child),
                    // A demand stands for its atom alone, so that a finding can quote the atom.
                    Kind::Choice if slot.demands.contains_key(&parent) => before,
                    Kind::Choice => {
                        self.spend(node.children.len())?;
                        let sets = self.choices(parent).map(|choice| self.of(choice));
                        sets.reduce(|common, set| common & set).unwrap_or(0)
                    }
                };
                if after != before {
                    self.ruled_out[parent as usize] = after;
                    self.touched.push(parent);
                    if after == slot.builds && node.kind == Kind::Build {
                        conflicting.push(parent);
                    }
                }
            }
        }
        Some(conflicting)
    }

    fn of(&self, id: NodeId) -> BuildSet {
        self.ruled_out[id as usize]
    }

    /// The children of a node, but for deleted builds.
    fn choices(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let children = self.graph.node(id).children.iter().copied();
        children.filter(|&child| !self.deleted.contains(&(child as usize)))
    }

    fn spend(&self, steps: usize) -> Option<()> {
        let left = self.steps_left.get().checked_sub(steps);
        self.steps_left.set(left.unwrap_or(0));
        left.map(drop)
    }
}

impl<'s> Outcome<'s> {
    pub fn has_conflict(&self, build: usize) -> bool {
        self.is_stuck(build as NodeId)
    }

    /// The positions of the builds that have a conflict although none of their needs has. In a
    /// circle of dependencies there may be no such build, and then the first that was found counts.
    pub fn causes(&self) -> Vec<usize> {
        let is_cause = |id: &&NodeId| {
            let children = &self.search.graph.node(**id).children;
            self.search.spend(children.len()).is_some()
                && !children.iter().any(|&child| self.is_stuck(child))
        };
        let mut causes: Vec<_> = self.conflicting.iter().filter(is_cause).collect();
        if causes.is_empty() {
            causes.extend(self.conflicting.first());
        }
        causes.into_iter().map(|&id| id as usize).collect()
    }

    /// The demands by which a build rules out any of `builds`. Of each choice it follows the one
    /// that emerge prefers. `None` if the steps run out.
    pub fn trace(&self, build: usize, builds: BuildSet) -> Option<Trace<'s>> {
        let search = self.search;
        let start = Route {
            holder: build,
            through: None,
        };
        let mut queue = VecDeque::from([(build as NodeId, start)]);
        let mut trace = Trace::default();
        let mut seen = HashSet::from([build as NodeId]);
        while let Some((id, route)) = queue.pop_front() {
            let node = search.graph.node(id);
            search.spend(1 + node.children.len())?;
            let mut follow = |child: NodeId| {
                if let Some(demand) = self.slot.demands.get(&child) {
                    trace.demands.push(Traced { demand, route });
                } else if seen.insert(child) {
                    queue.push_back(match search.graph.node(child).kind {
                        Kind::Build => (child, route.entering(child as usize)),
                        Kind::AllOf | Kind::Choice => (child, route),
                    });
                }
            };
            if node.kind == Kind::Choice {
                let preferred = search.choices(id).min_by_key(|&child| self.is_stuck(child));
                preferred.into_iter().for_each(follow);
                let is_way_out = |child: &&NodeId| search.of(id) & !search.of(**child) != 0;
                let missed = node.children.iter().filter(is_way_out);
                trace.missed.extend(missed.map(|&child| child as usize));
            } else {
                for &child in &node.children {
                    if search.of(child) & builds != 0 {
                        follow(child);
                    }
                }
            }
        }
        Some(trace)
    }

    /// Whether the node rules out the whole slot.
    fn is_stuck(&self, id: NodeId) -> bool {
        self.search.of(id) == self.slot.builds
    }
}

impl Route {
    fn entering(self, build: usize) -> Self {
        Self {
            holder: build,
            through: self.through.or(Some(build)),
        }
    }
}
