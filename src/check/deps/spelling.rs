//! Which package a name that no package has was meant to be: one that differs by a slip of the
//! keyboard, or that has moved to another category.
//!
//! Two names that are one slip apart become equal when each loses at most one character. Names
//! are found by those shortened forms, so no search compares a name with all the others.

use twox_hash::XxHash3_64;

/// A name is part of a file name, so no package has a longer one.
const MAX_NAME: usize = 255;

/// The categories whose packages are named after other packages, and cannot stand in for them.
const NAMESAKES: [&str; 3] = ["acct-", "app-alternatives/", "virtual/"];

/// The hash of each form of each name, with the name's position. Sorted.
pub struct Spellings(Vec<(u32, u32)>);

impl Spellings {
    /// Equal names must be neighbours.
    pub fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let mut all = Vec::new();
        let mut previous = "";
        for (at, name) in (0..).zip(names) {
            if name != previous {
                all.extend(forms(name).map(|form| (form, at)));
            }
            previous = name;
        }
        all.sort_unstable();
        Self(all)
    }

    /// The positions of the names that share a form with `name`. These are only candidates:
    /// [`likeness`] tells which of them are alike.
    pub fn near(&self, name: &str) -> impl Iterator<Item = usize> {
        forms(name).flat_map(|form| {
            let from = &self.0[self.0.partition_point(|&(other, _)| other < form)..];
            let equal = from.iter().take_while(move |&&(other, _)| other == form);
            equal.map(|&(_, at)| at as usize)
        })
    }
}

/// The likelier mistake comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    Slip,
    OtherCategory,
}

/// How one `CATEGORY/NAME` could be a mistake for another.
pub fn likeness(wanted: &str, offered: &str) -> Option<Likeness> {
    let is_namesake = |name: &str| NAMESAKES.iter().any(|start| name.starts_with(start));
    // Another first letter makes a sibling, as `lbzip2` is of `bzip2`.
    let initial = |name| {
        pn(name)
            .bytes()
            .next()
            .map(|byte| byte.to_ascii_lowercase())
    };
    if initial(wanted) == initial(offered) && is_slip(wanted, offered) {
        return Some(Likeness::Slip);
    }
    (pn(wanted) == pn(offered) && !is_namesake(wanted) && !is_namesake(offered))
        .then_some(Likeness::OtherCategory)
}

/// Whether one character was added, dropped or replaced, or two were swapped. A digit is never a
/// slip, because `libpcre` and `libpcre2` are both meant.
fn is_slip(a: &str, b: &str) -> bool {
    let mut a = a.as_bytes();
    let mut b = b.as_bytes();
    while !a.is_empty() && a.first() == b.first() {
        (a, b) = (&a[1..], &b[1..]);
    }
    while !a.is_empty() && a.last() == b.last() {
        (a, b) = (&a[..a.len() - 1], &b[..b.len() - 1]);
    }
    let is_small = match (a, b) {
        ([first, second], _) => b == [*second, *first],
        _ => a.len().max(b.len()) == 1,
    };
    is_small && !a.iter().chain(b).any(u8::is_ascii_digit)
}

/// The hashes of the name without its category, whole and with each character left out in turn.
fn forms(name: &str) -> impl Iterator<Item = u32> {
    let pn = pn(name).as_bytes();
    let pn = &pn[..pn.len().min(MAX_NAME)];
    let hash = |bytes: &[u8]| XxHash3_64::oneshot(bytes) as u32;
    let gaps = (0..pn.len()).filter(|&at| !pn[at].is_ascii_digit());
    let shortened = gaps.map(move |at| hash(&[&pn[..at], &pn[at + 1..]].concat()));
    shortened.chain([hash(pn)])
}

fn pn(name: &str) -> &str {
    name.split_once('/').map_or(name, |(_, pn)| pn)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_and_moves_are_found_and_siblings_are_not() {
        let names = ["acct-user/git", "dev-libs/libpcre2", "dev-libs/new"];
        let spellings = Spellings::new(names.into_iter());
        let meant = |wanted: String| {
            let mut near = spellings.near(&wanted).map(|at| names[at]);
            near.find(|name| likeness(&wanted, name).is_some())
        };
        for wanted in ["nwe", "ne", "neww", "now", "New"].map(|pn| format!("dev-libs/{pn}")) {
            assert_eq!(meant(wanted), Some("dev-libs/new"));
        }
        for wanted in ["dev-lib/new", "sys-apps/new"] {
            assert_eq!(meant(wanted.to_owned()), Some("dev-libs/new"));
        }
        for wanted in [
            "dev-libs/nxy",
            "dev-libs/anew",
            "a/now",
            "dev-libs/libpcre",
            "dev-vcs/git",
            "app-alternatives/new",
        ] {
            assert_eq!(meant(wanted.to_owned()), None, "{wanted}");
        }
    }
}
