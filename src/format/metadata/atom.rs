//! Atoms (PMS 8.3): `[!|!!][OPERATOR]CATEGORY/NAME[-VERSION][*][:SLOT][[USE,...]]`.
//!
//! An error is a clause that reads on from the atom and "which".

use std::collections::HashMap;

use super::eapi::Eapi;
use super::names;

/// An atom that some EAPI allows, or would but for a repository or a build id.
pub struct Atom<'a> {
    /// All of it but the USE dependencies.
    head: &'a str,
    slot: Option<&'a str>,
    has_repository: bool,
    has_build_id: bool,
    uses: Vec<UseDependency<'a>>,
}

struct UseDependency<'a> {
    flag: &'a str,
    /// `(+)`, `(-)` or nothing.
    default: &'a str,
    demand: Demand,
}

/// What is asked of the other package's flag. The last four look at the same flag of ours.
#[derive(Clone, Copy)]
enum Demand {
    On,
    Off,
    Same,
    Opposite,
    OnIfOn,
    OffIfOff,
}

impl<'a> Atom<'a> {
    pub fn parse(word: &'a str) -> Result<Self, &'static str> {
        let (head, uses) = split(word, "[");
        let (rest, repository) = split(head, "::");
        let (rest, slot) = split(rest, ":");
        let unblocked = rest.strip_prefix("!!").or(rest.strip_prefix('!'));
        let has_build_id = parse_package(unblocked.unwrap_or(rest))?;
        if !slot.is_none_or(is_slot_dependency) {
            return Err("has a malformed slot");
        }
        if !repository.is_none_or(names::is_repository) {
            return Err("has a malformed repository");
        }
        Ok(Self {
            head,
            slot,
            has_repository: repository.is_some(),
            has_build_id,
            uses: uses.map_or(Ok(Vec::new()), parse_uses)?,
        })
    }

    pub fn check_eapi(&self, eapi: Eapi) -> Result<(), String> {
        if self.has_repository || self.has_build_id {
            let syntax = if self.has_repository {
                "repository"
            } else {
                "build id"
            };
            return Err(format!("has a {syntax}, not allowed in any EAPI"));
        }
        let slot = self.slot.unwrap_or_default();
        let has_default = self.uses.iter().any(|used| !used.default.is_empty());
        let is_strong = self.head.starts_with("!!");
        let has_operator = slot.ends_with(['=', '*']);
        [
            (has_operator, "a slot operator", Eapi::SLOT_OPERATORS),
            (slot.contains('/'), "a sub-slot", Eapi::SUB_SLOTS),
            (has_default, "a USE default", Eapi::USE_DEFAULTS),
            (is_strong, "a strong blocker", Eapi::STRONG_BLOCKERS),
            (
                !self.uses.is_empty(),
                "a USE dependency",
                Eapi::USE_DEPENDENCIES,
            ),
            (!slot.is_empty(), "a slot", Eapi::SLOT_DEPENDENCIES),
        ]
        .into_iter()
        .filter(|&(is_used, ..)| is_used)
        .try_for_each(|(_, syntax, since)| eapi.allows(syntax, since))
    }

    /// The flags of the depending package that the atom looks at.
    pub fn conditions(&self) -> impl Iterator<Item = &'a str> {
        let uses = self.uses.iter();
        uses.filter(|used| !matches!(used.demand, Demand::On | Demand::Off))
            .map(|used| used.flag)
    }

    /// The atom with its conditions settled.
    pub fn evaluate(&self, is_on: impl Fn(&str) -> bool) -> String {
        let settle = |used: &UseDependency<'_>| {
            let sign = match (used.demand, is_on(used.flag)) {
                (Demand::OnIfOn, false) | (Demand::OffIfOff, true) => return None,
                (Demand::On | Demand::OnIfOn, _) => "",
                (Demand::Same, true) | (Demand::Opposite, false) => "",
                _ => "-",
            };
            Some([sign, used.flag, used.default].concat())
        };
        let uses: Vec<_> = self.uses.iter().filter_map(settle).collect();
        // Portage loses the repository when it settles a condition.
        let head = match self.conditions().next() {
            Some(_) => split(self.head, "::").0,
            None => self.head,
        };
        if uses.is_empty() {
            return head.to_owned();
        }
        format!("{head}[{}]", uses.join(","))
    }
}

/// The operator, name and version. Returns whether a build id follows them.
fn parse_package(text: &str) -> Result<bool, &'static str> {
    let operand = text.trim_start_matches(['<', '>', '=', '~']);
    let operator = &text[..text.len() - operand.len()];
    let operand = match (operator, operand.strip_suffix('*')) {
        ("=", Some(operand)) => operand,
        ("" | "<" | "<=" | "=" | "~" | ">=" | ">", None) => operand,
        (_, Some(_)) => return Err("ends in * but does not have the operator ="),
        (_, None) => return Err("has an unknown operator"),
    };
    let (category, name) = operand.split_once('/').ok_or("has no category")?;
    if !names::is_category(category) {
        return Err("has a malformed category");
    }
    let build = name.rsplit_once('-').filter(|&(pf, digits)| {
        let is_number = digits
            .parse::<u64>()
            .is_ok_and(|number| number.to_string() == digits);
        is_number && names::package_of(pf).is_some() && !text.ends_with('*')
    });
    let name = build.map_or(name, |(pf, _)| pf);
    let name = match (operator, names::without_version(name)) {
        ("", None) => name,
        ("", Some(_)) => return Err("has a version but no operator"),
        (_, None) => return Err("has an operator but no valid version"),
        (_, Some(name)) => name,
    };
    if !names::is_package(name) {
        return Err("has a malformed package name");
    }
    Ok(build.is_some())
}

fn is_slot_dependency(text: &str) -> bool {
    let (slot, sub_slot) = split(text.strip_suffix('=').unwrap_or(text), "/");
    matches!(text, "*" | "=") || (names::is_slot(slot) && sub_slot.is_none_or(names::is_slot))
}

/// What follows the opening bracket.
fn parse_uses(text: &str) -> Result<Vec<UseDependency<'_>>, &'static str> {
    let list = text.strip_suffix(']').ok_or("does not end with its ]")?;
    let uses: Option<Vec<_>> = list.split(',').map(parse_use).collect();
    let uses = uses.ok_or("has a malformed USE dependency")?;
    let mut defaults = HashMap::new();
    for used in &uses {
        if *defaults.entry(used.flag).or_insert(used.default) != used.default {
            return Err("gives one flag two different defaults");
        }
    }
    Ok(uses)
}

fn parse_use(text: &str) -> Option<UseDependency<'_>> {
    const FORMS: [(&str, &str, Demand); 6] = [
        ("!", "=", Demand::Opposite),
        ("!", "?", Demand::OffIfOff),
        ("", "=", Demand::Same),
        ("", "?", Demand::OnIfOn),
        ("-", "", Demand::Off),
        ("", "", Demand::On),
    ];
    let (rest, demand) = FORMS.into_iter().find_map(|(before, after, demand)| {
        Some((text.strip_prefix(before)?.strip_suffix(after)?, demand))
    })?;
    let (flag, default) = rest.split_at(rest.find('(').unwrap_or(rest.len()));
    (names::is_flag(flag) && matches!(default, "" | "(+)" | "(-)")).then_some(UseDependency {
        flag,
        default,
        demand,
    })
}

fn split<'a>(text: &'a str, separator: &str) -> (&'a str, Option<&'a str>) {
    text.split_once(separator)
        .map_or((text, None), |(before, after)| (before, Some(after)))
}
