//! An installed package: a directory `CATEGORY/PF` of `/var/db/pkg`.
//!
//! It has a file for each entry. Since Portage 3.0.82 it also has `metadata`, with a line
//! `NAME=value` for each, and the single files may have been deleted.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::offer::Offer;
use crate::error::{At, Result};
use crate::format::metadata::{is_category, package_of};

/// Far above any real file of those that are read here.
const MAX_FILE: u64 = 16 << 20;

/// `None` if `dir` is not an installed package.
pub fn offer(dir: &Path) -> Result<Option<Offer>> {
    let mut names = dir
        .iter()
        .rev()
        .map(|name| name.to_str().unwrap_or_default());
    let [pf, category] = [names.next(), names.next()].map(Option::unwrap_or_default);
    // This also leaves out the `-MERGING-PF` of an install that is under way.
    if !is_category(category) || package_of(pf).is_none() || !dir.is_dir() {
        return Ok(None);
    }
    let metadata = read(&dir.join("metadata"))?.unwrap_or_default();
    let line = |name: &str| {
        let mut lines = metadata.lines().rev();
        lines.find_map(|line| line.strip_prefix(name)?.strip_prefix('='))
    };
    // Portage trusts `metadata` only while the directory has the mtime that is noted in it.
    let stat = dir.metadata().at(dir)?;
    let mtime = format!("{}{:09}", stat.mtime(), stat.mtime_nsec());
    let is_current = line("#format") == Some("1") && line("#dir_mtime") == Some(&mtime);

    let mut values = Offer::ENTRIES.map(|name| line(name).map(str::to_owned));
    if !is_current {
        for (name, value) in Offer::ENTRIES.iter().zip(&mut values) {
            *value = read(&dir.join(name))?.or(value.take());
        }
    }
    if values.iter().all(Option::is_none) {
        return Ok(None);
    }
    let values = values.map(Option::unwrap_or_default);
    Ok(Offer::new(&format!("{category}/{pf}"), values))
}

/// `None` if there is no such file.
fn read(path: &Path) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
        Ok(_) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).at(path),
    }
}
