//! Packages on offer, arranged to be found by name and by soname.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem;
use std::ops::{Bound, Range};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::offer::Offer;
use super::spelling::Spellings;
use crate::format::metadata::{Atom, sonames, split_version};
use crate::format::name::FileName;

pub struct Catalog {
    /// Sorted by name, with the builds of one version together.
    offers: Vec<Offer>,
    by_name: HashMap<Box<str>, Range<usize>>,
    /// `SONAME ABI`, so that the versions of one library are neighbours.
    sonames: BTreeSet<Box<str>>,
    /// The files that are not on offer, by the `CATEGORY/NAME` that their paths suggest.
    unsound: HashMap<String, BTreeSet<PathBuf>>,
    spellings: OnceLock<Spellings>,
}

impl Catalog {
    pub fn new(mut offers: Vec<Offer>, unsound_files: &HashSet<PathBuf>) -> Self {
        offers.sort_unstable_by(|a, b| {
            (a.name(), a.cpv(), a.build).cmp(&(b.name(), b.cpv(), b.build))
        });
        let mut by_name = HashMap::new();
        let mut provided = Vec::new();
        for (at, offer) in offers.iter_mut().enumerate() {
            by_name.entry(offer.name().into()).or_insert(at..at).end += 1;
            let provides = mem::take(&mut offer.provides);
            provided.extend(sonames(&provides).map(|(abi, soname)| [soname, abi].join(" ").into()));
        }
        let mut unsound = HashMap::<_, BTreeSet<_>>::new();
        for path in unsound_files {
            if let Some(name) = name_in(path) {
                unsound.entry(name).or_default().insert(path.clone());
            }
        }
        Self {
            offers,
            by_name,
            sonames: provided.into_iter().collect(),
            unsound,
            spellings: OnceLock::new(),
        }
    }

    /// The builds of one `CATEGORY/NAME`.
    pub fn named(&self, name: &str) -> &[Offer] {
        let range = self.by_name.get(name).cloned();
        &self.offers[range.unwrap_or_default()]
    }

    /// The builds of each `CATEGORY/PF`.
    pub fn versions(&self) -> impl Iterator<Item = &[Offer]> {
        self.offers.chunk_by(|a, b| a.cpv() == b.cpv())
    }

    pub fn provides(&self, abi: &str, soname: &str) -> bool {
        self.sonames.contains(&*[soname, abi].join(" "))
    }

    /// The ABI and the soname of each provided library whose soname starts with `prefix`.
    pub fn sonames_from(&self, prefix: &str) -> impl Iterator<Item = (&str, &str)> {
        let from = (Bound::Included(prefix), Bound::Unbounded);
        let keys = self.sonames.range::<str, _>(from);
        keys.take_while(move |key| key.starts_with(prefix))
            .filter_map(|key| key.split_once(' ').map(|(soname, abi)| (abi, soname)))
    }

    /// The name of a file that is not on offer, but is named like a match for the atom.
    pub fn unsound(&self, atom: &Atom<'_>) -> Option<&str> {
        let paths = self.unsound.get(atom.name())?.iter();
        let mut names = paths.filter_map(|path| path.file_name()?.to_str());
        names.find(|name| {
            let pf = str::from_utf8(FileName::parse(name.as_bytes()).pf).unwrap_or_default();
            split_version(pf).is_some_and(|(_, version)| atom.matches_version(version))
        })
    }

    /// The names on offer for which `name` may be a mistake.
    pub fn lookalikes(&self, name: &str) -> impl Iterator<Item = &str> {
        let names = || self.offers.iter().map(Offer::name);
        let spellings = self.spellings.get_or_init(|| Spellings::new(names()));
        spellings.near(name).map(|at| self.offers[at].name())
    }
}

/// `CATEGORY/NAME`, for a file in either layout of a PKGDIR. Its entries may be unreadable.
fn name_in(path: &Path) -> Option<String> {
    let name = FileName::parse(path.file_name()?.as_bytes());
    let category = path
        .iter()
        .nth_back(1 + usize::from(name.build_id.is_some()))?;
    Some([category.to_str()?, str::from_utf8(name.pn?).ok()?].join("/"))
}
