//! The finding for a slot conflict: which demands clash, and which package is to give way.

use std::collections::BTreeSet;

use super::search::{Outcome, Route, Traced};
use super::slots::{self, BuildSet};
use crate::check::deps::build::{Build, needed_atom};
use crate::check::deps::market::Market;
use crate::check::deps::offer::Offer;
use crate::check::deps::wording::{clipped, listed, use_setting};
use crate::format::metadata::Atom;

pub struct Conflict {
    /// The `CATEGORY/NAME` of which two builds are needed.
    pub name: String,
    pub problem: String,
    pub advice: String,
}

/// For how long a build must stay, because its replacement would bring a conflict.
pub enum Keep {
    /// The replacement is the stale one of the two.
    Always,
    /// Until this advice has been followed.
    Until(String),
}

/// Its methods return `None` if the search has no steps left to trace the conflict.
pub struct Explainer<'a> {
    market: Market<'a>,
    builds: &'a [Build],
    outcome: &'a Outcome<'a>,
    /// The position of the build that has the conflict.
    subject: usize,
    /// Whether the text is for a finding about the subject, and so may call the subject "it".
    is_for_subject: bool,
}

impl<'a> Explainer<'a> {
    pub fn new(
        market: Market<'a>,
        builds: &'a [Build],
        outcome: &'a Outcome<'a>,
        subject: usize,
    ) -> Self {
        Self {
            market,
            builds,
            outcome,
            subject,
            is_for_subject: true,
        }
    }

    pub fn conflict(&self) -> Option<Conflict> {
        Some(Conflict {
            name: self.outcome.slot.package.to_owned(),
            problem: self.problem()?,
            advice: self.advice()?,
        })
    }

    /// The positions of the builds that the search took for deleted, and that avoid the conflict.
    pub fn builds_to_keep(mut self) -> Option<Vec<(usize, Keep)>> {
        self.is_for_subject = false;
        let missed = |builds| Some(self.outcome.trace(self.subject, builds)?.missed);
        let (newest, _) = self.newest_of(self.outcome.slot.builds)?;
        let current: BTreeSet<_> = missed(newest)?.into_iter().collect();
        let advice = self.advice()?;
        let keep = |at| {
            if current.contains(&at) {
                (at, Keep::Always)
            } else {
                (at, Keep::Until(advice.clone()))
            }
        };
        Some(
            missed(self.outcome.slot.builds)?
                .into_iter()
                .map(keep)
                .collect(),
        )
    }

    /// Names demands until they rule out every build of the slot, which mostly takes two.
    fn problem(&self) -> Option<String> {
        let mut clashing = Vec::new();
        let mut left = self.outcome.slot.builds;
        while let Some((bit, _)) = self.newest_of(left) {
            let demands = self.demands_against(bit)?;
            // Of several demands against the build, the one that leaves the least is named.
            let leaves = |traced: &Traced<'_>| (left & !traced.demand.ruled_out).count_ones();
            let traced = demands.into_iter().min_by_key(leaves)?;
            left &= !(traced.demand.ruled_out | bit);
            clashing.push(traced);
        }
        clashing.sort_by_key(|traced| traced.route.through.is_some());
        let clauses = clashing.iter().map(|traced| self.clause(traced));
        Some(format!("has a slot conflict: {}", listed(clauses)))
    }

    fn clause(&self, traced: &Traced<'_>) -> String {
        let Route { holder, through } = traced.route;
        let name = self.name(holder);
        let atom = clipped(&traced.demand.atom);
        match through.filter(|&through| through != holder) {
            Some(through) => format!("{name} (through {}) needs {atom}", self.name(through)),
            None => format!("{name} needs {atom}"),
        }
    }

    /// A builder has the newest build of the slot installed, so the others give way to that one.
    fn advice(&self) -> Option<String> {
        let (bit, newest) = self.newest_of(self.outcome.slot.builds)?;
        let against = self.demands_against(bit)?;
        let holders: BTreeSet<_> = against.iter().map(|traced| traced.route.holder).collect();
        let holders = listed(holders.into_iter().map(|at| self.name(at)));
        let is_stale = |atom: &Atom<'_>| {
            atom.is_bound_to_sub_slot()
                && newest.has_version_for(atom)
                && self.market.wrong_flags(atom, newest).next().is_none()
        };
        if atoms(&against).iter().all(is_stale) {
            return Some(format!("rebuild {holders}"));
        }
        let all = atoms(&self.demands_against(self.outcome.slot.builds)?);
        let update = || format!("update {holders} to accept {}", newest.cpv());
        Some(self.advice_on_flags(&all).unwrap_or_else(update))
    }

    /// `None` unless some build differs from what the atoms ask only in how its flags are set.
    fn advice_on_flags(&self, atoms: &[Atom<'_>]) -> Option<String> {
        let could_meet = |offer: &Offer, atom: &Atom<'_>| {
            let mut wrong = self.market.wrong_flags(atom, offer);
            atom.matches_slot(&offer.slot)
                && offer.has_version_for(atom)
                && wrong.all(|(flag, _)| self.market.has_flag(offer, flag))
        };
        let fitting = slots::select(self.market, self.outcome.slot.package, |offer| {
            atoms.iter().all(|atom| could_meet(offer, atom))
        });
        let (_, base) = self.newest_of(fitting)?;
        let flags: BTreeSet<_> = atoms.iter().flat_map(Atom::flags).collect();
        let is_disputed = |&&(flag, is_on): &&(&str, bool)| flags.contains(&(flag, !is_on));
        Some(match flags.iter().find(is_disputed) {
            Some((flag, _)) => {
                let name = base.name();
                format!("rebuild the packages that need {name} so that they agree on {flag}")
            }
            None => format!("build ={} with {}", base.cpv(), use_setting(flags)),
        })
    }

    fn demands_against(&self, builds: BuildSet) -> Option<Vec<Traced<'a>>> {
        Some(self.outcome.trace(self.subject, builds)?.demands)
    }

    fn newest_of(&self, builds: BuildSet) -> Option<(BuildSet, &'a Offer)> {
        let members = slots::members(self.market, self.outcome.slot.package, builds);
        members.max_by_key(|(_, offer)| offer.recency())
    }

    fn name(&self, build: usize) -> String {
        if self.is_for_subject && build == self.subject {
            return "it".to_owned();
        }
        clipped(&self.builds[build].cpv())
    }
}

fn atoms<'a>(demands: &[Traced<'a>]) -> Vec<Atom<'a>> {
    let words: BTreeSet<_> = demands.iter().map(|traced| &traced.demand.atom).collect();
    words
        .into_iter()
        .filter_map(|word| needed_atom(word))
        .collect()
}
