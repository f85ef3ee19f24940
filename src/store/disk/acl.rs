//! A file's mode bits and POSIX access control list, judged as acl(5) describes.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::fs;

use super::file::Stamp;
use crate::error::{Errno, Result};

pub const ATTRIBUTE: &str = "system.posix_acl_access";
/// The list that a directory passes on to new files.
pub const DEFAULT_ATTRIBUTE: &str = "system.posix_acl_default";

const OWNER: u8 = 0x01;
const USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Pairs of an id and its rights. Plain mode bits are a list with no named users, groups or mask.
pub struct Acl {
    owner: (u32, u32),
    users: Vec<(u32, u32)>,
    groups: Vec<(u32, u32)>,
    mask: u32,
    other: u32,
}

impl Acl {
    pub fn of(file: &OwnedFd) -> Result<Self> {
        let Stamp { mode, uid, gid, .. } = Stamp::of_open(file)?;
        let mut acl = Self {
            owner: (uid, mode >> 6),
            users: Vec::new(),
            groups: vec![(gid, mode >> 3)],
            mask: 7,
            other: mode,
        };
        let mut stored = Vec::with_capacity(64 << 10);
        // An O_PATH descriptor gives its attributes only by way of /proc.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        match fs::getxattr(path, ATTRIBUTE, spare_capacity(&mut stored)) {
            Ok(_) | Err(Errno::NODATA | Errno::NOTSUP) => {}
            Err(errno) => return Err(errno.into()),
        }
        for (tag, id, rights) in rules(&stored) {
            match tag {
                USER => acl.users.push((id, rights)),
                OWNING_GROUP => acl.groups[0] = (gid, rights),
                GROUP => acl.groups.push((id, rights)),
                MASK => acl.mask = rights,
                _ => {}
            }
        }
        Ok(acl)
    }

    /// The first class that the user is in decides: owner, named user, group, or other.
    pub fn permits(&self, uid: u32, is_in: impl Fn(u32) -> bool, wanted: u32) -> bool {
        let grants = |rights: u32| rights & wanted == wanted;
        if self.owner.0 == uid {
            return grants(self.owner.1);
        }
        if let Some((_, rights)) = self.users.iter().find(|&&(user, _)| user == uid) {
            return grants(rights & self.mask);
        }
        let mut groups = self.groups.iter().filter(|(gid, _)| is_in(*gid)).peekable();
        if groups.peek().is_none() {
            grants(self.other)
        } else {
            groups.any(|(_, rights)| grants(rights & self.mask))
        }
    }
}

/// The mode bits that setting the list `stored` gives a file.
pub fn mode_of(stored: &[u8]) -> u32 {
    let rights =
        |wanted| rules(stored).find_map(|(tag, _, rights)| (tag == wanted).then_some(rights & 7));
    let classes = [
        rights(OWNER),
        rights(MASK).or(rights(OWNING_GROUP)),
        rights(OTHER),
    ];
    classes
        .into_iter()
        .fold(0, |mode, class| mode << 3 | class.unwrap_or(0))
}

/// The tag, id and rights of each rule. The attribute holds a 32-bit version, and then for each
/// rule a 16-bit tag, 16-bit rights and a 32-bit id.
fn rules(stored: &[u8]) -> impl Iterator<Item = (u8, u32, u32)> {
    let (rules, _) = stored.get(4..).unwrap_or_default().as_chunks::<8>();
    rules
        .iter()
        .map(|&[tag, _, rights, _, id @ ..]| (tag, u32::from_le_bytes(id), rights.into()))
}
