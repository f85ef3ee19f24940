//! Why no package meets an atom or provides a soname, and what to do about it.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::market::Market;
use super::offer::Offer;
use super::typos::Typos;
use super::wording::{listed, use_setting};
use crate::format::metadata::{Atom, UNSATISFIABLE, Version};

pub struct Miss {
    pub distance: Distance,
    /// The name of the package, or the soname.
    pub missing: String,
    /// A clause such as "there is only 0/76".
    pub reason: String,
    pub advice: String,
}

/// What keeps the nearest package from meeting a need, nearest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Distance {
    Unsound,
    Flags,
    Slot,
    Version,
    Spelling,
    Unknown,
    /// An any-of group has no member, so no package could meet it.
    Impossible,
}

impl Miss {
    fn new(distance: Distance, missing: &str, reason: &str, advice: &str) -> Self {
        Self {
            distance,
            missing: missing.to_owned(),
            reason: reason.to_owned(),
            advice: advice.to_owned(),
        }
    }

    /// `None` if a package meets the atom, whose conditions must be settled.
    pub fn of_atom(market: Market<'_>, typos: &Typos, atom: &Atom<'_>) -> Option<Self> {
        let builds = market.named(atom.name());
        if builds.clone().any(|offer| market.meets(atom, offer)) {
            return None;
        }
        let of_version = builds.clone().filter(|offer| offer.has_version_for(atom));
        let is_in_slot = |offer: &&Offer| atom.matches_slot(&offer.slot);
        let in_slot: Vec<_> = builds.clone().filter(is_in_slot).collect();
        let matching: Vec<_> = of_version.clone().filter(is_in_slot).collect();
        let builds: Vec<_> = builds.collect();
        Some(if let Some(file) = market.unsound(atom) {
            let reason = format!("{file} is not sound");
            Self::new(Distance::Unsound, atom.name(), &reason, "mend that first")
        } else if builds.is_empty() {
            by_name(typos, atom.name())
        } else if of_version.count() == 0 {
            by_version(atom, &builds, "there is")
        } else if in_slot.is_empty() {
            by_slot(atom, &builds)
        } else if matching.is_empty() {
            by_version(atom, &in_slot, "that slot has")
        } else {
            by_flags(market, atom, &matching)
        })
    }

    /// `None` if a package provides the soname for that ABI.
    pub fn of_soname(market: Market<'_>, abi: &str, soname: &str) -> Option<Self> {
        let mut catalogs = market.catalogs();
        if catalogs.any(|catalog| catalog.provides(abi, soname)) {
            return None;
        }
        let library = soname.find(".so").map_or(soname, |at| &soname[..at + 3]);
        let mut others = BTreeSet::new();
        let mut abis = BTreeSet::new();
        for catalog in market.catalogs() {
            for (other_abi, other) in catalog.sonames_from(library) {
                others.extend((other_abi == abi).then_some(other));
                abis.extend((other == soname).then_some(other_abi));
            }
        }
        let (distance, reason, advice) = if !others.is_empty() {
            let version = |name: &str| name[library.len()..].trim_start_matches('.').to_owned();
            let versions: Vec<_> = others.iter().map(|other| version(other)).collect();
            let advice = match compare_with_newest(&version(soname), &versions) {
                Some(Ordering::Less) => "rebuild it".to_owned(),
                Some(_) => format!("build a newer version of the package that has {library}"),
                None => "add the package that provides it, or rebuild this one".to_owned(),
            };
            let reason = format!("there is only {}", listed(others));
            (Distance::Version, reason, advice)
        } else if !abis.is_empty() {
            let reason = format!("it is provided only for {}", listed(abis));
            let advice = format!("build its package for {abi}");
            (Distance::Flags, reason, advice)
        } else {
            let reason = "no package provides it";
            let advice = "add the package that does";
            (Distance::Unknown, reason.to_owned(), advice.to_owned())
        };
        Some(Self::new(distance, soname, &reason, &advice))
    }
}

fn by_name(typos: &Typos, name: &str) -> Miss {
    if name == UNSATISFIABLE {
        let advice = "rebuild it with a flag that the group names";
        let missing = "a member for an any-of group";
        return Miss::new(
            Distance::Impossible,
            missing,
            "its USE leaves it empty",
            advice,
        );
    }
    let (distance, advice) = match typos.meant_by(name) {
        Some(meant) => (Distance::Spelling, format!("did you mean {meant}?")),
        None => (Distance::Unknown, "add that package".to_owned()),
    };
    Miss::new(distance, name, "no package has that name", &advice)
}

fn by_version(atom: &Atom<'_>, builds: &[&Offer], subject: &str) -> Miss {
    let versions: BTreeSet<_> = builds.iter().filter_map(|offer| offer.version()).collect();
    let name = atom.name();
    let advice = if atom.is_lower_bound() {
        format!("build a newer {name}")
    } else if versions.last().copied() < atom.version() {
        format!("build that version of {name}")
    } else {
        format!("update this package, or build that version of {name}")
    };
    let reason = format!("{subject} only {}", listed(versions));
    Miss::new(Distance::Version, name, &reason, &advice)
}

fn by_slot(atom: &Atom<'_>, builds: &[&Offer]) -> Miss {
    let name = atom.name();
    let usable = builds.iter().filter(|offer| offer.has_version_for(atom));
    let in_slot = usable.filter(|offer| Some(offer.main_slot()) == atom.slot());
    let sub_slots: Vec<_> = in_slot.map(|offer| offer.sub_slot()).collect();
    // Portage wrote the sub-slot into the atom at build time, and a rebuild writes today's. That
    // helps only if the library has moved on, and not if the library here is the stale one.
    let advice = match compare_with_newest(atom.sub_slot().unwrap_or_default(), &sub_slots) {
        _ if !atom.is_bound_to_sub_slot() => format!("build that slot of {name}"),
        Some(Ordering::Less) => "rebuild it".to_owned(),
        Some(_) => format!("build a newer {name}"),
        None => format!("build that slot of {name}, or rebuild this package with another"),
    };
    let slots: BTreeSet<_> = builds.iter().map(|offer| &offer.slot).collect();
    let reason = format!("there is only {}", listed(slots));
    Miss::new(Distance::Slot, name, &reason, &advice)
}

/// `builds` match the atom but for their flags.
fn by_flags(market: Market<'_>, atom: &Atom<'_>, builds: &[&Offer]) -> Miss {
    let name = atom.name();
    let miss = |reason: String, advice: String| Miss::new(Distance::Flags, name, &reason, &advice);
    let (build, target) = if builds.len() == market.count(name) {
        ("build", name)
    } else {
        ("matching build", atom.without_flags())
    };
    let named = |flag| match atom.flags().count() {
        1 => "that flag",
        _ => flag,
    };
    let mut always_wrong: Vec<_> = atom.flags().collect();
    for offer in builds {
        let wrong: BTreeSet<_> = market.wrong_flags(atom, offer).collect();
        always_wrong.retain(|flag| wrong.contains(flag));
    }
    let is_unknown = |flag| !builds.iter().any(|offer| market.has_flag(offer, flag));
    if let Some((flag, _)) = always_wrong.iter().find(|(flag, _)| is_unknown(flag)) {
        let reason = format!("no {build} has {} in IUSE", named(flag));
        return miss(reason, format!("build a version of {name} that has it"));
    }
    let Some(&(flag, is_wanted)) = always_wrong.first() else {
        let reason = format!("no {build} has those flags together");
        return miss(reason, format!("build {target} with all of them"));
    };
    let state = if is_wanted { "off" } else { "on" };
    miss(
        format!("every {build} has {} {state}", named(flag)),
        format!("build {target} with {}", use_setting(atom.flags())),
    )
}

/// How a sub-slot, or the number in a soname, compares with the highest of those on offer. `None`
/// unless they are versions, as a hash or a name is not.
fn compare_with_newest(wanted: &str, offered: &[impl AsRef<str>]) -> Option<Ordering> {
    let versions = offered
        .iter()
        .filter_map(|text| Version::parse(text.as_ref()));
    Some(Version::parse(wanted)?.cmp(&versions.max()?)).filter(|order| order.is_ne())
}
