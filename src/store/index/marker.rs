//! Markers. A package and its stanza cannot be replaced as one step, so an empty file named after
//! the package's digest stands beside it for as long as the two may disagree.

use std::ffi::OsStr;
use std::path::Path;

use crate::error::{Errno, Result};
use crate::store::disk::dir::Dir;
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::{Kind, Leftover};

pub fn create(dir: &Dir, name: &OsStr, md5: &str) -> Result<()> {
    match dir.create(&Kind::Marker(md5.to_owned()).name_beside(name)) {
        Ok(_) | Err(Errno::EXIST) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

pub fn exists(package: &Path, md5: &str) -> bool {
    let marker = Leftover {
        target: package.to_owned(),
        kind: Kind::Marker(md5.to_owned()),
    };
    Stamp::of(&marker.path()).is_ok()
}

/// A marker that stays costs the next mount one needless index write, and no more.
pub fn remove(package: &Path, md5s: &[String]) {
    if let Ok((dir, name)) = Dir::holding(package) {
        for md5 in md5s {
            dir.remove(&Kind::Marker(md5.clone()).name_beside(name))
                .ok();
        }
    }
}
