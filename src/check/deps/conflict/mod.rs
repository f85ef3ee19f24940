//! Slot conflicts that no choice of builds can avoid.
//!
//! A client installs one build in each slot. An atom that only some of a slot's builds meet is a
//! *demand*, and *rules out* the others. A build rules out whatever any of its needs does, and a
//! need rules out whatever all its choices do. A build that rules out every build of a slot cannot
//! be installed.
//!
//! No combinations are tried, and what is not known rules out nothing. So a conflict may be
//! missed, but each one that is found is certain.

mod explain;
mod graph;
mod search;
mod slots;

use std::collections::{HashMap, HashSet};

use self::explain::Explainer;
pub use self::explain::{Conflict, Keep};
use self::graph::Graph;
use self::search::Search;
use super::build::Build;
use super::market::Market;

pub struct Conflicts<'a> {
    builds: &'a [Build],
    graph: Graph<'a>,
    market: Market<'a>,
}

impl<'a> Conflicts<'a> {
    pub fn new(market: Market<'a>, builds: &'a [Build]) -> Self {
        Self {
            builds,
            graph: Graph::new(market, builds),
            market,
        }
    }

    /// The conflicts of each build, by its position. A conflict that a build only inherits from a
    /// dependency is left out. So are the builds in `unmet`, which have unmet needs to mend first.
    pub fn find(&self, unmet: &HashSet<usize>) -> HashMap<usize, Vec<Conflict>> {
        let (mut found, none) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        let mut search = Search::new(&self.graph, &none);
        for slot in self.graph.slots() {
            let outcome = search.run(slot);
            for at in outcome
                .causes()
                .into_iter()
                .filter(|at| !unmet.contains(at))
            {
                let explainer = Explainer::new(self.market, self.builds, &outcome, at);
                if let Some(conflict) = explainer.conflict() {
                    found.entry(at).or_default().push(conflict);
                }
            }
        }
        found
    }

    /// Those of the `spare` builds without which another build would have a new conflict.
    pub fn after_deleting(&self, spare: &HashSet<usize>) -> HashMap<usize, Keep> {
        let mut kept = HashMap::new();
        let none = HashSet::new();
        if spare.is_empty() {
            return kept;
        }
        let mut before = Search::new(&self.graph, &none);
        let mut after = Search::new(&self.graph, spare);
        for slot in self.graph.slots() {
            let before = before.run(slot);
            let after = after.run(slot);
            let is_new = |at: &usize| !before.has_conflict(*at) && !spare.contains(at);
            for at in after.causes().into_iter().filter(is_new) {
                let explainer = Explainer::new(self.market, self.builds, &after, at);
                for (missed, keep) in explainer.builds_to_keep().unwrap_or_default() {
                    kept.entry(missed).or_insert(keep);
                }
            }
        }
        kept
    }
}
