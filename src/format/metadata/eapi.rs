//! The EAPIs that Portage installs, and which of them introduced each piece of syntax.

use std::fmt::{self, Display};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Eapi(u8);

impl Eapi {
    pub const FIRST: Self = Self(0);
    pub const SLOT_DEPENDENCIES: Self = Self(1);
    pub const IUSE_DEFAULTS: Self = Self(1);
    pub const USE_DEPENDENCIES: Self = Self(2);
    pub const STRONG_BLOCKERS: Self = Self(2);
    pub const USE_DEFAULTS: Self = Self(4);
    pub const SUB_SLOTS: Self = Self(5);
    pub const SLOT_OPERATORS: Self = Self(5);
    pub const IUSE_EFFECTIVE: Self = Self(5);
    const EMPTY_GROUPS_FAIL: Self = Self(7);
    pub const LATEST: Self = Self(9);

    /// `None` for an EAPI that Portage masks as unknown or deprecated.
    pub fn parse(text: &str) -> Option<Self> {
        match text.as_bytes() {
            b"" => Some(Self::FIRST),
            b"9-pre1" => Some(Self(9)),
            &[digit @ b'0'..=b'9'] => Some(Self(digit - b'0')),
            _ => None,
        }
    }

    /// Whether an any-of group counts as met if conditionals leave it no member.
    pub fn accepts_empty_groups(self) -> bool {
        self < Self::EMPTY_GROUPS_FAIL
    }

    /// Refuses `syntax` if this EAPI is older than `since`.
    pub fn allows(self, syntax: &str, since: Self) -> Result<(), String> {
        if self < since {
            return Err(format!("has {syntax}, not allowed before {since}"));
        }
        Ok(())
    }
}

impl Display for Eapi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "EAPI {}", self.0)
    }
}
