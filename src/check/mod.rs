//! Finding what would make emerge refuse a package in SOURCE. Only [`Report::reindex`] writes.

pub mod deps;
mod finding;
mod index;
mod package;
mod report;
mod signatures;
mod stanza;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::finding::Finding;
use self::finding::Remedy;
use self::index::Index;
use self::package::Checker;
pub use self::report::Report;
use self::signatures::Signatures;
use crate::format::Draft;
use crate::parallel;
use crate::store::disk::leftover::{Leftover, LeftoverKind};
use crate::store::index::{PLAIN, nearby};
use crate::store::recover::is_abandoned;
use crate::store::save::gpg::Keyring;
use crate::store::source::is_being_built;
use crate::store::{Reader, Scan, Source, Stamp, retry_if_stale};

/// A mount that has just finished a run of saves, or has just been unmounted, is about to write
/// their stanzas. Fresh markers therefore get a moment in which to go.
pub fn scan_when_settled(source: &Source) -> Scan {
    const PATIENCE: Duration = Duration::from_secs(2);
    let is_fresh = |leftover: &Leftover| {
        matches!(leftover.kind, LeftoverKind::Marker(_))
            && Stamp::of(&leftover.path()).is_ok_and(|marker| marker.age() < PATIENCE)
    };
    let (scan, started) = (source.scan(), Instant::now());
    while scan.leftovers.iter().any(is_fresh) && started.elapsed() < PATIENCE {
        thread::sleep(PATIENCE / 100);
    }
    scan
}

/// Signatures are verified if there is a keyring. `progress` is called for each package, and
/// `inspect` with the path, the entries and any PKGDIR of each xpak and gpkg that is not damaged.
/// Both run on any thread.
pub fn check(
    reader: &Reader,
    source: &Source,
    scan: &Scan,
    will_reindex: bool,
    keyring: Option<&Keyring>,
    progress: impl Fn() + Sync,
    inspect: &(dyn Fn(&Path, &Draft, Option<&Path>) + Sync),
) -> Report {
    let mut report = Report::default();
    check_files(source, scan, &mut report);
    let mut checker = Checker {
        reader,
        source,
        indexes: read_indexes(source, scan, &mut report),
        will_reindex,
        signatures: keyring.map(Signatures::new),
        inspect,
    };
    let dir = source.path();
    if will_reindex && Stamp::of(&dir.join(PLAIN)).is_err() {
        let mut packages = scan.packages.iter();
        if packages.any(|(path, _)| checker.is_unlisted_in(dir, path)) {
            checker.indexes.insert(dir, Index::default());
            report.rewrite(dir);
        } else if checker.indexes.is_empty() {
            let problem = "is not made, because SOURCE is not a PKGDIR";
            report.add(&source.dir().join(PLAIN), problem, Remedy::NamePkgdir);
        }
    }

    report.has_index = !checker.indexes.is_empty();
    let report = Mutex::new(report);
    let check_one = |path: &Path, file: &Path| match retry_if_stale(|| checker.check(path, file)) {
        Ok(found) => report.lock().merge(found),
        Err(error) => report.lock().add_unreadable(path, &error),
    };
    parallel::for_each(&scan.packages, |(path, _)| {
        check_one(path, path);
        progress();
    });
    parallel::for_each(&index::unscanned(checker.indexes.values(), scan), |path| {
        check_one(path, path.canonicalize().as_deref().unwrap_or(path));
    });
    report.into_inner()
}

/// Reports unreadable directories, leftovers of saves, and empty files.
fn check_files(source: &Source, scan: &Scan, report: &mut Report) {
    for failure in &scan.failures {
        report.add_unreadable(source.dir(), failure);
    }
    for leftover in scan.leftovers.iter().filter(|it| is_abandoned(it)) {
        let path = leftover.path();
        report.add(&path, "left by an interrupted save", Remedy::Fix);
    }
    for path in &scan.empty {
        // The size is read last, because a build that ends meanwhile fills the file.
        if !is_being_built(path) && Stamp::of(path).is_ok_and(|stamp| stamp.size == 0) {
            report.add(path, "is empty, and no build is writing it", Remedy::Delete);
        }
    }
}

fn read_indexes<'a>(
    source: &'a Source,
    scan: &'a Scan,
    report: &mut Report,
) -> HashMap<&'a Path, Index> {
    let mut dirs: BTreeSet<_> = scan.indexes.iter().map(PathBuf::as_path).collect();
    dirs.extend(scan.packages.iter().flat_map(|(path, _)| nearby(path)));
    if dirs.is_empty() {
        // A part of a PKGDIR may have lost all its packages.
        dirs.extend(source.dir().ancestors().take(3));
    }
    let mut indexes = HashMap::new();
    for dir in dirs {
        match Index::read(dir, source, report) {
            Ok(index) => indexes.extend(index.map(|index| (dir, index))),
            Err(error) => report.add_unreadable(&dir.join(PLAIN), &error),
        }
    }
    indexes
}
