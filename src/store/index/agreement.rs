//! Whether a package is still the file that its stanza describes.

use crate::format::index::Block;
use crate::store::digest::Digests;
use crate::store::disk::file::Stamp;

/// What a stanza's digests say of a package.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Agreement {
    Sound,
    /// The stanza has another size, so it describes another file.
    Unknown,
    /// Only the size matches.
    Doubtful,
    /// The size and the mtime match, and the digests do not.
    Corrupt,
}

impl Agreement {
    pub fn of(stanza: &Block, file: &Stamp, digests: &Digests) -> Self {
        let states = |key, value: String| stanza.get(key) == Some(value.as_bytes());
        let denies = |key, digest: &str| {
            let listed = stanza.get(key);
            listed.is_some_and(|listed| !listed.eq_ignore_ascii_case(digest.as_bytes()))
        };
        if !states("SIZE", file.size.to_string()) {
            Self::Unknown
        } else if !denies("MD5", &digests.md5) && !denies("SHA1", &digests.sha1) {
            Self::Sound
        } else if states("MTIME", file.mtime_seconds().to_string()) {
            Self::Corrupt
        } else {
            Self::Doubtful
        }
    }
}
