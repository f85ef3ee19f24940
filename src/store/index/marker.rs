//! Markers. A package and its stanza cannot be replaced as one step, so an empty file stands
//! beside the package for as long as the two may disagree.

use std::path::{Path, PathBuf};

use super::file::{check_writable, nearby};
use crate::error::{Errno, Result};
use crate::store::disk::access::Caller;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::Marker;

/// Puts a marker beside `package`, which is in `dir`. Returns false if it was there already.
pub fn create(dir: &Dir, package: &Path, marker: &Marker) -> Result<bool> {
    match dir.create(&marker.name_beside(package.file_name().unwrap_or_default())) {
        Ok(_) => Ok(true),
        Err(Errno::EXIST) => Ok(false),
        Err(errno) => Err(errno.into()),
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
