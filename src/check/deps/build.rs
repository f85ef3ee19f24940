//! A package file, with the entries that say what it offers and what it needs at run time.

use std::path::Path;

use super::offer::Offer;
use crate::format::Draft;
use crate::format::metadata::{Atom, Eapi, Term, UNSATISFIABLE, bounded_text, settled};

const KEPT: [&str; 11] = [
    "CATEGORY", "PF", "USE", "EAPI", "IUSE", "SLOT", "PROVIDES", "REQUIRES", "IDEPEND", "PDEPEND",
    "RDEPEND",
];
/// The dependencies that emerge resolves for a binary package.
const RUN_TIME: [&str; 3] = ["IDEPEND", "PDEPEND", "RDEPEND"];

pub struct Build {
    pub path: Box<Path>,
    /// A line for each of [`KEPT`]. One allocation takes half the memory of eleven.
    values: Box<str>,
}

impl Build {
    /// How many builds a thread takes in one go.
    pub const BATCH: usize = 256;

    pub fn new(path: &Path, entries: &Draft) -> Self {
        Self {
            path: path.into(),
            values: KEPT
                .map(|name| bounded_text(entries, name))
                .join("\n")
                .into(),
        }
    }

    /// Empty if the package lacks the entry, or if the entry is not one of [`KEPT`].
    pub fn entry(&self, name: &str) -> &str {
        let mut entries = KEPT.into_iter().zip(self.values.split('\n'));
        let found = entries.find(|(kept, _)| *kept == name);
        found.map_or("", |(_, value)| value)
    }

    /// `CATEGORY/PF`.
    pub fn cpv(&self) -> String {
        [self.entry("CATEGORY"), self.entry("PF")].join("/")
    }

    /// `position` is the build's own, among the builds of its PKGDIR.
    pub fn offer(&self, position: usize) -> Option<Offer> {
        let mut offer = Offer::new(&self.cpv(), Offer::ENTRIES.map(|name| self.entry(name)))?;
        offer.build = Some(position);
        Some(offer)
    }

    /// What the build needs at run time, each after the name of its entry. A malformed entry is
    /// passed over, since it is a finding of its own.
    pub fn needs(&self) -> impl Iterator<Item = (&'static str, Term)> {
        RUN_TIME.into_iter().flat_map(move |entry| {
            let terms = self.terms(entry).into_iter();
            terms.map(move |term| (entry, term))
        })
    }

    fn terms(&self, entry: &str) -> Vec<Term> {
        let terms = settled(self.entry(entry), self.entry("USE"));
        let is_old = Eapi::parse(self.entry("EAPI")).is_some_and(Eapi::accepts_empty_groups);
        if is_old && terms.iter().any(has_empty_group) {
            return settled(&without_empty_groups(terms.iter()), "");
        }
        terms
    }

    /// Visits each atom of the build's needs, be it only one of several choices.
    pub fn for_each_atom(&self, mut visit: impl FnMut(&Atom<'_>)) {
        for (_, term) in self.needs() {
            visit_atoms(&term, &mut visit);
        }
    }
}

/// The atom that a word stands for, unless it is a blocker, which needs nothing.
pub fn needed_atom(word: &str) -> Option<Atom<'_>> {
    Atom::parse(word).ok().filter(|atom| !atom.is_blocker())
}

fn has_empty_group(term: &Term) -> bool {
    match term {
        Term::Word(word) => word == UNSATISFIABLE,
        Term::AllOf(members) | Term::AnyOf(members) => members.iter().any(has_empty_group),
    }
}

/// The terms as a dependency string, less the groups that have no atom left.
fn without_empty_groups<'a>(terms: impl Iterator<Item = &'a Term>) -> String {
    let text = |term: &Term| {
        let (opening, members) = match term {
            Term::Word(word) => return (word != UNSATISFIABLE).then(|| word.clone()),
            Term::AllOf(members) => ("(", members),
            Term::AnyOf(members) => ("|| (", members),
        };
        let members = without_empty_groups(members.iter());
        (!members.is_empty()).then(|| format!("{opening} {members} )"))
    };
    terms.filter_map(text).collect::<Vec<_>>().join(" ")
}

fn visit_atoms(term: &Term, visit: &mut impl FnMut(&Atom<'_>)) {
    match term {
        Term::Word(word) => needed_atom(word).iter().for_each(visit),
        Term::AllOf(members) | Term::AnyOf(members) => {
            members.iter().for_each(|member| visit_atoms(member, visit));
        }
    }
}
