//! Which failing builds are spare: another build of the same version has all its needs met, and
//! meets every atom and provides every needed soname that the failing build does.

use std::collections::{HashMap, HashSet};

use super::build::Build;
use super::market::Market;
use super::offer::Offer;
use crate::format::metadata::sonames;

/// How many other builds are tried in the place of one build.
const MAX_REPLACEMENTS: usize = 16;

struct Candidate<'a> {
    offer: &'a Offer,
    /// The fine builds that can stand in for `offer` in all that has been looked at so far.
    replacements: Vec<&'a Offer>,
}

/// `failing` and the result are positions in `builds`.
pub fn find(market: Market<'_>, builds: &[Build], failing: &HashSet<usize>) -> HashSet<usize> {
    let fails = |offer: &&Offer| offer.build.is_some_and(|at| failing.contains(&at));
    let mut by_name = HashMap::<_, Vec<_>>::new();
    for version in market.own.versions() {
        let fine = version.iter().rev().filter(|offer| !fails(offer));
        let fine: Vec<_> = fine.take(MAX_REPLACEMENTS).collect();
        for offer in version.iter().filter(fails).filter(|_| !fine.is_empty()) {
            by_name.entry(offer.name()).or_default().push(Candidate {
                offer,
                replacements: fine.clone(),
            });
        }
    }
    if by_name.is_empty() {
        return HashSet::new();
    }

    let mut seen = HashSet::new();
    let mut required = HashSet::new();
    for build in builds {
        required.extend(sonames(build.entry("REQUIRES")));
        build.for_each_atom(|atom| {
            if let Some(candidates) = by_name.get_mut(atom.name())
                && seen.insert(atom.to_string())
            {
                let meets = |offer: &&Offer| market.meets(atom, offer);
                for candidate in candidates {
                    if meets(&candidate.offer) {
                        candidate.replacements.retain(meets);
                    }
                }
            }
        });
    }

    let needed_sonames = |offer: &Offer| -> HashSet<_> {
        let provides = offer.build.map_or("", |at| builds[at].entry("PROVIDES"));
        let provided = sonames(provides);
        provided
            .filter(|soname| required.contains(soname))
            .collect()
    };
    let is_spare = |candidate: &Candidate<'_>| {
        let needed = needed_sonames(candidate.offer);
        let mut replacements = candidate.replacements.iter();
        replacements.any(|other| needed.is_subset(&needed_sonames(other)))
    };
    let spare = by_name.into_values().flatten().filter(is_spare);
    spare
        .filter_map(|candidate| candidate.offer.build)
        .collect()
}
