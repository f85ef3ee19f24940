//! The names of the files that a save keeps beside `NAME` while it works, and that a crash
//! leaves there. Later releases must go on recognising them.

use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::format::is_file_name;

const LOCK: &str = ".portage_lockfile";
const STAGED: &str = ".xpakfs-new-";
const TAG_LEN: usize = 16;
/// In each marker's name, the digit is the version of the convention.
const SAVED: &str = ".xpakfs1-";
const MD5_LEN: usize = 32;
const LISTING: &str = ".xpakfs2-";

/// The longest NAME that leaves room in a file name for each of these suffixes.
pub const MAX_NAME: usize = 255 - 1 - SAVED.len() - MD5_LEN;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeftoverKind {
    /// `.NAME.portage_lockfile`: Portage's lock on the file.
    Lock,
    /// `.NAME.xpakfs-new-TAG`: its next version, made under the lock. The tag is random, so that
    /// where locks fail, no writer can put another's half-written file in place.
    Staged(String),
    Marker(Marker),
}

/// An empty file, which says that a package's stanza may be behind. It is made and removed under
/// the index's lock. All of it is in the name, so a sync of the directory makes it durable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Marker {
    /// `.NAME.xpakfs1-MD5`: xpakfs saved the package with this digest.
    Saved(String),
    /// `.NAME.xpakfs2-N`: xpakfs is adding or deleting the package. The index that is N
    /// directories up is to list the package if the file exists, and else not.
    Listing(usize),
}

impl Marker {
    pub fn name_beside(&self, name: &OsStr) -> OsString {
        match self {
            Self::Saved(md5) => hidden(name, SAVED, md5),
            Self::Listing(level) => hidden(name, LISTING, &level.to_string()),
        }
    }
}

impl LeftoverKind {
    pub fn new_staged() -> Self {
        Self::Staged(format!("{:0TAG_LEN$x}", RandomState::new().hash_one(())))
    }

    pub fn name_beside(&self, name: &OsStr) -> OsString {
        match self {
            Self::Lock => hidden(name, LOCK, ""),
            Self::Staged(tag) => hidden(name, STAGED, tag),
            Self::Marker(marker) => marker.name_beside(name),
        }
    }
}

fn hidden(name: &OsStr, suffix: &str, tag: &str) -> OsString {
    [".".as_ref(), name, suffix.as_ref(), tag.as_ref()]
        .into_iter()
        .collect()
}

#[derive(Clone, Debug)]
pub struct Leftover {
    /// The package or index file that the leftover stands beside.
    pub target: PathBuf,
    pub kind: LeftoverKind,
}

impl Leftover {
    pub fn recognise(dir: &Path, name: &[u8]) -> Option<Self> {
        let name = name.strip_prefix(b".")?;
        let split = |suffix: &str, tag_len| {
            let (rest, tag) = name.split_at_checked(name.len().checked_sub(tag_len)?)?;
            let target = rest.strip_suffix(suffix.as_bytes())?;
            Some((target, str::from_utf8(tag).ok()?.to_owned()))
        };
        let (target, kind) = if let Some(target) = name.strip_suffix(LOCK.as_bytes()) {
            (target, LeftoverKind::Lock)
        } else if let Some((target, tag)) = split(STAGED, TAG_LEN) {
            (target, LeftoverKind::Staged(tag))
        } else if let Some((target, level)) = split(LISTING, 1) {
            (
                target,
                LeftoverKind::Marker(Marker::Listing(level.parse().ok()?)),
            )
        } else {
            let (target, md5) = split(SAVED, MD5_LEN)?;
            (target, LeftoverKind::Marker(Marker::Saved(md5)))
        };
        is_file_name(target).then(|| Self {
            target: dir.join(OsStr::from_bytes(target)),
            kind,
        })
    }

    pub fn path(&self) -> PathBuf {
        let name = self.target.file_name().unwrap_or_default();
        self.target.with_file_name(self.kind.name_beside(name))
    }
}
