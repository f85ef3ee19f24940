//! One PKGDIR, once the needs of all its builds have been matched.

use std::collections::HashSet;
use std::path::Path;

use parking_lot::Mutex;

use super::build::Build;
use super::catalog::Catalog;
use super::conflict::{Conflict, Conflicts, Keep};
use super::judge::Judge;
use super::market::Market;
use super::miss::Distance;
use super::spare;
use super::supply::Supply;
use super::typos::Typos;
use super::wording::clipped;
use crate::check::finding::{Finding, Remedy};
use crate::format::metadata::Profile;
use crate::parallel;
use crate::store::Reader;

const DELETE: &str = "another build of this version is fine, so this one can be deleted";

pub struct Pkgdir {
    catalog: Catalog,
    profile: Profile,
    typos: Typos,
    /// The builds in SOURCE that have findings, in the order of their paths.
    failing: Vec<Failing>,
}

/// A build with an unmet need or a slot conflict.
struct Failing {
    build: Build,
    conflicts: Vec<Conflict>,
    /// For a spare build, the advice that takes the place of any other.
    deletion: Option<String>,
}

impl Pkgdir {
    /// `given` holds the packages of `--with`. Only builds below `source` get findings.
    pub fn new(
        mut supply: Supply,
        profile: Profile,
        given: &Catalog,
        reader: &Reader,
        source: &Path,
    ) -> Self {
        let catalog = supply.take_catalog();
        let builds = supply.builds;
        let market = Market {
            own: &catalog,
            given,
            profile: &profile,
        };
        let mut positions = with_unmet_needs(market, &builds);
        let mut in_order: Vec<_> = positions.iter().copied().collect();
        in_order.sort_unstable();
        let typos = Typos::find(market, reader, in_order.iter().map(|&at| &builds[at]));

        let search = Conflicts::new(market, &builds);
        let mut conflicts = search.find(&positions);
        positions.extend(conflicts.keys());
        let spare = spare::find(market, &builds, &positions);
        let kept = search.after_deleting(&spare);
        drop(search);

        let deletion = |at| match kept.get(&at) {
            Some(Keep::Always) => None,
            Some(Keep::Until(advice)) => Some(format!("{advice}, and then delete this build")),
            None => spare.contains(&at).then(|| DELETE.to_owned()),
        };
        let numbered = builds.into_iter().enumerate();
        let failing = numbered
            .filter(|(at, build)| positions.contains(at) && build.path.starts_with(source))
            .map(|(at, build)| Failing {
                build,
                conflicts: conflicts.remove(&at).unwrap_or_default(),
                deletion: deletion(at),
            });
        Self {
            failing: failing.collect(),
            catalog,
            profile,
            typos,
        }
    }

    pub fn is_clean(&self) -> bool {
        self.failing.is_empty()
    }

    pub fn findings<'a>(&'a self, given: &'a Catalog) -> impl Iterator<Item = Finding> {
        let mut judge = self.judge(given);
        self.failing.iter().flat_map(move |failing| {
            let unmet = judge.unmet(&failing.build).into_iter();
            let unmet =
                unmet.map(|(problem, miss)| failing.finding(problem, &miss.missing, &miss.advice));
            unmet.chain(failing.conflicts.iter().map(|conflict| {
                let missing = format!("two builds of {}", conflict.name);
                failing.finding(conflict.problem.clone(), &missing, &conflict.advice)
            }))
        })
    }

    /// The needed packages and sonames to which nothing on offer comes near, with repeats.
    pub fn unknown<'a>(&'a self, given: &'a Catalog) -> impl Iterator<Item = String> {
        let mut judge = self.judge(given);
        self.failing
            .iter()
            .flat_map(move |failing| judge.unmet(&failing.build).into_values())
            .filter(|miss| miss.distance == Distance::Unknown)
            .map(|miss| miss.missing.clone())
    }

    fn judge<'a>(&'a self, given: &'a Catalog) -> Judge<'a> {
        let market = Market {
            own: &self.catalog,
            given,
            profile: &self.profile,
        };
        Judge::new(market, &self.typos)
    }
}

impl Failing {
    fn finding(&self, problem: String, missing: &str, advice: &str) -> Finding {
        Finding {
            path: self.build.path.to_path_buf(),
            problem,
            remedy: Remedy::Supply {
                missing: clipped(missing),
                advice: clipped(self.deletion.as_deref().unwrap_or(advice)),
            },
        }
    }
}

/// The positions of the builds that have an unmet need.
fn with_unmet_needs(market: Market<'_>, builds: &[Build]) -> HashSet<usize> {
    let batches: Vec<_> = builds.chunks(Build::BATCH).enumerate().collect();
    let positions = Mutex::new(HashSet::new());
    let no_typos = Typos::default();
    parallel::for_each(&batches, |&(number, batch)| {
        let mut judge = Judge::new(market, &no_typos);
        for (at, build) in (number * Build::BATCH..).zip(batch) {
            if !judge.unmet(build).is_empty() {
                positions.lock().insert(at);
            }
        }
    });
    positions.into_inner()
}
