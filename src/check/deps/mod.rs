//! Whether a binhost can meet its own dependencies.
//!
//! A [`Survey`] notes what each package offers and needs while `check` reads it. Afterwards each
//! need is matched on its own, so a package is never blamed for what its dependencies lack.

mod build;
mod catalog;
mod installed;
mod judge;
mod miss;
mod offer;
mod others;
mod spelling;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use self::build::Build;
use self::catalog::Catalog;
use self::judge::{Judge, Need};
use self::others::Supply;
use super::finding::Finding;
use super::report::Report;
use crate::error::Result;
use crate::format::Draft;
use crate::format::metadata::Profile;
use crate::parallel;
use crate::store::{Reader, Source};

/// With this many packages and sonames unknown, the base system is probably kept elsewhere.
const MUCH_MISSING: usize = 5;
/// How many builds a thread judges in one go.
const BATCH: usize = 256;

pub struct Survey<'a> {
    reader: &'a Reader,
    source: &'a Source,
    given: Catalog,
    /// By directory. SOURCE may hold several, whose packages cannot serve each other.
    pkgdirs: Mutex<BTreeMap<PathBuf, Supply>>,
}

/// The packages with unmet needs. Their findings are made on demand, because a binhost without
/// its base system has a dozen for each package.
pub struct Unmet {
    given: Catalog,
    pkgdirs: Vec<Pkgdir>,
    /// Some of the packages and sonames that nothing on offer comes near.
    unknown: HashSet<String>,
}

struct Pkgdir {
    catalog: Catalog,
    profile: Profile,
    /// Those in SOURCE, by path.
    failing: Vec<Build>,
    /// Each `CATEGORY/PF` that has a sound build with all its needs met.
    fine: HashSet<String>,
}

impl<'a> Survey<'a> {
    /// Reads the packages that are on offer besides those of SOURCE's PKGDIR.
    pub fn new(reader: &'a Reader, source: &'a Source, with: &[PathBuf]) -> Result<Self> {
        let mut given = Supply::default();
        for path in with {
            given.add_given(reader, path)?;
        }
        Ok(Self {
            reader,
            source,
            given: given.take_catalog(),
            pkgdirs: Mutex::default(),
        })
    }

    /// Takes note of a package in SOURCE.
    pub fn add(&self, path: &Path, entries: &Draft, pkgdir: Option<&Path>) {
        let build = Build::new(path, entries);
        let dir = pkgdir.unwrap_or(self.source.dir()).to_owned();
        let mut pkgdirs = self.pkgdirs.lock();
        pkgdirs.entry(dir).or_default().builds.push(build);
    }

    /// Matches the needs. `report` tells which packages in SOURCE are not sound.
    pub fn finish(self, report: &Report) -> Result<Unmet> {
        let mut unmet = Unmet {
            given: self.given,
            pkgdirs: Vec::new(),
            unknown: HashSet::new(),
        };
        let is_checked = |path: &Path| path.starts_with(self.source.path());
        for (dir, mut supply) in self.pkgdirs.into_inner() {
            if !is_checked(&dir) {
                supply.add_packages(self.reader, &dir, |path| !is_checked(path))?;
            }
            let faults = report.findings.iter();
            let faults =
                faults.filter(|it| it.remedy.is_for_package() && it.path.starts_with(&dir));
            supply.unsound.extend(faults.map(|it| it.path.clone()));
            let profile = others::profile(&dir).unwrap_or_default();
            let pkgdir = unmet.sift(supply, profile, is_checked);
            unmet.pkgdirs.push(pkgdir);
        }
        Ok(unmet)
    }
}

impl Unmet {
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.pkgdirs.iter().flat_map(|pkgdir| {
            let mut judge = Judge::new([&pkgdir.catalog, &self.given], &pkgdir.profile);
            pkgdir.failing.iter().flat_map(move |build| {
                let is_spare = pkgdir.fine.contains(&build.cpv());
                let needs = judge.unmet(build).into_iter();
                needs.map(move |need| need.finding(&build.path, is_spare))
            })
        })
    }

    pub fn is_empty(&self) -> bool {
        self.pkgdirs.iter().all(|pkgdir| pkgdir.failing.is_empty())
    }

    /// Whether so much is missing that the base system seems to be.
    pub fn lacks_base_system(&self) -> bool {
        self.unknown.len() >= MUCH_MISSING
    }

    /// Judges every build of a PKGDIR, and keeps the checked ones that have an unmet need.
    fn sift(
        &mut self,
        mut supply: Supply,
        profile: Profile,
        is_checked: impl Fn(&Path) -> bool + Sync,
    ) -> Pkgdir {
        let catalog = supply.take_catalog();
        let (failing, unknown) = (Mutex::new(HashSet::new()), Mutex::new(&mut self.unknown));
        let batches: Vec<_> = supply.builds.chunks(BATCH).collect();
        parallel::for_each(&batches, |batch| {
            let mut judge = Judge::new([&catalog, &self.given], &profile);
            for build in *batch {
                let needs = judge.unmet(build);
                if !needs.is_empty() {
                    failing.lock().insert(build.path.clone());
                    let mut unknown = unknown.lock();
                    if unknown.len() < MUCH_MISSING && is_checked(&build.path) {
                        unknown.extend(needs.iter().filter_map(Need::unknown));
                    }
                }
            }
        });
        let failing = failing.into_inner();
        let is_fine = |build: &&Build| supply.is_sound(build) && !failing.contains(&build.path);
        let fine = supply
            .builds
            .iter()
            .filter(is_fine)
            .map(Build::cpv)
            .collect();
        supply
            .builds
            .retain(|build| failing.contains(&build.path) && is_checked(&build.path));
        supply.builds.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Pkgdir {
            catalog,
            profile,
            failing: supply.builds,
            fine,
        }
    }
}
