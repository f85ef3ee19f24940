//! Markers. A package and its stanza cannot be replaced as one step, so an empty file stands
//! beside the package for as long as the two may disagree.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, linkat};

use super::file::{check_writable, nearby};
use crate::error::{Errno, Result};
use crate::store::disk::access::Caller;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::Marker;

/// Some filesystems go through all the names of an inode whenever they sync one of them.
const MAX_LINKS: u32 = 32;

/// Makes markers. A link costs much less than a new inode, so in a run of saves each marker is
/// another name of the one before it.
#[derive(Default)]
pub struct Markers {
    last_created: Mutex<Option<Created>>,
}

struct Created {
    path: PathBuf,
    stamp: Stamp,
    links: u32,
}

impl Markers {
    /// Puts a marker beside `package`, which is in `dir`. Returns false if it was there already.
    pub fn create(&self, dir: &Dir, package: &Path, marker: &Marker) -> Result<bool> {
        let path = path(package, marker);
        let name = path.file_name().unwrap_or_default();
        let mut last = self.last_created.lock();
        if let Some(last) = last.as_mut().filter(|last| last.links < MAX_LINKS)
            && linkat(CWD, &last.path, dir, name, AtFlags::empty()).is_ok()
        {
            // Recovery trusts a marker's owner, and another user may have replaced our file.
            let is_ours =
                |new: Stamp| new.is_same_content(&last.stamp) && new.uid == last.stamp.uid;
            if dir.stamp(name).is_ok_and(is_ours) {
                last.links += 1;
                return Ok(true);
            }
            dir.remove(name)?;
        }
        match dir.create(name) {
            Ok(file) => {
                let (stamp, links) = (Stamp::of_open(file)?, 1);
                *last = Some(Created { path, stamp, links });
                Ok(true)
            }
            Err(Errno::EXIST) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

/// The marker for a package that is being added to the index in `index`, or dropped from it.
pub fn for_listing(index: &Path, package: &Path) -> Option<Marker> {
    let level = nearby(package).position(|dir| dir == index);
    level.map(Marker::Listing)
}

/// The marker of `for_listing`, if it is there.
pub fn pending_listing(index: &Path, package: &Path) -> Option<Marker> {
    for_listing(index, package).filter(|marker| exists(package, marker))
}

fn exists(package: &Path, marker: &Marker) -> bool {
    Stamp::of(&path(package, marker)).is_ok()
}

/// Whether xpakfs saved the package with this digest, and its stanza may not show that yet.
pub fn is_saved_as(package: &Path, md5: &str) -> bool {
    exists(package, &Marker::Saved(md5.to_owned()))
}

/// Whether the marker is there, and was made by someone who may write the index in `index`.
pub fn is_trusted(index: &Path, package: &Path, marker: &Marker) -> bool {
    Stamp::of(&path(package, marker)).is_ok_and(|file| check_maker(index, &file).is_ok())
}

/// Fails unless the owner of a marker's file may write the index in `index`. Otherwise anyone who
/// can make a file could have us rewrite the index for them.
pub fn check_maker(index: &Path, file: &Stamp) -> Result<()> {
    check_writable(index, Some(&Caller::new(file.uid, file.gid, None)))
}

/// A marker that stays costs the next mount one needless index write, and no more.
pub fn remove(package: &Path, markers: &[Marker]) {
    if let Ok((dir, name)) = Dir::holding(package) {
        for marker in markers {
            dir.remove(&marker.name_beside(name)).ok();
        }
    }
}

fn path(package: &Path, marker: &Marker) -> PathBuf {
    package.with_file_name(marker.name_beside(package.file_name().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn markers_share_inodes_up_to_a_limit_but_never_another_files() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = Dir::open(&scratch.path().canonicalize().unwrap()).unwrap();
        let (markers, marker) = (Markers::default(), Marker::Listing(0));
        let package = |number: u32| dir.path().join(number.to_string());
        let links_of_new = |number| {
            assert!(markers.create(&dir, &package(number), &marker).unwrap());
            fs::metadata(path(&package(number), &marker))
                .unwrap()
                .nlink()
        };
        assert!((1..=MAX_LINKS).all(|number| links_of_new(number) == u64::from(number)));
        assert_eq!(links_of_new(100), 1);

        fs::write(path(&package(100), &marker), "another's").unwrap();
        assert_eq!(links_of_new(101), 1);
        fs::remove_file(path(&package(101), &marker)).unwrap();
        assert_eq!(links_of_new(102), 1);
        assert!(!markers.create(&dir, &package(1), &marker).unwrap());
    }
}
