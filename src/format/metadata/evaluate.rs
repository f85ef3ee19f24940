//! A stanza's fields as Portage writes them: with the USE conditionals settled, and without the
//! groups that this makes redundant. The result must equal Portage's to the byte.

use std::collections::HashSet;
use std::fmt::{self, Display};

use super::atom::Atom;
use super::eapi::Eapi;
use super::groups::{self, GroupKind, Node};
use super::names;
use super::rules::{MAX_VALUE, RULES, Rule};
use crate::format::index::Fields;

/// What Portage puts in place of an any-of group that has lost all its members.
pub const UNSATISFIABLE: &str = "__const__/empty-any-of";

/// A part of a dependency string that has no conditional left.
pub enum Term {
    Word(String),
    AllOf(Terms),
    AnyOf(Terms),
}

#[derive(Default)]
pub struct Terms(Vec<Term>);

/// Where a group stands, which decides whether it keeps its parentheses.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    /// Among the alternatives of an any-of group.
    Alternatives,
    /// Nested within one of those alternatives.
    InAlternative,
    Elsewhere,
}

struct Evaluator<'a> {
    rule: Rule,
    /// The USE flags that are on.
    flags: &'a HashSet<&'a str>,
}

/// `None` if Portage would leave the package out of the index.
pub fn evaluated(fields: &Fields) -> Option<Fields> {
    // Portage does not write DESC, so its length cannot keep a package out.
    if fields
        .iter()
        .any(|(key, value)| value.len() > MAX_VALUE && *key != "DESC")
    {
        return None;
    }
    let (_, flags) = fields.iter().find(|(key, _)| *key == "USE")?;
    let flags: HashSet<_> = flags.split(' ').collect();
    let evaluate = |(key, value): &(&'static str, String)| {
        let value = match RULES.iter().find(|(name, _)| name == key) {
            Some(&(_, rule @ (Rule::Atoms | Rule::Groups))) => {
                let evaluator = Evaluator {
                    rule,
                    flags: &flags,
                };
                let nodes = groups::parse(value).ok()?;
                evaluator.terms(&nodes, Position::Elsewhere)?.to_string()
            }
            Some((_, Rule::BuildId)) if !value.is_empty() => value.parse::<i64>().ok()?.to_string(),
            Some((_, Rule::Slot)) if value.is_empty() => return None,
            _ => value.clone(),
        };
        Some((*key, value))
    };
    fields.iter().map(evaluate).collect()
}

/// Like `evaluated`, but a field stays as it is if evaluating it would break the package. Portage
/// writes [`UNSATISFIABLE`] in any EAPI, although emerge accepts an emptied group before EAPI 7.
pub fn evaluated_harmlessly(fields: &Fields) -> Option<Fields> {
    let mut evaluated = evaluated(fields)?;
    let (_, eapi) = fields.iter().find(|(key, _)| *key == "EAPI")?;
    if Eapi::parse(eapi).is_some_and(Eapi::accepts_empty_groups) {
        for ((_, value), (_, original)) in evaluated.iter_mut().zip(fields) {
            if value.contains(UNSATISFIABLE) {
                value.clone_from(original);
            }
        }
    }
    Some(evaluated)
}

/// What a dependency string asks for, given the package's `USE`. Nothing if it is malformed.
pub fn settled(value: &str, flags: &str) -> Vec<Term> {
    if value.is_empty() {
        return Vec::new();
    }
    let evaluator = Evaluator {
        rule: Rule::Atoms,
        flags: &flags.split(' ').collect(),
    };
    let nodes = groups::parse(value).unwrap_or_default();
    let terms = evaluator.terms(&nodes, Position::Elsewhere);
    terms.unwrap_or_default().0
}

impl Evaluator<'_> {
    /// `None` if an atom or a flag is malformed in every EAPI.
    fn terms(&self, nodes: &[Node<'_>], place: Position) -> Option<Terms> {
        let mut terms = Terms::default();
        for node in nodes {
            match node {
                Node::Word(word) => terms.0.push(Term::Word(self.word(word)?)),
                Node::Group(kind, members) => {
                    let inside = place.inside(*kind, terms.0.last());
                    let members = self.terms(members, inside)?;
                    match *kind {
                        GroupKind::AnyOf => terms.add_any_of(members, place),
                        GroupKind::If { flag, .. } if !names::is_flag(flag) => return None,
                        GroupKind::If { flag, is_on, .. } if self.flags.contains(flag) != is_on => {
                        }
                        _ => terms.add_all_of(members, place),
                    }
                }
            }
        }
        Some(terms)
    }

    fn word(&self, word: &str) -> Option<String> {
        if self.rule == Rule::Atoms {
            return Some(
                Atom::parse(word)
                    .ok()?
                    .evaluate(|flag| self.flags.contains(flag)),
            );
        }
        Some(word.to_owned())
    }
}

impl Position {
    fn inside(self, kind: GroupKind<'_>, previous: Option<&Term>) -> Self {
        match (self, kind, previous) {
            (_, GroupKind::AnyOf, _) => Self::Alternatives,
            // Portage treats bare parentheses after a word as if no any-of group enclosed them.
            (Self::Elsewhere, ..) | (_, GroupKind::AllOf, Some(Term::Word(_))) => Self::Elsewhere,
            _ => Self::InAlternative,
        }
    }
}

impl Terms {
    pub fn iter(&self) -> impl Iterator<Item = &Term> {
        self.0.iter()
    }

    fn add_all_of(&mut self, members: Self, place: Position) {
        match (place, members.0.len()) {
            (Position::Alternatives, 2..) => self.0.push(Term::AllOf(members)),
            _ => self.add_each(members, place),
        }
    }

    fn add_any_of(&mut self, members: Self, place: Position) {
        let unsatisfiable = || Term::Word(UNSATISFIABLE.to_owned());
        match members.0.len() {
            0 if place == Position::Alternatives => {
                self.0.push(Term::AllOf(Self(vec![unsatisfiable()])));
            }
            0 => self.0.push(unsatisfiable()),
            1 => self.add_each(members, place),
            _ => self.add(Term::AnyOf(members), place),
        }
    }

    fn add_each(&mut self, members: Self, place: Position) {
        members.0.into_iter().for_each(|term| self.add(term, place));
    }

    /// A group within a group of the same kind is replaced by its members.
    fn add(&mut self, term: Term, place: Position) {
        match (term, place) {
            (Term::AnyOf(members), Position::Alternatives)
            | (Term::AllOf(members), Position::Elsewhere) => self.0.extend(members.0),
            (term, _) => self.0.push(term),
        }
    }
}

impl Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, term) in self.0.iter().enumerate() {
            f.write_str(if at == 0 { "" } else { " " })?;
            term.fmt(f)?;
        }
        Ok(())
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(word) => f.write_str(word),
            Self::AllOf(members) => write!(f, "( {members} )"),
            Self::AnyOf(members) => write!(f, "|| ( {members} )"),
        }
    }
}
