//! Atoms (PMS 8.3): `[!|!!][OPERATOR]CATEGORY/NAME[-VERSION][*][:SLOT][[USE,...]]`.
//!
//! An error is the end of a sentence such as `RDEPEND has "foo", which has no category`.

use std::collections::HashMap;
use std::fmt::{self, Display};

use super::eapi::Eapi;
use super::names;
use super::version::{Version, split_version};

/// A well-formed atom. It may still have syntax that its EAPI forbids, or a repository or a build
/// id, which every EAPI forbids: see [`Self::check_eapi`].
pub struct Atom<'a> {
    word: &'a str,
    package: Package<'a>,
    /// What follows the colon, with the slot operator.
    slot: Option<&'a str>,
    has_repository: bool,
    uses: Vec<UseDependency<'a>>,
}

/// The part of an atom that says which package and which of its versions.
struct Package<'a> {
    /// `CATEGORY/NAME`.
    name: &'a str,
    version: Option<(Operator, Version<'a>)>,
    has_build_id: bool,
}

#[derive(Clone, Copy)]
enum Operator {
    Less,
    AtMost,
    Equal,
    /// `=` with a `*` after the version.
    StartsWith,
    /// `~`.
    AnyRevision,
    AtLeast,
    Greater,
}

struct UseDependency<'a> {
    flag: &'a str,
    /// `(+)`, `(-)` or nothing.
    default: &'a str,
    demand: Demand,
}

/// What an atom asks of a flag of the package that it names. The last four are conditions: they
/// depend on the same flag of the package that has the atom.
#[derive(Clone, Copy)]
enum Demand {
    On,
    Off,
    Same,
    Opposite,
    OnIfOn,
    OffIfOff,
}

impl Demand {
    /// Whether the flag must be on. `None` for a condition.
    fn state(self) -> Option<bool> {
        match self {
            Self::On => Some(true),
            Self::Off => Some(false),
            _ => None,
        }
    }
}

impl<'a> Atom<'a> {
    pub fn parse(word: &'a str) -> Result<Self, &'static str> {
        let (head, uses) = split(word, "[");
        let (rest, repository) = split(head, "::");
        let (rest, slot) = split(rest, ":");
        let unblocked = rest.strip_prefix("!!").or(rest.strip_prefix('!'));
        let package = parse_package(unblocked.unwrap_or(rest))?;
        if !slot.is_none_or(is_slot_dependency) {
            return Err("has a malformed slot");
        }
        if !repository.is_none_or(names::is_repository) {
            return Err("has a malformed repository");
        }
        Ok(Self {
            word,
            package,
            slot,
            has_repository: repository.is_some(),
            uses: uses.map_or(Ok(Vec::new()), parse_uses)?,
        })
    }

    /// `CATEGORY/NAME`.
    pub fn name(&self) -> &'a str {
        self.package.name
    }

    pub fn version(&self) -> Option<Version<'a>> {
        self.package.version.map(|(_, version)| version)
    }

    /// `None` also for `:=` and `:*`, which take any slot.
    pub fn slot(&self) -> Option<&'a str> {
        Some(split(self.slots()?, "/").0)
    }

    pub fn sub_slot(&self) -> Option<&'a str> {
        split(self.slots()?, "/").1
    }

    /// `SLOT` or `SLOT/SUB_SLOT`, without the slot operator.
    fn slots(&self) -> Option<&'a str> {
        Some(self.slot?.trim_end_matches(['=', '*'])).filter(|slots| !slots.is_empty())
    }

    /// Whether the atom ends in `:SLOT/SUB_SLOT=`, which Portage makes of `:=` at build time.
    pub fn is_bound_to_sub_slot(&self) -> bool {
        self.sub_slot().is_some() && self.slot.is_some_and(|slot| slot.ends_with('='))
    }

    /// Whether the operator is `>` or `>=`, which every version meets from some version on.
    pub fn is_lower_bound(&self) -> bool {
        let version = self.package.version;
        matches!(version, Some((Operator::AtLeast | Operator::Greater, _)))
    }

    /// The atom without its USE dependencies and its slot operator.
    pub fn without_flags(&self) -> &'a str {
        let (head, _) = split(self.word, "[");
        let head = head.strip_suffix(":*").unwrap_or(head);
        head.trim_end_matches(['=', ':'])
    }

    /// The flags that the atom demands, each with whether it should be on.
    pub fn flags(&self) -> impl Iterator<Item = (&'a str, bool)> {
        let uses = self.uses.iter();
        uses.filter_map(|used| Some((used.flag, used.demand.state()?)))
    }

    pub fn is_blocker(&self) -> bool {
        self.word.starts_with('!')
    }

    /// The atom with another `CATEGORY/NAME`.
    pub fn with_name(&self, name: &str) -> String {
        self.word.replacen(self.name(), name, 1)
    }

    /// The atom with another `SLOT` or `SLOT/SUB_SLOT`. An atom that names no slot stays as it is.
    pub fn with_slot(&self, slots: &str) -> String {
        match self.slots() {
            Some(old) => self
                .word
                .replacen(&format!(":{old}"), &format!(":{slots}"), 1),
            None => self.word.to_owned(),
        }
    }

    /// Whether the atom is about the package with this `CATEGORY/NAME`, version and `SLOT` entry.
    /// A blocker matches what it blocks. USE flags are left to [`Self::unmet_flags`].
    pub fn matches(&self, name: &str, version: Version<'_>, slot: &str) -> bool {
        name == self.name() && self.matches_version(version) && self.matches_slot(slot)
    }

    pub fn matches_version(&self, version: Version<'_>) -> bool {
        let Some((operator, wanted)) = self.package.version else {
            return true;
        };
        match operator {
            Operator::Less => version < wanted,
            Operator::AtMost => version <= wanted,
            Operator::Equal => version == wanted,
            Operator::StartsWith => version.starts_with(wanted),
            Operator::AnyRevision => version.is_revision_of(wanted),
            Operator::AtLeast => version >= wanted,
            Operator::Greater => version > wanted,
        }
    }

    /// `entry` is a package's `SLOT`. Without a sub-slot of its own, the slot is the sub-slot too.
    pub fn matches_slot(&self, entry: &str) -> bool {
        let (slot, sub_slot) = split(entry, "/");
        let allows = |wanted: Option<&str>, found| wanted.is_none_or(|wanted| wanted == found);
        allows(self.slot(), slot) && allows(self.sub_slot(), sub_slot.unwrap_or(slot))
    }

    /// The flags that a package does not have as the atom demands, each with whether it should be
    /// on. `state` tells whether the package has a flag on, or `None` if it lacks the flag.
    /// Conditions are passed over, so [`Self::evaluate`] comes first.
    pub fn unmet_flags(
        &self,
        state: impl Fn(&str) -> Option<bool>,
    ) -> impl Iterator<Item = (&'a str, bool)> {
        self.uses.iter().filter_map(move |used| {
            let wanted = used.demand.state()?;
            let default = (!used.default.is_empty()).then_some(used.default == "(+)");
            (state(used.flag).or(default) != Some(wanted)).then_some((used.flag, wanted))
        })
    }

    pub fn check_eapi(&self, eapi: Eapi) -> Result<(), String> {
        if self.has_repository || self.package.has_build_id {
            let syntax = if self.has_repository {
                "repository"
            } else {
                "build id"
            };
            return Err(format!("has a {syntax}, not allowed in any EAPI"));
        }
        let slot = self.slot.unwrap_or_default();
        let has_default = self.uses.iter().any(|used| !used.default.is_empty());
        let is_strong = self.word.starts_with("!!");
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
        uses.filter(|used| used.demand.state().is_none())
            .map(|used| used.flag)
    }

    /// The atom with each condition replaced by what it demands, given the depending package's
    /// flags.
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
        let head = split(self.word, "[").0;
        let head = match self.conditions().next() {
            Some(_) => split(head, "::").0,
            None => head,
        };
        if uses.is_empty() {
            return head.to_owned();
        }
        format!("{head}[{}]", uses.join(","))
    }
}

impl Display for Atom<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word)
    }
}

fn parse_package(text: &str) -> Result<Package<'_>, &'static str> {
    let operand = text.trim_start_matches(['<', '>', '=', '~']);
    let sign = &text[..text.len() - operand.len()];
    let (operator, operand) = match (sign, operand.strip_suffix('*')) {
        ("=", Some(operand)) => (Some(Operator::StartsWith), operand),
        (_, Some(_)) => return Err("ends in * but does not have the operator ="),
        ("", None) => (None, operand),
        ("<", None) => (Some(Operator::Less), operand),
        ("<=", None) => (Some(Operator::AtMost), operand),
        ("=", None) => (Some(Operator::Equal), operand),
        ("~", None) => (Some(Operator::AnyRevision), operand),
        (">=", None) => (Some(Operator::AtLeast), operand),
        (">", None) => (Some(Operator::Greater), operand),
        (_, None) => return Err("has an unknown operator"),
    };
    let (category, rest) = operand.split_once('/').ok_or("has no category")?;
    if !names::is_category(category) {
        return Err("has a malformed category");
    }
    let build = rest.rsplit_once('-').filter(|&(pf, digits)| {
        let is_number = digits
            .parse::<u64>()
            .is_ok_and(|number| number.to_string() == digits);
        is_number && names::package_of(pf).is_some() && !text.ends_with('*')
    });
    let pf = build.map_or(rest, |(pf, _)| pf);
    let (pn, version) = match (operator, split_version(pf)) {
        (None, None) => (pf, None),
        (None, Some(_)) => return Err("has a version but no operator"),
        (Some(_), None) => return Err("has an operator but no valid version"),
        (Some(operator), Some((pn, version))) => (pn, Some((operator, version))),
    };
    if !names::is_package(pn) {
        return Err("has a malformed package name");
    }
    Ok(Package {
        name: &operand[..category.len() + 1 + pn.len()],
        version,
        has_build_id: build.is_some(),
    })
}

fn is_slot_dependency(text: &str) -> bool {
    let (slot, sub_slot) = split(text.strip_suffix('=').unwrap_or(text), "/");
    matches!(text, "*" | "=") || (names::is_slot(slot) && sub_slot.is_none_or(names::is_slot))
}

/// `text` is what follows the opening bracket.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_name_or_slot_leaves_the_rest_of_an_atom() {
        let atom = Atom::parse("!!>=a/b-0:0/11=[b,-c(+)]").unwrap();
        assert_eq!(atom.with_name("c/d"), "!!>=c/d-0:0/11=[b,-c(+)]");
        assert_eq!(atom.with_slot("5/5"), "!!>=a/b-0:5/5=[b,-c(+)]");
        assert_eq!(Atom::parse("a/b:=").unwrap().with_slot("5"), "a/b:=");
    }

    #[test]
    fn an_atom_matches_by_name_version_and_slot() {
        for (word, cpv, slot, expected) in [
            ("a/b", "a/bb-1", "0", false),
            ("=a/b-1*", "a/b-01.2", "0", true),
            ("=a/b-1*", "a/b-10", "0", false),
            ("=a/b-1.0", "a/b-1.00-r0", "0", true),
            ("~a/b-1.0", "a/b-1.0-r3", "0", true),
            ("~a/b-1.0", "a/b-1.00", "0", false),
            ("!<a/b-2", "a/b-2_rc1", "0", true),
            ("a/b:=", "a/b-1", "3/4", true),
            ("a/b:3/3=", "a/b-1", "3", true),
            ("a/b:0/74=", "a/b-1", "0/76", false),
        ] {
            let (name, version) = split_version(cpv).unwrap();
            let found = Atom::parse(word).unwrap().matches(name, version, slot);
            assert_eq!(found, expected, "{word} {cpv}:{slot}");
        }
    }
}
