//! The faults of a whole package's entries, and those that an edit brings in. One sentence each.

use std::cell::LazyCell;

use super::flags::Profile;
use super::names;
use super::problem::blame;
use super::rules::{RULES, judge};
use crate::format::draft::Draft;
use crate::format::environment;

/// The entries that decide what is valid in other entries.
const CONTEXT: [&str; 4] = ["EAPI", "IUSE", "IUSE_EFFECTIVE", "USE"];

/// The faults of every entry but the saved environment, which takes long to unpack.
pub fn faults(draft: &Draft, file_name: &[u8], profile: Option<&Profile>) -> Vec<String> {
    let own = LazyCell::new(|| Profile::of_package(draft));
    judge(
        draft,
        file_name,
        &|| profile.unwrap_or_else(|| &own),
        &RULES,
    )
}

/// The faults that the edits to `draft` bring into the package at `path`. This runs in every save,
/// so it looks only at the entries that the edits affect.
pub fn new_faults(draft: &Draft, path: &[u8]) -> Vec<String> {
    let mut parts = path.rsplit(|&byte| byte == b'/');
    let mut faults = of_entries(draft, parts.next().unwrap_or_default());
    faults.extend(of_category(draft, parts.take(2)));
    faults.extend(of_environment(draft));
    faults
}

fn of_entries(draft: &Draft, file_name: &[u8]) -> Vec<String> {
    let is_edited = |name: &str| draft.get(name.as_bytes()) != draft.original(name.as_bytes());
    let mut affected = RULES.to_vec();
    if !CONTEXT.into_iter().any(is_edited) {
        affected.retain(|(name, _)| is_edited(name));
    }
    if affected.is_empty() {
        return Vec::new();
    }
    let names = affected.iter().map(|&(name, _)| name).chain(CONTEXT);
    let old: Draft = names
        .filter_map(|name| Some((name.into(), draft.original(name.as_bytes())?.into())))
        .collect();
    // A flag that leaves IUSE stays in IUSE_EFFECTIVE, and would then pass for the profile's.
    let profile = LazyCell::new(|| Profile::of_package(&old));
    let mut faults = judge(draft, file_name, &|| &profile, &affected);
    if !faults.is_empty() {
        let known = judge(&old, file_name, &|| &profile, &affected);
        faults.retain(|fault| !known.contains(fault));
    }
    faults
}

/// A new CATEGORY is a fault only if the package lies in the directory of the old one. Elsewhere
/// its path says nothing of its category.
fn of_category<'a>(draft: &Draft, mut dirs: impl Iterator<Item = &'a [u8]>) -> Option<String> {
    let old = draft.original(b"CATEGORY")?.trim_ascii();
    let new = draft.text("CATEGORY");
    (old != new.as_bytes() && names::is_category(&new) && dirs.any(|dir| dir == old))
        .then(|| format!("CATEGORY {}", blame(&new, "does not match the directory")))
}

fn of_environment(draft: &Draft) -> Option<String> {
    let old = draft.original(environment::STORED);
    let new = draft.get(environment::STORED);
    if old == new {
        return None;
    }
    environment::fault(new).filter(|fault| environment::fault(old).as_ref() != Some(fault))
}
