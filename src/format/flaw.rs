//! Faults in a package's structure that make Portage refuse it, though we can read and save it.

use std::fmt::{self, Display};

use crate::text::Printable;

/// Each names the first case of its kind.
#[derive(Clone, Debug)]
pub enum Flaw {
    /// A gpkg has two entries of this name.
    Duplicate(Box<[u8]>),
    /// A gpkg's metadata has a member for this directory.
    Directory(Box<[u8]>),
    /// A gpkg's metadata has this link, or this file outside `metadata/`.
    Stray(Box<[u8]>),
    /// The Manifest lacks one of the two digests of this member.
    OneDigest(String),
    UnusableName(Box<[u8]>),
    NoPayload,
    /// Entropy's database follows an xpak of this length.
    Trailer(u64),
}

impl Flaw {
    /// Whether Portage cannot even read the entries, and so leaves the package out of its index.
    pub fn hides_entries(&self) -> bool {
        !matches!(
            self,
            Self::Duplicate(_) | Self::UnusableName(_) | Self::NoPayload
        )
    }
}

impl Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn shown(name: &[u8]) -> Printable<'_> {
            Printable(&name[..name.len().min(300)])
        }
        match self {
            Self::Duplicate(name) => write!(f, "has the entry {} twice", shown(name)),
            Self::Directory(path) => write!(f, "has a member for the directory {}", shown(path)),
            Self::Stray(path) => write!(
                f,
                "has {} in its metadata, which is not an entry",
                shown(path)
            ),
            Self::OneDigest(name) => write!(f, "has only one digest for {name} in its Manifest"),
            Self::UnusableName(name) => write!(
                f,
                "has the entry \"{}\", which cannot be a file",
                shown(name)
            ),
            Self::NoPayload => write!(f, "has no image"),
            Self::Trailer(_) => write!(
                f,
                "ends in Entropy's database, which Portage cannot read past"
            ),
        }
    }
}
