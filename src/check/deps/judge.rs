//! Which of a build's needs are not met, and the finding for each.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::rc::Rc;

use super::build::Build;
use super::catalog::Catalog;
use super::miss::{Distance, Market, Miss};
use crate::check::finding::{Finding, Remedy};
use crate::format::metadata::{Atom, Profile, Term, UNSATISFIABLE, settled, sonames};

/// The dependencies that emerge resolves for a binary package.
const ENTRIES: [&str; 3] = ["IDEPEND", "PDEPEND", "RDEPEND"];
/// How many atoms' verdicts are remembered before they are all forgotten.
const MAX_VERDICTS: usize = 1024;
/// The most bytes that a finding shows of one atom, group or list.
const MAX_SHOWN: usize = 300;

pub struct Judge<'a> {
    market: Market<'a>,
    /// Many packages have the same atom, and the package that it names may have many builds.
    verdicts: HashMap<String, Option<Rc<Miss>>>,
}

/// A need that is not met.
pub struct Need {
    problem: String,
    miss: Rc<Miss>,
}

impl<'a> Judge<'a> {
    pub fn new(catalogs: [&'a Catalog; 2], profile: &'a Profile) -> Self {
        Self {
            market: Market { catalogs, profile },
            verdicts: HashMap::new(),
        }
    }

    /// The build's unmet needs, sorted and with no repeats. A malformed entry is passed over,
    /// since it is a finding of its own.
    pub fn unmet(&mut self, build: &Build) -> Vec<Need> {
        let mut unmet = BTreeMap::new();
        for entry in ENTRIES {
            for term in settled(build.entry(entry), build.entry("USE")) {
                if let Some((atom, miss)) = self.nearest_miss(&term) {
                    unmet.insert(format!("{entry} {}", problem(&term, atom, &miss)), miss);
                }
            }
        }
        for (abi, soname) in sonames(build.entry("REQUIRES")) {
            if let Some(miss) = self.market.soname(abi, soname) {
                let need = format!("{soname} for {abi}");
                unmet.insert(format!("REQUIRES {}", needs(&need, &miss)), miss.into());
            }
        }
        let need = |(problem, miss)| Need { problem, miss };
        unmet.into_iter().map(need).collect()
    }

    /// The atom to blame for a term that is not met.
    fn nearest_miss<'t>(&mut self, term: &'t Term) -> Option<(&'t str, Rc<Miss>)> {
        match term {
            Term::Word(word) => Some((word, self.verdict(word)?)),
            Term::AllOf(members) => {
                let misses = members.iter().filter_map(|it| self.nearest_miss(it));
                misses.max_by_key(|(_, miss)| miss.distance)
            }
            Term::AnyOf(members) => {
                let misses = members.iter().map(|it| self.nearest_miss(it));
                let misses = misses.collect::<Option<Vec<_>>>()?;
                misses.into_iter().min_by_key(|(_, miss)| miss.distance)
            }
        }
    }

    fn verdict(&mut self, word: &str) -> Option<Rc<Miss>> {
        if let Some(known) = self.verdicts.get(word) {
            return known.clone();
        }
        let atom = Atom::parse(word).ok().filter(|atom| !atom.is_blocker());
        let verdict = atom.and_then(|atom| self.market.atom(&atom)).map(Rc::new);
        if self.verdicts.len() == MAX_VERDICTS {
            self.verdicts.clear();
        }
        self.verdicts.insert(word.to_owned(), verdict.clone());
        verdict
    }
}

impl Need {
    /// The missing package or soname, if nothing on offer comes near it.
    pub fn unknown(&self) -> Option<String> {
        (self.miss.distance == Distance::Unknown).then(|| self.miss.missing.clone())
    }

    /// `is_spare` says that another build of the same version can be installed.
    pub fn finding(self, path: &Path, is_spare: bool) -> Finding {
        let advice = if is_spare {
            "another build of this version is fine, so this one can be deleted"
        } else {
            &self.miss.advice
        };
        Finding {
            path: path.to_owned(),
            problem: self.problem,
            remedy: Remedy::Supply {
                missing: clipped(&self.miss.missing),
                advice: clipped(advice),
            },
        }
    }
}

/// A sentence without its subject, which is the name of the entry. `atom` is the part of `term`
/// that comes nearest to being met.
fn problem(term: &Term, atom: &str, miss: &Miss) -> String {
    match term {
        Term::Word(word) if word == UNSATISFIABLE => {
            "has an any-of group that its USE leaves empty".to_owned()
        }
        Term::Word(_) => needs(atom, miss),
        _ => {
            let [group, atom, reason] = [&term.to_string(), atom, &miss.reason].map(clipped);
            format!("needs {group}, and none is met: for {atom}, {reason}")
        }
    }
}

fn needs(need: &str, miss: &Miss) -> String {
    let is_absent = miss.distance >= Distance::Spelling;
    let conjunction = if is_absent { "and" } else { "but" };
    let [need, reason] = [need, &miss.reason].map(clipped);
    format!("needs {need}, {conjunction} {reason}")
}

fn clipped(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(MAX_SHOWN)];
    [shown, if shown.len() < text.len() { "..." } else { "" }].concat()
}
