//! What a category, a package, a slot and a USE flag may be called (PMS 3.1).

use super::version::split_version;
use crate::format::draft::Draft;

/// What Portage knows a package by.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub category: String,
    /// The name, without the version.
    pub pn: String,
    pub pf: String,
}

impl Identity {
    /// `None` unless CATEGORY and PF are valid, and so are safe as parts of a path.
    pub fn of(draft: &Draft) -> Option<Self> {
        let category = draft.text("CATEGORY");
        let pf = draft.text("PF");
        let pn = package_of(&pf)?.to_owned();
        is_category(&category).then_some(Self { category, pn, pf })
    }

    /// `CATEGORY/PF`.
    pub fn cpv(&self) -> String {
        format!("{}/{}", self.category, self.pf)
    }
}

pub fn is_category(name: &str) -> bool {
    is_made_of(name, b"+.-")
}

/// A name may not end in what looks like a version, or `foo-1-2` could be read in two ways.
pub fn is_package(name: &str) -> bool {
    is_made_of(name, b"+-") && split_version(name).is_none()
}

pub fn is_slot(name: &str) -> bool {
    is_made_of(name, b"+.-")
}

pub fn is_repository(name: &str) -> bool {
    is_made_of(name, b"-")
}

pub fn is_flag(name: &str) -> bool {
    is_made_of(name, b"+@-") && !name.starts_with('_')
}

/// The package's name in a valid `PF`.
pub fn package_of(pf: &str) -> Option<&str> {
    Some(split_version(pf)?.0).filter(|name| is_package(name))
}

/// Whether `name` has only letters, digits, underscores and `punctuation`, and does not start
/// with `punctuation`.
fn is_made_of(name: &str, punctuation: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut bytes = name.as_bytes().iter();
    bytes.next().is_some_and(is_plain)
        && bytes.all(|byte| is_plain(byte) || punctuation.contains(byte))
}
