//! Finding what would trip emerge in a directory of packages. Nothing here writes.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use flate2::read::MultiGzDecoder;
use md5::{Digest, Md5};
use parking_lot::Mutex;

use crate::error::{At, Error, Result};
use crate::format::index::Block;
use crate::format::{Draft, Protection, metadata};
use crate::parallel;
use crate::store::digest::Digests;
use crate::store::disk::leftover::{Kind, Leftover};
use crate::store::index::{self, marker};
use crate::store::recover::is_abandoned;
use crate::store::{Opened, Reader, Scan, Source, Stamp, retry_if_stale};

const REBUILD: &str = "rebuild it or fetch it again";
const REINDEX: &str = "run emaint binhost --fix";
const REINDEX_IF_MEANT: &str =
    "if it was changed on purpose run emaint binhost --fix, else rebuild it";
const FIX: &str = "run xpakfs check --fix";
const EDIT: &str = "correct it through a mount, or rebuild it";
const EDIT_OR_REINDEX: &str = "correct CATEGORY and PF, or else run emaint binhost --fix";
const LOOK: &str = "check its permissions and its disk";

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub path: PathBuf,
    pub problem: String,
    pub remedy: &'static str,
}

struct Index {
    header: Block,
    stanzas: HashMap<PathBuf, Block>,
}

struct Checker<'a> {
    reader: &'a Reader,
    /// By directory.
    indexes: HashMap<&'a Path, Index>,
    findings: Mutex<BTreeSet<Finding>>,
}

/// A mount that has just finished a run of saves, or has just been unmounted, is about to write
/// their stanzas. Fresh markers therefore get a moment in which to go.
pub fn scan_when_settled(source: &Source) -> Scan {
    const PATIENCE: Duration = Duration::from_secs(2);
    let is_fresh = |leftover: &Leftover| {
        matches!(leftover.kind, Kind::Marker(_))
            && Stamp::of(&leftover.path()).is_ok_and(|marker| marker.age() < PATIENCE)
    };
    let (scan, started) = (source.scan(), Instant::now());
    while scan.leftovers.iter().any(is_fresh) && started.elapsed() < PATIENCE {
        thread::sleep(PATIENCE / 100);
    }
    scan
}

/// Returns the findings in order of path. `progress` is called for each package, on any thread.
pub fn check(
    reader: &Reader,
    source: &Source,
    scan: &Scan,
    progress: impl Fn() + Sync,
) -> BTreeSet<Finding> {
    let mut checker = Checker {
        reader,
        indexes: HashMap::new(),
        findings: Mutex::default(),
    };
    for failure in &scan.failures {
        checker.report_error(source.dir(), failure);
    }
    for leftover in &scan.leftovers {
        if is_abandoned(leftover) {
            checker.report(&leftover.path(), "left by an interrupted save", FIX);
        }
    }

    let mut dirs: BTreeSet<_> = scan.indexes.iter().map(PathBuf::as_path).collect();
    for (path, _) in &scan.packages {
        dirs.extend(index::nearby(path));
    }
    for dir in dirs {
        match checker.read_index(dir, source) {
            Ok(index) => checker.indexes.extend(index.map(|index| (dir, index))),
            Err(error) => checker.report_error(&dir.join(index::PLAIN), &error),
        }
    }

    parallel::for_each(&scan.packages, |(path, _)| {
        if let Err(error) = retry_if_stale(|| checker.check_package(path)) {
            checker.report_error(path, &error);
        }
        progress();
    });
    checker.findings.into_inner()
}

impl Checker<'_> {
    fn report(&self, path: &Path, problem: impl Display, remedy: &'static str) {
        self.findings.lock().insert(Finding {
            path: path.to_owned(),
            problem: problem.to_string(),
            remedy,
        });
    }

    fn report_error(&self, path: &Path, error: &Error) {
        let cause = error.to_string();
        let cause = cause
            .strip_prefix(&format!("{}: ", path.display()))
            .unwrap_or(&cause);
        if error.is_damage() {
            self.report(path, format_args!("damaged: {cause}"), REBUILD);
        } else {
            self.report(path, format_args!("cannot be read: {cause}"), LOOK);
        }
    }

    /// Reads the index in `dir`, and checks what can be checked without opening a package.
    fn read_index(&self, dir: &Path, source: &Source) -> Result<Option<Index>> {
        let path = dir.join(index::PLAIN);
        let Some(mut plain) = index::open(&path)? else {
            return Ok(None);
        };
        let (mut stanzas, mut is_well_formed, mut lists_any) = (HashMap::new(), true, false);
        let header = index::read(&plain.file, |stanza, _| {
            is_well_formed &= stanza.is_well_formed();
            let Some(package) = stanza.path() else { return };
            let package = dir.join(OsStr::from_bytes(&package));
            lists_any = true;
            if package.starts_with(source.path()) {
                stanzas.insert(package, stanza.clone());
            }
        })?;
        if !lists_any && header.get("TIMESTAMP").is_none() && !dir.starts_with(source.path()) {
            return Ok(None); // Some other program's file, outside SOURCE.
        }
        if !is_well_formed || !header.is_well_formed() {
            self.report(&path, "has malformed or non-UTF-8 lines", REINDEX);
        }
        for package in stanzas.keys() {
            if !Stamp::of(package).is_ok_and(|stamp| stamp.kind().is_file() && stamp.size > 0) {
                self.report(package, "has a stanza but no file", REINDEX);
            }
        }

        let gzipped_path = dir.join(index::GZIPPED);
        if let Some(gzipped) = index::open(&gzipped_path)? {
            plain.file.rewind()?;
            let unzipped = digest(MultiGzDecoder::new(gzipped.file)).ok();
            if unzipped != Some(digest(plain.file)?) {
                self.report(&gzipped_path, "does not hold what Packages holds", REINDEX);
            } else if gzipped.stamp.mtime_seconds() != plain.stamp.mtime_seconds() {
                self.report(&gzipped_path, "has another mtime than Packages", REINDEX);
            }
        }
        Ok(Some(Index { header, stanzas }))
    }

    fn check_package(&self, path: &Path) -> Result<()> {
        let opened = self.reader.open(path)?;
        let draft = opened.draft()?;
        if opened.package.protection() == Some(Protection::Rpm) {
            return Ok(());
        }
        opened.consistent(opened.package.verify_digests(&opened.file))?;
        for fault in metadata::faults(
            &draft,
            path.file_name().unwrap_or_default().as_bytes(),
            None,
        ) {
            self.report(path, fault, EDIT);
        }
        let mut indexes = index::nearby(path)
            .filter_map(|dir| self.indexes.get(dir))
            .peekable();
        if indexes.peek().is_some() {
            match indexes.find_map(|index| Some((&index.header, index.stanzas.get(path)?))) {
                Some((header, stanza)) => self.check_stanza(&opened, &draft, header, stanza)?,
                None => self.report(path, "is not in the index", REINDEX),
            }
        }
        Ok(())
    }

    fn check_stanza(
        &self,
        opened: &Opened<'_>,
        draft: &Draft,
        header: &Block,
        stanza: &Block,
    ) -> Result<()> {
        let digests = Digests::of_file(&opened.file).at(opened.path)?;
        let fields = digests.stanza(&opened.stamp(), draft);
        let outdated = stanza.outdated(header, &fields).into_iter();
        let stale: Vec<_> = outdated
            .filter(|(key, value)| !is_excused(key, value, stanza, draft))
            .map(|&(key, _)| key)
            .collect();

        let (category, pf) = (draft.text("CATEGORY"), draft.text("PF"));
        let cpv = format!("{category}/{pf}");
        if !category.is_empty() && !pf.is_empty() && stanza.get("CPV") != Some(cpv.as_bytes()) {
            let problem = format!("is {cpv}, but its stanza has another CPV");
            self.report(opened.path, problem, EDIT_OR_REINDEX);
        }

        let is_stale = |key| stale.contains(&key) && stanza.get(key).is_some();
        let (problem, remedy) = match (is_stale("MD5") || is_stale("SHA1"), is_stale("MTIME")) {
            _ if marker::exists(opened.path, &digests.md5) => ("was saved without its stanza", FIX),
            // Reindexing would hide the one sign that the file has been corrupted.
            (true, false) => ("does not match its digests in the index", REBUILD),
            (true, true) => ("has a stale stanza and other digests", REINDEX_IF_MEANT),
            (false, _) => ("has a stale stanza", REINDEX),
        };
        if !stale.is_empty() {
            let keys = stale.join(", ");
            self.report(opened.path, format_args!("{problem} ({keys})"), remedy);
        }
        Ok(())
    }
}

/// Whether Portage itself may have written a field that differs from `value`.
fn is_excused(key: &str, value: &str, stanza: &Block, draft: &Draft) -> bool {
    match key {
        "SHA1" => stanza.get(key).is_none(),
        // Old releases kept only the flags that the package has in IUSE.
        "USE" => {
            let iuse = draft.text("IUSE");
            let is_own = |flag: &&str| {
                iuse.split(' ')
                    .any(|own| own.trim_start_matches(['+', '-']) == *flag)
            };
            let own: Vec<_> = value.split(' ').filter(is_own).collect();
            own.join(" ").as_bytes() == stanza.get(key).unwrap_or_default()
        }
        // It rewrites the groups of a dependency string as it evaluates them.
        _ => value.contains("( "),
    }
}

fn digest(mut content: impl io::Read) -> io::Result<Vec<u8>> {
    let (mut md5, mut buffer) = (Md5::new(), vec![0; 64 << 10]);
    loop {
        match content.read(&mut buffer)? {
            0 => return Ok(md5.finalize().to_vec()),
            len => md5.update(&buffer[..len]),
        }
    }
}
