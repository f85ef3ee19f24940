//! Faults in a package's structure that make Portage refuse it, though we can read and save it.

use std::fmt::{self, Display};

use crate::text::Printable;

/// Where a package has a fault several times, the flaw names only the first.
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
    /// The Manifest has a line of only white space.
    BlankLine,
    /// The Manifest has the start or the end of a signed message, but not both.
    TornSignature,
    /// This member has no signature, though another has one.
    Unsigned(String),
    /// A gpkg's members are in `./`.
    NoTopFolder,
    /// A gpkg's first header is neither plain ustar nor plain GNU.
    UnknownTar,
    /// An xpak's payload starts with bytes that Portage does not know.
    UnknownCompression,
    UnusableName(Box<[u8]>),
    NoPayload,
    /// Entropy's database follows an xpak of this length.
    Trailer(u64),
}

impl Flaw {
    /// Whether Portage cannot even read the entries, and so leaves the package out of its index.
    pub fn hides_entries(&self) -> bool {
        match self {
            Self::Unsigned(name) => name == "Manifest",
            Self::Duplicate(_)
            | Self::UnusableName(_)
            | Self::NoPayload
            | Self::UnknownCompression => false,
            _ => true,
        }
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
            Self::BlankLine => write!(f, "has a line of only white space in its Manifest"),
            Self::TornSignature => write!(f, "has only a part of a signature in its Manifest"),
            Self::Unsigned(name) => write!(f, "is unsigned in part ({name})"),
            Self::NoTopFolder => {
                write!(f, "has its members in ./ and not in a folder of their own")
            }
            Self::UnknownTar => write!(f, "is a kind of tar that Portage cannot read"),
            Self::UnknownCompression => {
                write!(f, "has a payload whose first bytes Portage does not know")
            }
            Self::NoPayload => write!(f, "has no image"),
            Self::Trailer(_) => write!(
                f,
                "ends in Entropy's database, which Portage cannot read past"
            ),
        }
    }
}
