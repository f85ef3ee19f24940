//! Finding what would make emerge refuse a package in SOURCE. Only [`Report::reindex`] writes.

pub mod deps;
mod finding;
mod index;
pub mod namesakes;
mod package;
mod placing;
mod rebuilds;
mod report;
mod signatures;
mod stanza;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::finding::Finding;
use self::finding::Remedy;
use self::index::Index;
use self::package::Checker;
pub use self::report::{Reindexed, Report, StanzaChange};
use self::signatures::Signatures;
use crate::format::Draft;
use crate::parallel;
use crate::store::disk::leftover::{Leftover, LeftoverKind};
use crate::store::index::PLAIN;
use crate::store::place::Place;
use crate::store::recover::is_abandoned;
use crate::store::save::gpg::Keyring;
use crate::store::source::{Binhost, is_being_built};
use crate::store::{Opened, Reader, Source, Stamp, retry_if_stale};

/// A mount that has just finished a run of saves, or has just been unmounted, is about to write
/// their stanzas. Fresh markers therefore get a moment in which to go.
pub fn read_when_settled(source: &Source) -> Binhost<'_> {
    const PATIENCE: Duration = Duration::from_secs(2);
    let is_fresh = |leftover: &Leftover| {
        matches!(leftover.kind, LeftoverKind::Marker(_))
            && Stamp::of(&leftover.path()).is_ok_and(|marker| marker.age() < PATIENCE)
    };
    let scan = source.scan();
    let started = Instant::now();
    while scan.leftovers.iter().any(is_fresh) && started.elapsed() < PATIENCE {
        thread::sleep(PATIENCE / 100);
    }
    Binhost::of(source, scan)
}

/// Signatures are verified if there is a keyring. `progress` is called for each package, and
/// `inspect` with the path, the entries and any PKGDIR of each xpak and gpkg that is not damaged.
/// Both run on any thread.
pub fn check(
    reader: &Reader,
    binhost: &mut Binhost<'_>,
    will_reindex: bool,
    keyring: Option<&Keyring>,
    progress: impl Fn() + Sync,
    inspect: &(dyn Fn(&Path, &Draft, Option<&Path>) + Sync),
) -> Report {
    let mut report = Report::default();
    check_files(binhost, &mut report);
    let has_new_index = will_reindex && plan_first_index(reader, binhost, &mut report);
    let binhost = &*binhost;
    let mut indexes = read_indexes(binhost, &mut report);
    if has_new_index {
        indexes.entry(binhost.source().path()).or_default();
    }
    let checker = Checker {
        reader,
        binhost,
        indexes,
        will_reindex,
        signatures: keyring.map(Signatures::new),
        inspect,
    };

    let packages = binhost.packages().iter().map(|(path, _)| &**path);
    let unreachable = binhost.unreachable().filter(|path| index::is_present(path));
    let paths: Vec<_> = packages.chain(unreachable).collect();
    let report = Mutex::new(report);
    let all_misplaced = Mutex::new(Vec::new());
    parallel::for_each(&paths, |&path| {
        match retry_if_stale(|| checker.check(path)) {
            Ok((found, misplaced)) => {
                report.lock().merge(found);
                all_misplaced.lock().extend(misplaced);
            }
            Err(error) => report.lock().add_unreadable(path, &error),
        }
        progress();
    });

    let mut report = report.into_inner();
    placing::add_findings(all_misplaced.into_inner(), binhost.source(), &mut report);
    rebuilds::point_to_later_builds(binhost, &mut report);
    check_links(binhost, &mut report);
    report
}

/// Reports unreadable directories, leftovers of saves, and empty files.
fn check_files(binhost: &Binhost<'_>, report: &mut Report) {
    for failure in binhost.failures() {
        report.add_unreadable(binhost.source().dir(), failure);
    }
    for leftover in binhost.leftovers() {
        if is_abandoned(leftover) {
            report.add(&leftover.path(), "left by an interrupted save", Remedy::Fix);
        }
    }
    for path in binhost.empty_files() {
        // The size is read last, because a build that ends meanwhile fills the file.
        if !is_being_built(path) && Stamp::of(path).is_ok_and(|stamp| stamp.size == 0) {
            report.add(path, "is empty, and no build is writing it", Remedy::Delete);
        }
    }
}

/// Returns whether SOURCE is a PKGDIR that lacks an index and is to get one. A package shows that
/// if it is at its proper path there and in no index.
fn plan_first_index(reader: &Reader, binhost: &mut Binhost<'_>, report: &mut Report) -> bool {
    let source = binhost.source();
    let dir = binhost.source().path();
    if dir.join(PLAIN).exists() {
        return false;
    }
    let is_in_place = |path: &Path| {
        let is_proper = |opened: Opened<'_>| {
            let place = Place::of(path, opened.package.kind(), &opened.draft().ok()?)?;
            Some(place.pkgdir()? == dir)
        };
        reader.open(path).ok().and_then(is_proper) == Some(true)
    };
    let mut packages = binhost.packages().iter();
    let is_pkgdir =
        packages.any(|(path, _)| binhost.listed_in(path).is_none() && is_in_place(path));
    if is_pkgdir {
        binhost.add_pkgdir(dir);
        report.rewrite(dir);
    } else if binhost.pkgdirs().next().is_none() {
        let problem = "is not made, because SOURCE is not a PKGDIR";
        report.add(&source.dir().join(PLAIN), problem, Remedy::NamePkgdir);
    }
    is_pkgdir
}

fn read_indexes<'a>(binhost: &'a Binhost<'_>, report: &mut Report) -> HashMap<&'a Path, Index> {
    let mut indexes = HashMap::new();
    for dir in binhost.pkgdirs() {
        match Index::read(dir, binhost, report) {
            Ok(index) => indexes.extend(index.map(|index| (dir, index))),
            Err(error) => report.add_unreadable(&dir.join(PLAIN), &error),
        }
    }
    indexes
}

/// Reports each index that a remedy would write, and that is a symlink.
fn check_links(binhost: &Binhost<'_>, report: &mut Report) {
    let findings = report.findings.iter();
    let to_write: HashSet<_> = findings
        .filter(|finding| finding.remedy.writes_index())
        .filter_map(|finding| Some(binhost.pkgdir_of(&finding.path, None)?.to_owned()))
        .collect();
    for dir in to_write {
        report.add_linked_index(&dir);
    }
}
