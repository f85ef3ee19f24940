//! The names of the files that a save keeps beside `NAME` while it works, and that a crash
//! leaves behind. Later releases must go on recognising them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::dir::Dir;
use crate::format::is_file_name;

const LOCK: &str = ".portage_lockfile";
const STAGED: &str = ".xpakfs-new";
/// The digit is the version of the convention.
const MARKER: &str = ".xpakfs1-";
const MD5_LEN: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `.NAME.portage_lockfile`: Portage's lock on the file.
    Lock,
    /// `.NAME.xpakfs-new`: its next version. Only the holder of the lock touches this.
    Staged,
    /// `.NAME.xpakfs1-MD5`: an empty file, which says that we saved a package with this digest
    /// and that its stanza may not show it yet. It is made and removed under the index's lock.
    /// All of it is in the name, so the save's sync of the directory makes it durable.
    Marker(String),
}

impl Kind {
    pub fn name_beside(&self, name: &OsStr) -> OsString {
        let (suffix, md5) = match self {
            Self::Lock => (LOCK, ""),
            Self::Staged => (STAGED, ""),
            Self::Marker(md5) => (MARKER, md5.as_str()),
        };
        [".".as_ref(), name, suffix.as_ref(), md5.as_ref()]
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
        let (target, kind) = if let Some(target) = name.strip_suffix(LOCK.as_bytes()) {
            (target, Kind::Lock)
        } else if let Some(target) = name.strip_suffix(STAGED.as_bytes()) {
            (target, Kind::Staged)
        } else {
            let (rest, md5) = name.split_last_chunk::<MD5_LEN>()?;
            let marker = Kind::Marker(str::from_utf8(md5).ok()?.to_owned());
            (rest.strip_suffix(MARKER.as_bytes())?, marker)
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

/// A marker that stays costs the next mount one needless index write, and no more.
pub fn remove_markers(package: &Path, md5s: &[String]) {
    if let Ok((dir, name)) = Dir::holding(package) {
        for md5 in md5s {
            dir.remove(&Kind::Marker(md5.clone()).name_beside(name))
                .ok();
        }
    }
}
