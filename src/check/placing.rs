//! The findings for packages that have the wrong name or path. They are made last and in order, so
//! that no two packages are sent to one path, where the second would overwrite the first.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::finding::Remedy;
use super::report::Report;
use crate::store::place::Place;
use crate::store::{Source, Stamp};

pub struct Misplaced<'a> {
    pub place: Place<'a>,
    pub problem: String,
    pub advice: Advice<'a>,
}

pub enum Advice<'a> {
    /// The package has no index, and stays in its directory.
    Rename,
    /// To its proper path in this PKGDIR.
    Move(&'a Path),
    /// Either `CATEGORY` is wrong, or the path in this PKGDIR is.
    EditOrMove(&'a Path),
}

pub fn add_findings(mut all: Vec<Misplaced<'_>>, source: &Source, report: &mut Report) {
    all.sort_by_key(|misplaced| misplaced.place.path());
    let mut claimed = HashSet::<PathBuf>::new();
    for misplaced in all {
        let place = &misplaced.place;
        let is_free = |path: &Path| !claimed.contains(path) && Stamp::of(path).is_err();
        let path = match misplaced.advice {
            Advice::Rename => place.free_path_beside(is_free),
            Advice::Move(pkgdir) | Advice::EditOrMove(pkgdir) => place.free_path(pkgdir, is_free),
        };
        let shown = source.relative(&path).to_owned();
        let remedy = match misplaced.advice {
            Advice::Rename => Remedy::Rename(path.file_name().unwrap_or_default().into()),
            Advice::Move(_) => Remedy::Move(shown),
            Advice::EditOrMove(_) => Remedy::EditOrMove(shown),
        };
        report.add(place.path(), misplaced.problem, remedy);
        claimed.insert(path);
    }
}
