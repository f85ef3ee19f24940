//! Before 3.0.83, Portage finds a stanza by file name, size and mtime, without the directory. When
//! it reindexes, it drops one of two packages that agree in all three.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::store::place;
use crate::store::source::Binhost;

/// The pairs of packages of one index that such a Portage cannot tell apart.
pub fn find(binhost: &Binhost<'_>) -> Vec<[PathBuf; 2]> {
    let (mut first_with, mut pairs) = (HashMap::<_, &Path>::new(), Vec::new());
    for (package, stamp) in binhost.packages() {
        let Some(pkgdir) = binhost.pkgdir_of(package, place::pkgdir_by_name(package)) else {
            continue;
        };
        let traits = (package.file_name(), stamp.size, stamp.mtime_seconds());
        let first = *first_with.entry((pkgdir, traits)).or_insert(package);
        if first != package {
            pairs.push([first.to_owned(), package.clone()]);
        }
    }
    pairs
}
