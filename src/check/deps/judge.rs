//! Which of a build's needs are not met, and the finding for each.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::build::{Build, needed_atom};
use super::market::Market;
use super::miss::{Distance, Miss};
use super::typos::Typos;
use super::wording::clipped;
use crate::format::metadata::{Term, UNSATISFIABLE, sonames};

/// How many atoms' verdicts are remembered before they are all forgotten.
const MAX_VERDICTS: usize = 1024;

pub struct Judge<'a> {
    market: Market<'a>,
    typos: &'a Typos,
    /// Many packages have the same atom, and the package that it names may have many builds.
    verdicts: HashMap<String, Option<Rc<Miss>>>,
}

impl<'a> Judge<'a> {
    pub fn new(market: Market<'a>, typos: &'a Typos) -> Self {
        Self {
            market,
            typos,
            verdicts: HashMap::new(),
        }
    }

    /// The build's unmet needs, by the sentence that states each.
    pub fn unmet(&mut self, build: &Build) -> BTreeMap<String, Rc<Miss>> {
        let mut unmet = BTreeMap::new();
        for (entry, term) in build.needs() {
            if let Some((atom, miss)) = self.nearest_miss(&term) {
                unmet.insert(format!("{entry} {}", problem(&term, atom, &miss)), miss);
            }
        }
        for (abi, soname) in sonames(build.entry("REQUIRES")) {
            if let Some(miss) = Miss::of_soname(self.market, abi, soname) {
                let need = format!("{soname} for {abi}");
                unmet.insert(format!("REQUIRES {}", needs(&need, &miss)), miss.into());
            }
        }
        unmet
    }

    /// The atom to blame for a term that is not met.
    fn nearest_miss<'t>(&mut self, term: &'t Term) -> Option<(&'t str, Rc<Miss>)> {
        match term {
            Term::Word(word) => Some((word, self.verdict(word)?)),
            Term::AllOf(members) => {
                let misses = members.iter().filter_map(|term| self.nearest_miss(term));
                misses.max_by_key(|(_, miss)| miss.distance)
            }
            Term::AnyOf(members) => {
                let misses = members.iter().map(|term| self.nearest_miss(term));
                let misses = misses.collect::<Option<Vec<_>>>()?;
                misses.into_iter().min_by_key(|(_, miss)| miss.distance)
            }
        }
    }

    fn verdict(&mut self, word: &str) -> Option<Rc<Miss>> {
        if let Some(known) = self.verdicts.get(word) {
            return known.clone();
        }
        let miss = needed_atom(word).and_then(|atom| Miss::of_atom(self.market, self.typos, &atom));
        let verdict = miss.map(Rc::new);
        if self.verdicts.len() == MAX_VERDICTS {
            self.verdicts.clear();
        }
        self.verdicts.insert(word.to_owned(), verdict.clone());
        verdict
    }
}

/// A sentence without its subject, which is the name of the entry. `atom` is the part of `term`
/// that comes nearest to being met.
fn problem(term: &Term, atom: &str, miss: &Miss) -> String {
    match term {
        _ if atom == UNSATISFIABLE => "has an any-of group that its USE leaves empty".to_owned(),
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
