//! What the binhost is: which PKGDIRs SOURCE has, which index each has, and which packages.
//! Every command asks here, so that they all agree.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::hidden::is_hidden;
use super::listing::Listing;
use super::scan::{Scan, Source};
use crate::error::{Errno, Error};
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::Leftover;
use crate::store::index::{PLAIN, nearby};
use crate::store::place;

pub struct Binhost<'a> {
    source: &'a Source,
    scan: Scan,
    /// By PKGDIR, what its index lists in SOURCE. If SOURCE is a part of one, that is above SOURCE.
    pkgdirs: BTreeMap<PathBuf, Listing>,
    /// The listed packages that a scan does not come to, each with the symlink that is in the way,
    /// if that is the reason. emerge installs them all the same.
    unreachable: BTreeMap<PathBuf, Option<PathBuf>>,
    link_targets: HashSet<PathBuf>,
    stray_indexes: Vec<PathBuf>,
}

impl<'a> Binhost<'a> {
    pub fn read(source: &'a Source) -> Self {
        Self::of(source, source.scan())
    }

    /// Matches a scan of all of SOURCE with the indexes as they are now.
    pub fn of(source: &'a Source, scan: Scan) -> Self {
        let inside = scan.indexes.iter().map(PathBuf::as_path);
        let dirs: BTreeSet<_> = inside.chain(source.dir().ancestors()).collect();
        let read = |dir: &Path| {
            let listing = Listing::read(dir, |file| file.starts_with(source.path()))?;
            Some((dir.to_owned(), listing))
        };
        let mut binhost = Self {
            source,
            pkgdirs: dirs.into_iter().filter_map(read).collect(),
            scan,
            unreachable: BTreeMap::new(),
            link_targets: HashSet::new(),
            stray_indexes: Vec::new(),
        };
        binhost.find_unscanned();
        binhost.drop_link_targets();
        binhost.drop_indexes_without_packages();
        let packages = &mut binhost.scan.packages;
        packages.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        binhost
    }

    pub fn source(&self) -> &'a Source {
        self.source
    }

    /// The packages that can be read and replaced, in the order of their paths.
    pub fn packages(&self) -> &[(PathBuf, Stamp)] {
        &self.scan.packages
    }

    /// The listed packages that are behind a symlink or oddly named. They can only be read.
    pub fn unreachable(&self) -> impl Iterator<Item = &Path> {
        self.unreachable.keys().map(PathBuf::as_path)
    }

    /// The first symlink on the way to a listed package.
    pub fn link_to(&self, package: &Path) -> Option<&Path> {
        self.unreachable.get(package)?.as_deref()
    }

    /// The files that are listed only through a symlink, and so are no packages under their real
    /// paths. A save there would find no stanza to update, and emerge would refuse the package.
    pub fn link_targets(&self) -> &HashSet<PathBuf> {
        &self.link_targets
    }

    pub fn has_packages(&self) -> bool {
        !self.scan.packages.is_empty() || !self.unreachable.is_empty()
    }

    /// The empty files that are named like packages.
    pub fn empty_files(&self) -> &[PathBuf] {
        &self.scan.empty
    }

    pub fn leftovers(&self) -> &[Leftover] {
        &self.scan.leftovers
    }

    /// Why directories of SOURCE could not be read.
    pub fn failures(&self) -> &[Error] {
        &self.scan.failures
    }

    /// The directories whose indexes serve packages in SOURCE.
    pub fn pkgdirs(&self) -> impl Iterator<Item = &Path> {
        self.pkgdirs.keys().map(PathBuf::as_path)
    }

    /// Counts `dir` as a PKGDIR, because it is about to get an index.
    pub fn add_pkgdir(&mut self, dir: &Path) {
        self.pkgdirs.entry(dir.to_owned()).or_default();
    }

    /// The indexes below SOURCE that have stanzas but no packages of their own, as a backup has.
    pub fn stray_indexes(&self) -> &[PathBuf] {
        &self.stray_indexes
    }

    /// The directory of the nearest index that lists the package.
    pub fn listed_in<'p>(&self, package: &'p Path) -> Option<&'p Path> {
        package.ancestors().skip(1).find(|&dir| {
            let listing = self.pkgdirs.get(dir);
            listing.is_some_and(|listing| listing.files.contains(package))
        })
    }

    /// The directory of the index that lists the package, or else ought to. `proper` is the
    /// directory for which the package is at its proper path.
    pub fn pkgdir_of<'p>(&self, package: &'p Path, proper: Option<&Path>) -> Option<&'p Path> {
        let indexed = || possible_pkgdirs(package).filter(|&dir| self.pkgdirs.contains_key(dir));
        self.listed_in(package)
            .or_else(|| indexed().find(|&dir| Some(dir) == proper))
            .or_else(|| indexed().next())
    }

    /// What a command that changes packages has to leave out, and why.
    pub fn left_out(&self) -> Vec<(PathBuf, Error)> {
        let directories = self.failures().iter();
        let directories = directories.map(|error| (self.source.dir().to_owned(), error.clone()));
        let indexes = self.pkgdirs.iter();
        let indexes =
            indexes.filter_map(|(dir, listing)| Some((dir.join(PLAIN), listing.failure.clone()?)));
        let packages = self.unreachable();
        let packages = packages.map(|package| (package.to_owned(), self.obstacle(package)));
        directories.chain(indexes).chain(packages).collect()
    }

    /// Why a package is unreachable.
    pub fn obstacle(&self, package: &Path) -> Error {
        let Some(link) = self.link_to(package) else {
            let cause = "the index lists it, but its path has .. or no package's extension";
            return Error::new(Errno::INVAL, cause);
        };
        let link = self.source.relative(link).display();
        let cause = format!(
            "{link} is a symlink, which is not followed; put what it points to in its place"
        );
        Error::new(Errno::LOOP, cause)
    }

    /// Looks for each listed file that the scan has not found.
    fn find_unscanned(&mut self) {
        let listings = self.pkgdirs.values();
        let listed = listings.flat_map(|listing| &listing.files);
        let mut unscanned: HashSet<&Path> = listed.map(Box::as_ref).collect();
        for (package, _) in &self.scan.packages {
            unscanned.remove(package.as_path());
        }
        unscanned.retain(|file| self.is_in_view(file));
        for file in unscanned {
            let on_the_way = file.ancestors().take_while(|&dir| dir != self.source.dir());
            if let Some(link) = on_the_way.filter(|path| path.is_symlink()).last() {
                self.unreachable
                    .insert(file.to_owned(), Some(link.to_owned()));
            } else if let Some(stamp) = Stamp::of(file).ok().filter(is_package) {
                let name = file.file_name().unwrap_or_default();
                let leaves = file.components().any(|part| part == Component::ParentDir);
                if self.source.wants(name.as_bytes()) && !leaves {
                    // It has been built since the scan.
                    self.scan.packages.push((file.to_owned(), stamp));
                } else {
                    self.unreachable.insert(file.to_owned(), None);
                }
            }
        }
    }

    fn drop_link_targets(&mut self) {
        let targets = self.unreachable();
        let targets = targets.filter_map(|package| package.canonicalize().ok());
        self.link_targets = targets
            .filter(|target| self.listed_in(target).is_none())
            .collect();
        self.scan.leave_out(&self.link_targets);
    }

    /// Keeps the index of SOURCE itself, and each other index that has a package to serve.
    fn drop_indexes_without_packages(&mut self) {
        let root = self.source.path();
        let mut serving = HashSet::from([root.to_owned()]);
        let packages = self.packages().iter().map(|(package, _)| &**package);
        for package in packages.chain(self.unreachable()) {
            match self.listed_in(package) {
                Some(dir) => serving.extend([dir.to_owned()]),
                None => {
                    let dirs = possible_pkgdirs(package).filter(|&dir| self.may_gain(dir, package));
                    serving.extend(dirs.map(Path::to_owned));
                }
            }
        }
        for (dir, listing) in &self.pkgdirs {
            // An index above SOURCE may list a part whose packages have all been deleted.
            let is_above = !dir.starts_with(root);
            if (listing.files.iter()).any(|file| is_above || !self.is_in_view(file)) {
                serving.insert(dir.clone());
            }
        }
        let idle = self.pkgdirs.extract_if(.., |dir, _| !serving.contains(dir));
        let with_stanzas = idle.filter(|(_, listing)| !listing.files.is_empty());
        self.stray_indexes = with_stanzas.map(|(dir, _)| dir.join(PLAIN)).collect();
    }

    /// Whether `dir` has an index that ought to list a package that no index lists.
    fn may_gain(&self, dir: &Path, package: &Path) -> bool {
        if !self.pkgdirs.contains_key(dir) {
            false
        } else if dir.starts_with(self.source.path()) {
            place::pkgdir_by_name(package) == Some(dir)
        } else {
            // A symlink of that name outside SOURCE may be anyone's.
            !dir.join(PLAIN).is_symlink()
        }
    }

    /// Whether the scan could read the directories on the way to a file.
    fn is_in_view(&self, file: &Path) -> bool {
        !self.scan.unread.iter().any(|dir| file.starts_with(dir))
    }
}

/// The directories whose index may gain a stanza for the package, nearest first. None is above a
/// hidden directory.
fn possible_pkgdirs(package: &Path) -> impl Iterator<Item = &Path> {
    let hidden = nearby(package).position(is_hidden);
    nearby(package).take(hidden.map_or(usize::MAX, |level| level + 1))
}

fn is_package(file: &Stamp) -> bool {
    file.kind().is_file() && file.size > 0
}
