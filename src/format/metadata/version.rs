//! Versions and their order (PMS 3.2 and 3.3).
//!
//! Numbers are compared as text, so they may have any length.

use std::cmp::Ordering;
use std::fmt::{self, Display};

use crate::format::name::package_name;

/// A valid version, with its revision. Two spellings may be equal, such as `1.0` and `1.00-r0`.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a>(&'a str);

/// A whole number without its leading zeros. Of two numbers, the longer is the greater.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Number<'a> {
    len: usize,
    digits: &'a str,
}

/// A number after a dot. With a leading zero it is a decimal fraction, so `1.02` is before `1.1`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Component<'a> {
    Fraction(&'a str),
    Whole(Number<'a>),
}

/// The suffixes in their order. The empty one stands for the end of a version's suffixes.
const SUFFIXES: [&str; 6] = ["alpha", "beta", "pre", "rc", "", "p"];

/// The name and the version of a `PF` or a `CATEGORY/PF`. Only the version is validated.
pub fn split_version(text: &str) -> Option<(&str, Version<'_>)> {
    let (name, rest) = text.split_at_checked(package_name(text.as_bytes())?.len())?;
    Some((name, Version(rest.strip_prefix('-')?)))
}

impl<'a> Version<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let is_valid = split_version(&format!("p-{text}")).is_some_and(|(name, _)| name == "p");
        is_valid.then_some(Self(text))
    }

    /// Whether the two are spelled alike up to their revisions, which is what `~` asks.
    pub(super) fn is_revision_of(self, other: Self) -> bool {
        self.split_revision().0 == other.split_revision().0
    }

    /// Whether the text starts with whole parts of `prefix`, which is what `=...*` asks. So
    /// `1.2` and `1a` start with `1`, and `10` does not.
    pub(super) fn starts_with(self, prefix: Self) -> bool {
        let [text, prefix] = [self, prefix].map(Self::without_leading_zeros);
        let is_digit = |c: char| c.is_ascii_digit();
        text.strip_prefix(prefix).is_some_and(|rest| {
            rest.is_empty()
                || rest.starts_with(['.', '_', '-'])
                || rest.starts_with(is_digit) != prefix.ends_with(is_digit)
        })
    }

    fn without_leading_zeros(self) -> &'a str {
        let pairs = self.0.as_bytes().windows(2);
        let zeros = pairs.take_while(|pair| matches!(pair, [b'0', b'0'..=b'9']));
        &self.0[zeros.count()..]
    }

    fn split_revision(self) -> (&'a str, &'a str) {
        self.0.split_once("-r").unwrap_or((self.0, ""))
    }

    /// The first number, the further numbers, the letter, the suffixes and the revision.
    fn parts(
        self,
    ) -> (
        Number<'a>,
        impl Iterator<Item = Component<'a>>,
        &'a str,
        impl Iterator<Item = (Option<usize>, Number<'a>)>,
        Number<'a>,
    ) {
        let (rest, revision) = self.split_revision();
        let mut parts = rest.split('_');
        let dotted = parts.next().unwrap_or_default();
        let (numbers, letter) = dotted.split_at(dotted.trim_end_matches(char::is_alphabetic).len());
        let mut numbers = numbers.split('.');
        let first = Number::new(numbers.next().unwrap_or_default());
        let suffixes = parts.chain([""]).map(|suffix| {
            let (word, digits) = suffix.split_at(suffix.trim_end_matches(char::is_numeric).len());
            let rank = SUFFIXES.iter().position(|&known| known == word);
            (rank, Number::new(digits))
        });
        let further = numbers.map(Component::new);
        (first, further, letter, suffixes, Number::new(revision))
    }
}

impl<'a> Number<'a> {
    fn new(digits: &'a str) -> Self {
        let digits = digits.trim_start_matches('0');
        Self {
            len: digits.len(),
            digits,
        }
    }
}

impl<'a> Component<'a> {
    fn new(digits: &'a str) -> Self {
        if digits.starts_with('0') {
            Self::Fraction(digits.trim_end_matches('0'))
        } else {
            Self::Whole(Number::new(digits))
        }
    }
}

impl Ord for Version<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let (first, further, letter, suffixes, revision) = self.parts();
        let (other_first, other_further, other_letter, other_suffixes, other_revision) =
            other.parts();
        first
            .cmp(&other_first)
            .then_with(|| further.cmp(other_further))
            .then_with(|| letter.cmp(other_letter))
            .then_with(|| suffixes.cmp(other_suffixes))
            .then_with(|| revision.cmp(&other_revision))
    }
}

impl PartialOrd for Version<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Version<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Version<'_> {}

impl Display for Version<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_in_portages_order() {
        let rising = "0.9 1_alpha 1_alpha2 1_beta 1_pre 1_rc1_pre 1_rc1 1_rc1_p 1 1-r2 1-r10 1_p \
            1_p1 1a 1z 1.0 1.0.0 1.001 1.01 1.09 1.1 1.2 1.10 2 10 99999999999999999999999";
        let versions: Vec<_> = rising.split(' ').map(Version).collect();
        for (at, earlier) in versions.iter().enumerate() {
            for later in &versions[at + 1..] {
                assert_eq!(earlier.cmp(later), Ordering::Less, "{earlier} {later}");
                assert_eq!(later.cmp(earlier), Ordering::Greater, "{earlier} {later}");
            }
        }
        assert_eq!(Version("01.010_p-r00"), Version("1.01_p0"));
    }

    #[test]
    fn a_name_ends_where_its_version_starts() {
        let split = |text| split_version(text).map(|(name, version)| (name, version.0));
        assert_eq!(split("a/b-2x-1.0-r3"), Some(("a/b-2x", "1.0-r3")));
        assert_eq!(split("font-100dpi"), None);
    }
}
