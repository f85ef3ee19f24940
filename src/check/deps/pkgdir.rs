//! One PKGDIR, once the needs of all its builds have been matched.

use std::collections::HashSet;
use std::path::Path;

use parking_lot::Mutex;

use super::build::Build;
use super::catalog::Catalog;
use super::judge::{Judge, Need};
use super::supply::Supply;
use crate::check::finding::Finding;
use crate::format::metadata::Profile;
use crate::parallel;

/// How many builds a thread judges in one go.
const BATCH: usize = 256;

pub struct Pkgdir {
    catalog: Catalog,
    profile: Profile,
    /// The builds in SOURCE that have an unmet need, in the order of their paths.
    failing: Vec<Build>,
    /// Each `CATEGORY/PF` that has a sound build with all its needs met.
    fine: HashSet<String>,
}

impl Pkgdir {
    /// `given` holds the packages of `--with`. Only builds below `source` get findings.
    pub fn new(mut supply: Supply, profile: Profile, given: &Catalog, source: &Path) -> Self {
        let catalog = supply.take_catalog();
        let batches: Vec<_> = supply.builds.chunks(BATCH).collect();
        let paths = Mutex::new(HashSet::new());
        parallel::for_each(&batches, |batch| {
            let mut judge = Judge::new([&catalog, given], &profile);
            for build in batch.iter().filter(|it| !judge.unmet(it).is_empty()) {
                paths.lock().insert(build.path.clone());
            }
        });
        let paths = paths.into_inner();
        let fails = |build: &Build| paths.contains(&build.path);

        let sound = supply.sound_builds();
        let fine = sound.filter(|it| !fails(it)).map(Build::cpv).collect();
        let mut failing = supply.builds;
        failing.retain(|build| fails(build) && build.path.starts_with(source));
        failing.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Self {
            catalog,
            profile,
            failing,
            fine,
        }
    }

    pub fn is_clean(&self) -> bool {
        self.failing.is_empty()
    }

    pub fn findings<'a>(&'a self, given: &'a Catalog) -> impl Iterator<Item = Finding> {
        self.needs(given)
            .map(|(build, need)| need.finding(&build.path, self.fine.contains(&build.cpv())))
    }

    /// Each need that is not met, after the build that has it.
    pub fn needs<'a>(&'a self, given: &'a Catalog) -> impl Iterator<Item = (&'a Build, Need)> {
        let mut judge = Judge::new([&self.catalog, given], &self.profile);
        self.failing.iter().flat_map(move |build| {
            let needs = judge.unmet(build).into_iter();
            needs.map(move |need| (build, need))
        })
    }
}
