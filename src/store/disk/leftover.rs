//! The names of the files that a save keeps beside `NAME` while it works, and that a crash
//! leaves behind. Later releases must go on recognising them.

use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::format::is_file_name;

const LOCK: &str = ".portage_lockfile";
const STAGED: &str = ".xpakfs-new-";
const TAG_LEN: usize = 16;
/// The digit is the version of the convention.
const MARKER: &str = ".xpakfs1-";
const MD5_LEN: usize = 32;

/// The longest NAME that leaves room for all of these.
pub const MAX_NAME: usize = 255 - 1 - MARKER.len() - MD5_LEN;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `.NAME.portage_lockfile`: Portage's lock on the file.
    Lock,
    /// `.NAME.xpakfs-new-TAG`: its next version, made under the lock. The tag is random, so that
    /// where locks fail, no writer can put another's half-written file in place.
    Staged(String),
    /// `.NAME.xpakfs1-MD5`: an empty file, which says that we saved a package with this digest
    /// and that its stanza may not show it yet. It is made and removed under the index's lock.
    /// All of it is in the name, so the save's sync of the directory makes it durable.
    Marker(String),
}

impl Kind {
    pub fn new_staged() -> Self {
        Self::Staged(format!("{:0TAG_LEN$x}", RandomState::new().hash_one(())))
    }

    pub fn name_beside(&self, name: &OsStr) -> OsString {
        let (suffix, tag) = match self {
            Self::Lock => (LOCK, ""),
            Self::Staged(tag) => (STAGED, tag.as_str()),
            Self::Marker(md5) => (MARKER, md5.as_str()),
        };
        [".".as_ref(), name, suffix.as_ref(), tag.as_ref()]
            .into_iter()
            .collect()
    }
}

#[derive(Clone, Debug)]
pub struct Leftover {
    /// The package or index file that it stands beside.
    pub target: PathBuf,
    pub kind: Kind,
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
            (target, Kind::Lock)
        } else if let Some((target, tag)) = split(STAGED, TAG_LEN) {
            (target, Kind::Staged(tag))
        } else {
            let (target, md5) = split(MARKER, MD5_LEN)?;
            (target, Kind::Marker(md5))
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
