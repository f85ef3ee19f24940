//! SOURCE on disk: finding packages, reading them, and replacing them safely.
//!
//! Every change goes through [`Store::save`]. Paths are absolute and free of symlinks, and no
//! descriptor outlives the call that opened it.
//!
//! Locks are taken in this order: a package's lock file, the index's lock file, whatever the
//! caller of `save` pauses.

#[path = "disk/access.rs"]
pub mod access;
#[path = "disk/acl.rs"]
mod acl;
#[path = "index/backlog.rs"]
mod backlog;
#[path = "../check/mod.rs"]
pub mod check;
mod digest;
#[path = "disk/dir.rs"]
mod dir;
#[path = "disk/file.rs"]
mod file;
#[path = "save/gpg.rs"]
mod gpg;
pub mod history;
#[path = "index/file.rs"]
mod index;
#[path = "disk/leftover.rs"]
mod leftover;
#[path = "disk/lock.rs"]
mod lock;
#[path = "source/names.rs"]
pub mod names;
#[path = "disk/process.rs"]
pub mod process;
mod recover;
#[path = "save/rewrite.rs"]
mod rewrite;
#[path = "save/room.rs"]
mod room;
mod save;
#[path = "source/scan.rs"]
mod scan;
#[path = "disk/staged.rs"]
mod staged;
#[path = "index/stanza.rs"]
mod stanza;
mod times;
#[path = "save/trust.rs"]
mod trust;
#[path = "history/undo.rs"]
pub mod undo;
#[path = "source/watch.rs"]
pub mod watch;
#[path = "save/writable.rs"]
mod writable;

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::RwLock;

use self::backlog::Backlog;
use self::digest::Checkpoint;
use self::file::OpenFile;
pub use self::file::Stamp;
pub use self::gpg::Key;
use self::history::History;
use self::index::Indexes;
pub use self::scan::{Scan, Source};
use crate::cache::Cache;
use crate::error::{At, Errno, Error, Result};
use crate::format::{Draft, Package};

const PACKAGE_CACHE: usize = 6 << 20;
const SMALL_CACHE: usize = 256 << 10;

/// Portage rewrites an xpak's tail in place. A file that looks damaged this soon after a change
/// gets that long to become whole.
const SETTLING: Duration = Duration::from_millis(200);
const SETTLING_LOOKS: u32 = 10;

pub struct Store {
    gpg: Option<Key>,
    history: Option<History>,
    /// Parsed packages, and the reasons why others are damaged.
    packages: Cache<Stamp, Result<Arc<Package>>>,
    /// Signed packages whose signatures are known to verify.
    verified: Cache<Stamp, ()>,
    checkpoints: Cache<Stamp, Checkpoint>,
    indexes: Indexes,
    backlog: Backlog,
    /// Each save holds this for reading, so that `close` can wait for them all.
    is_closed: RwLock<bool>,
}

impl Store {
    pub fn new(gpg: Option<Key>, history: Option<History>) -> Self {
        Self {
            gpg,
            history,
            packages: Cache::new(PACKAGE_CACHE),
            verified: Cache::new(SMALL_CACHE),
            checkpoints: Cache::new(SMALL_CACHE),
            indexes: Indexes::default(),
            backlog: Backlog::default(),
            is_closed: RwLock::new(false),
        }
    }

    /// Opens a package as it is on disk now.
    pub fn open<'a>(&self, path: &'a Path) -> Result<Opened<'a>> {
        let mut looks = 0;
        loop {
            looks += 1;
            let file = OpenFile::open(path).at(path)?;
            let parsed = self.parse(&file);
            if parsed.is_ok() || looks == SETTLING_LOOKS || file.stamp.age() > SETTLING {
                return Ok(Opened {
                    path,
                    package: parsed.at(path)?,
                    file,
                });
            }
            thread::sleep(SETTLING / SETTLING_LOOKS);
        }
    }

    fn parse(&self, file: &OpenFile) -> Result<Arc<Package>> {
        if let Some(known) = self.packages.get(&file.stamp) {
            return known;
        }
        let parsed = Package::parse(file).map(Arc::new);
        file.ensure_unchanged()?;
        let weight = match &parsed {
            Ok(package) => package.weight(),
            Err(error) if error.is_damage() => error.cause().map_or(0, str::len),
            Err(_) => return parsed,
        };
        self.packages.insert(file.stamp, parsed.clone(), weight);
        parsed
    }

    /// Waits for the saves under way, refuses any more, and brings the index up to date.
    pub fn close(&self) -> Result<()> {
        *self.is_closed.write() = true;
        self.sync()
    }
}

/// One version of a package. Reading gives that version's bytes, or ESTALE.
pub struct Opened<'a> {
    path: &'a Path,
    file: OpenFile,
    pub package: Arc<Package>,
}

impl Opened<'_> {
    pub fn stamp(&self) -> Stamp {
        self.file.stamp
    }

    pub fn value(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.consistent(self.package.value(&self.file, name))
    }

    pub fn value_len(&self, name: &[u8]) -> Result<Option<u64>> {
        let len = self.package.value_len(&self.file, name);
        if len.is_ok() {
            len
        } else {
            self.consistent(len)
        }
    }

    fn draft(&self) -> Result<Draft> {
        self.consistent(self.package.draft(&self.file))
    }

    fn consistent<T>(&self, read: Result<T>) -> Result<T> {
        self.file.ensure_unchanged().and(read).at(self.path)
    }
}

/// Runs `attempt` again while it finds that a package changed under it.
pub fn retry_if_stale<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    const RETRIES: usize = 20;
    for _ in 0..RETRIES {
        match attempt() {
            Err(error) if error.errno() == Errno::STALE => {}
            result => return result,
        }
    }
    attempt()
}

fn changed_meanwhile() -> Error {
    Error::new(Errno::STALE, "another program keeps changing the file")
}
