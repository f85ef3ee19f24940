//! What tar and cpio archives have in common.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::layout::Layout;

pub struct Member {
    /// As stored, and so possibly absolute or with `..` in it.
    pub path: Vec<u8>,
    pub properties: Properties,
    pub content: Content,
    pub link: Option<HardLink>,
    pub xattrs: Xattrs,
}

/// The values of extended attributes by name, as stored. Linux may not accept them all.
pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Roughly the memory that one extended attribute takes.
pub fn xattr_weight(name: &[u8], value: &[u8]) -> usize {
    const OVERHEAD: usize = 128;
    name.len() + value.len() + OVERHEAD
}

/// How a member says that it is one of several names for a file.
pub enum HardLink {
    /// tar names an earlier member.
    To(Vec<u8>),
    /// cpio gives all of a file's names the same device and inode numbers, and stores the bytes
    /// with any one of the names.
    Inode([u32; 3]),
}

#[derive(Clone, Copy, Debug)]
pub struct Properties {
    /// The permission bits, without the file's type.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: SystemTime,
}

pub enum Content {
    Directory,
    File(Layout),
    Symlink(Vec<u8>),
    Special(Special),
}

/// A device has a major and a minor number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    Fifo,
    Socket,
    CharacterDevice(u32, u32),
    BlockDevice(u32, u32),
}

impl Content {
    /// The length of a file or of a symlink's target.
    pub fn len(&self) -> u64 {
        match self {
            Self::File(layout) => layout.len(),
            Self::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }

    /// The heap memory that the content takes.
    pub fn weight(&self) -> usize {
        match self {
            Self::File(layout) => layout.weight(),
            _ => self.len() as usize,
        }
    }
}

pub fn time(seconds: i64) -> SystemTime {
    from_epoch(Duration::from_secs(seconds.unsigned_abs()), seconds < 0)
}

/// The time at `distance` from the epoch. The epoch itself stands in for a time that the system
/// cannot express.
pub fn from_epoch(distance: Duration, is_before: bool) -> SystemTime {
    let time = if is_before {
        SystemTime::UNIX_EPOCH.checked_sub(distance)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(distance)
    };
    time.unwrap_or(SystemTime::UNIX_EPOCH)
}

/// A name ends at its first NUL.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}
