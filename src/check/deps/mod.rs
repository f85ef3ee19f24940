//! Whether a binhost can meet its own dependencies.
//!
//! A [`Survey`] notes what each package offers and needs while `check` reads it. Afterwards each
//! need is matched on its own, so a package is never blamed for what its dependencies lack. Only
//! the search for slot conflicts follows dependencies further.
//!
//! Following a finding's advice must end the finding, and must break nothing that worked.

mod build;
mod catalog;
mod conflict;
mod installed;
mod judge;
mod market;
mod miss;
mod offer;
mod pkgdir;
mod spare;
mod spelling;
mod supply;
mod typos;
mod wording;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use self::build::Build;
use self::catalog::Catalog;
use self::pkgdir::Pkgdir;
use self::supply::Supply;
use super::finding::Finding;
use super::report::Report;
use crate::error::Result;
use crate::format::Draft;
use crate::store::{Reader, Source};

/// With this many packages and sonames unknown, the base system is probably kept elsewhere.
const MUCH_MISSING: usize = 5;

pub struct Survey<'a> {
    reader: &'a Reader,
    source: &'a Source,
    /// The packages of `--with`.
    given: Catalog,
    /// By directory. SOURCE may hold several, whose packages cannot serve each other.
    pkgdirs: Mutex<BTreeMap<PathBuf, Supply>>,
}

/// The packages with unmet needs. Their findings are made on demand, because a binhost without
/// its base system has a dozen for each package.
pub struct Unmet {
    given: Catalog,
    pkgdirs: Vec<Pkgdir>,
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
        let source = self.source.path();
        let given = self.given;
        let mut pkgdirs = Vec::new();
        for (dir, mut supply) in self.pkgdirs.into_inner() {
            if !dir.starts_with(source) {
                supply.add_packages(self.reader, &dir, |path| !path.starts_with(source))?;
            }
            let inside = report.unsound().filter(|path| path.starts_with(&dir));
            supply.unsound.extend(inside.map(Path::to_owned));
            let profile = supply::profile(&dir).unwrap_or_default();
            pkgdirs.push(Pkgdir::new(supply, profile, &given, self.reader, source));
        }
        Ok(Unmet { given, pkgdirs })
    }
}

impl Unmet {
    pub fn is_empty(&self) -> bool {
        self.pkgdirs.iter().all(Pkgdir::is_clean)
    }

    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        let pkgdirs = self.pkgdirs.iter();
        pkgdirs.flat_map(|pkgdir| pkgdir.findings(&self.given))
    }

    /// Whether so many packages and sonames are unknown that the base system seems to be missing.
    pub fn lacks_base_system(&self) -> bool {
        let mut unknown = HashSet::new();
        let pkgdirs = self.pkgdirs.iter();
        let mut names = pkgdirs.flat_map(|pkgdir| pkgdir.unknown(&self.given));
        names.any(|name| {
            unknown.insert(name);
            unknown.len() >= MUCH_MISSING
        })
    }
}
