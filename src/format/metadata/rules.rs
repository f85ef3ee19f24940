//! What Portage asks of the value of each entry that it reads.

use super::atom::Atom;
use super::eapi::Eapi;
use super::flags::{Flags, LazyProfile};
use super::groups::{self, GroupKind, Node};
use super::json;
use super::names;
use super::problem::{self, blame};
use super::sonames;
use crate::format::draft::Draft;
use crate::format::name::FileName;

/// Bounds the memory that parsing takes. The longest real values have some 50 KB.
pub const MAX_VALUE: usize = 1 << 20;
const MAX_PROBLEMS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    /// A dependency string of atoms.
    Atoms,
    /// A dependency string of any words.
    Groups,
    Sonames,
    BuildId,
    Category,
    Eapi,
    Iuse,
    JsonObject,
    Pf,
    Slot,
    /// Words that a client compares with its own settings, so that only their encoding can be
    /// wrong.
    Accepted,
    Any,
}

pub const RULES: [(&str, Rule); 24] = [
    ("BDEPEND", Rule::Atoms),
    ("BUILD_ID", Rule::BuildId),
    ("BUILD_TIME", Rule::Any),
    ("CATEGORY", Rule::Category),
    ("CHOST", Rule::Accepted),
    ("DEFINED_PHASES", Rule::Any),
    ("DEPEND", Rule::Atoms),
    ("EAPI", Rule::Eapi),
    ("IDEPEND", Rule::Atoms),
    ("IUSE", Rule::Iuse),
    ("KEYWORDS", Rule::Accepted),
    ("LICENSE", Rule::Groups),
    ("PDEPEND", Rule::Atoms),
    ("PF", Rule::Pf),
    ("PROPERTIES", Rule::Groups),
    ("PROVIDES", Rule::Sonames),
    ("RDEPEND", Rule::Atoms),
    ("REPO_REVISIONS", Rule::JsonObject),
    ("REQUIRES", Rule::Sonames),
    ("RESTRICT", Rule::Groups),
    ("SLOT", Rule::Slot),
    ("USE", Rule::Any),
    ("USER_PATCHES", Rule::Any),
    ("repository", Rule::Any),
];

/// An entry's text, or nothing if the entry is too long to be parsed.
pub fn bounded_text(draft: &Draft, name: &str) -> String {
    match draft.get(name.as_bytes()) {
        Some(value) if value.len() <= MAX_VALUE => draft.text(name),
        _ => String::new(),
    }
}

/// One sentence for each fault of the entries that `rules` name.
pub fn judge<'a>(
    draft: &'a Draft,
    file_name: &'a [u8],
    profile: LazyProfile<'a>,
    rules: &[(&str, Rule)],
) -> Vec<String> {
    let eapi = Eapi::parse(&draft.text("EAPI")).unwrap_or(Eapi::LATEST);
    let judge = Judge {
        draft,
        file_name,
        eapi,
        flags: Flags::new(draft, eapi, profile),
    };
    let faults = |&(name, rule): &(&str, Rule)| judge.faults(name, rule);
    rules.iter().flat_map(faults).collect()
}

struct Judge<'a> {
    draft: &'a Draft,
    file_name: &'a [u8],
    eapi: Eapi,
    flags: Flags<'a>,
}

impl Judge<'_> {
    fn faults(&self, name: &str, rule: Rule) -> Vec<String> {
        let value = self.draft.get(name.as_bytes()).unwrap_or_default();
        if value.len() > MAX_VALUE {
            let mib = MAX_VALUE >> 20;
            return vec![format!("{name} is over the limit of {mib} MiB")];
        }
        let problems = self.problems(&self.draft.text(name), rule);
        let fault = |problem| format!("{name} {problem}");
        match problem::encoding(value) {
            Some(cause) if rule == Rule::Accepted || !problems.is_empty() => {
                vec![format!("{name} {cause}")]
            }
            _ => problems.iter().map(fault).collect(),
        }
    }

    fn problems(&self, text: &str, rule: Rule) -> Vec<String> {
        let unless = |holds: bool, which| holds.then_some(()).ok_or_else(|| blame(text, which));
        let verdict = match rule {
            Rule::Category | Rule::Pf | Rule::Slot if text.is_empty() => {
                Err("is missing or empty".to_owned())
            }
            _ if text.is_empty() => Ok(()),
            Rule::Atoms | Rule::Groups => return self.dependency_string(text, rule),
            Rule::Sonames => sonames::check(text),
            Rule::BuildId => unless(text.parse::<i64>().is_ok(), "is not a number"),
            Rule::Category => unless(names::is_category(text), "is not a valid category"),
            Rule::Eapi => unless(Eapi::parse(text).is_some(), "Portage does not support"),
            Rule::Iuse => self.iuse(text),
            Rule::JsonObject => unless(json::is_object(text), "is not a JSON object"),
            Rule::Pf => self.pf(text),
            Rule::Slot => self.slot(text),
            Rule::Accepted | Rule::Any => Ok(()),
        };
        verdict.err().into_iter().collect()
    }

    fn dependency_string(&self, text: &str, rule: Rule) -> Vec<String> {
        let mut problems = Vec::new();
        match groups::parse(text) {
            Ok(nodes) => self.visit(&nodes, rule, &mut problems),
            Err(problem) => problems.push(problem),
        }
        problems
    }

    /// Goes on past a bad word, so that a fault which was there before an edit cannot hide a new
    /// fault.
    fn visit(&self, nodes: &[Node<'_>], rule: Rule, problems: &mut Vec<String>) {
        for node in nodes {
            let verdict = match *node {
                Node::Word(word) if rule == Rule::Atoms => {
                    self.atom(word).map_err(|which| blame(word, which))
                }
                Node::Group(GroupKind::If { word, flag, .. }, _) => {
                    self.condition(flag).map_err(|which| blame(word, which))
                }
                _ => Ok(()),
            };
            if let Err(problem) = verdict
                && problems.len() < MAX_PROBLEMS
                && !problems.contains(&problem)
            {
                problems.push(problem);
            }
            if let Node::Group(_, members) = node {
                self.visit(members, rule, problems);
            }
        }
    }

    fn atom(&self, word: &str) -> Result<(), String> {
        let atom = Atom::parse(word)?;
        atom.check_eapi(self.eapi)?;
        atom.conditions().try_for_each(|flag| self.condition(flag))
    }

    fn condition(&self, flag: &str) -> Result<(), String> {
        if !names::is_flag(flag) {
            return Err("has a malformed flag".to_owned());
        }
        if !self.flags.contains(flag) {
            return Err(format!("tests {flag:.100}, a flag that is not in IUSE"));
        }
        Ok(())
    }

    fn iuse(&self, text: &str) -> Result<(), String> {
        let Some(word) = text.split(' ').find(|word| word.starts_with(['+', '-'])) else {
            return Ok(());
        };
        let allowed = self.eapi.allows("a default", Eapi::IUSE_DEFAULTS);
        allowed.map_err(|which| blame(word, which))
    }

    fn pf(&self, text: &str) -> Result<(), String> {
        if names::package_of(text).is_none() {
            return Err(blame(text, "is not a package name and a version"));
        }
        if FileName::parse(self.file_name).pf != text.as_bytes() {
            return Err(blame(text, "does not match the file name"));
        }
        Ok(())
    }

    fn slot(&self, text: &str) -> Result<(), String> {
        match text.split_once('/') {
            None if names::is_slot(text) => Ok(()),
            Some((slot, sub_slot)) if names::is_slot(slot) && names::is_slot(sub_slot) => {
                self.eapi.allows("a sub-slot", Eapi::SUB_SLOTS)
            }
            _ => Err("is not a valid slot".to_owned()),
        }
        .map_err(|which| blame(text, which))
    }
}
