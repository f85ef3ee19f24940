//! Why no package meets an atom or provides a soname, and what to do about it.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::catalog::Catalog;
use super::offer::Offer;
use super::spelling::likeness;
use crate::format::metadata::{Atom, Profile};

/// How many of the versions, slots or sonames on offer a finding lists.
const MAX_LISTED: usize = 3;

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
}

/// All that is on offer to the packages of one PKGDIR.
pub struct Market<'a> {
    pub catalogs: [&'a Catalog; 2],
    pub profile: &'a Profile,
}

impl Market<'_> {
    /// `None` if a package meets the atom, whose conditions must be settled.
    pub fn atom(&self, atom: &Atom<'_>) -> Option<Miss> {
        let name = atom.name();
        let builds = || self.catalogs.iter().flat_map(|it| it.named(name));
        let has_version = |it: &&Offer| it.version().is_some_and(|it| atom.matches_version(it));
        let in_slot = || builds().filter(|it| atom.matches_slot(&it.slot));
        let matching = || in_slot().filter(has_version);
        if matching().any(|offer| self.wrong_flags(atom, offer).is_empty()) {
            return None;
        }
        let unsound = self.catalogs.iter().find_map(|it| it.unsound(atom));
        let (distance, (reason, advice)) = if let Some(file) = unsound {
            let words = (format!("{file} is not sound"), "mend that first".into());
            (Distance::Unsound, words)
        } else if builds().next().is_none() {
            self.by_name(name)
        } else if !builds().any(|it| has_version(&it)) {
            (Distance::Version, by_version(atom, builds(), "there is"))
        } else if in_slot().next().is_none() {
            (Distance::Slot, by_slot(atom, builds()))
        } else if matching().next().is_none() {
            (
                Distance::Version,
                by_version(atom, in_slot(), "that slot has"),
            )
        } else {
            let matching: Vec<_> = matching().collect();
            let are_all = matching.len() == builds().count();
            (Distance::Flags, self.by_flags(atom, &matching, are_all))
        };
        Some(Miss {
            distance,
            missing: name.to_owned(),
            reason,
            advice,
        })
    }

    /// `None` if a package provides the soname for that ABI.
    pub fn soname(&self, abi: &str, soname: &str) -> Option<Miss> {
        if self.catalogs.iter().any(|it| it.provides(abi, soname)) {
            return None;
        }
        let library = soname.find(".so").map_or(soname, |at| &soname[..at + 3]);
        let kin = || self.catalogs.iter().flat_map(|it| it.sonames_from(library));
        let versions: BTreeSet<_> = kin().filter(|it| it.0 == abi).map(|it| it.1).collect();
        let abis: BTreeSet<_> = kin().filter(|it| it.1 == soname).map(|it| it.0).collect();
        let (distance, reason, advice) = if !versions.is_empty() {
            let reason = format!("there is only {}", listed(versions));
            (Distance::Version, reason, "rebuild it".to_owned())
        } else if !abis.is_empty() {
            let reason = format!("it is provided only for {}", listed(abis));
            (
                Distance::Flags,
                reason,
                format!("build its package for {abi}"),
            )
        } else {
            let (reason, advice) = ("no package provides it", "add the package that does");
            (Distance::Unknown, reason.to_owned(), advice.to_owned())
        };
        Some(Miss {
            distance,
            missing: soname.to_owned(),
            reason,
            advice,
        })
    }

    fn wrong_flags<'a>(&self, atom: &Atom<'a>, offer: &Offer) -> Vec<(&'a str, bool)> {
        let state = |flag: &str| offer.flags.state(flag, self.profile);
        atom.unmet_flags(state).collect()
    }

    fn by_name(&self, name: &str) -> (Distance, (String, String)) {
        let near = self.catalogs.iter().flat_map(|it| it.lookalikes(name));
        let meant = near.filter_map(|it| Some((likeness(name, it)?, it))).min();
        let (distance, advice) = match meant {
            Some((_, meant)) => (Distance::Spelling, format!("did you mean {meant}?")),
            None => (Distance::Unknown, "add that package".to_owned()),
        };
        (distance, ("no package has that name".to_owned(), advice))
    }

    /// `builds` match but for their flags. `are_all` is false if the package has other builds.
    fn by_flags(&self, atom: &Atom<'_>, builds: &[&Offer], are_all: bool) -> (String, String) {
        let wrong: Vec<_> = builds.iter().map(|it| self.wrong_flags(atom, it)).collect();
        // The flags break a tie, so that the order in which packages were read does not.
        let nearest = wrong.iter().min_by_key(|flags| (flags.len(), *flags));
        let nearest = nearest.map_or(&[][..], Vec::as_slice);
        let build = if are_all { "build" } else { "matching build" };
        let is_always_wrong = |flag: &&_| wrong.iter().all(|flags| flags.contains(flag));
        let Some(&(flag, is_wanted)) = nearest.iter().find(is_always_wrong) else {
            let reason = format!("no {build} has those flags together");
            return (reason, format!("build {} with all of them", atom.name()));
        };
        let named = if atom.flag_count() == 1 {
            "that flag"
        } else {
            flag
        };
        let lacks_flag = |it: &&Offer| it.flags.state(flag, self.profile).is_none();
        if builds.iter().all(lacks_flag) {
            let advice = format!("build a version of {} that has it", atom.name());
            return (format!("no {build} has {named} in IUSE"), advice);
        }
        let signed = |&(flag, is_on): &(&str, bool)| [if is_on { "" } else { "-" }, flag].concat();
        let flags: Vec<_> = nearest.iter().map(signed).collect();
        let state = if is_wanted { "off" } else { "on" };
        (
            format!("every {build} has {named} {state}"),
            format!("build {} with USE=\"{}\"", atom.name(), flags.join(" ")),
        )
    }
}

fn by_version<'a>(
    atom: &Atom<'_>,
    builds: impl Iterator<Item = &'a Offer>,
    subject: &str,
) -> (String, String) {
    let versions: BTreeSet<_> = builds.filter_map(Offer::version).collect();
    let advice = if versions.last().copied() <= atom.version() {
        format!("build a newer {}", atom.name())
    } else {
        format!(
            "update this package, or build that version of {}",
            atom.name()
        )
    };
    (format!("{subject} only {}", listed(versions)), advice)
}

fn by_slot<'a>(atom: &Atom<'_>, builds: impl Iterator<Item = &'a Offer>) -> (String, String) {
    let slots: BTreeSet<_> = builds.map(|offer| &offer.slot).collect();
    // Portage wrote the sub-slot into the atom at build time, and a rebuild writes today's.
    let advice = if atom.is_bound_to_sub_slot() {
        "rebuild it".to_owned()
    } else {
        format!("build that slot of {}", atom.name())
    };
    (format!("there is only {}", listed(slots)), advice)
}

/// The last few of the items, which for versions are the newest.
fn listed(items: BTreeSet<impl Display>) -> String {
    let left_out = items.len().saturating_sub(MAX_LISTED);
    let shown = items.iter().skip(left_out).map(ToString::to_string);
    let shown = shown.collect::<Vec<_>>().join(", ");
    match left_out {
        0 => shown,
        _ => format!("{shown} and {left_out} more"),
    }
}
