//! Opening packages. What has been parsed is cached by stamp, so it is never invalidated.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::disk::file::{OpenFile, Stamp};
use crate::cache::Cache;
use crate::error::{At, Result};
use crate::format::{self, Draft, Package};

const PACKAGE_CACHE: usize = 2 << 20;

/// Portage rewrites an xpak's tail in place. A file that looks damaged this soon after a change
/// gets that long to become whole.
const SETTLING: Duration = Duration::from_millis(200);
const SETTLING_LOOKS: u32 = 10;

pub struct Reader {
    /// Parsed packages, and the reasons why others are damaged.
    packages: Cache<Stamp, Result<Arc<Package>>>,
}

impl Reader {
    pub(super) fn new() -> Self {
        Self {
            packages: Cache::new(PACKAGE_CACHE),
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
        let parsed = format::parse(file).map(Arc::new);
        file.ensure_unchanged()?;
        let weight = match &parsed {
            Ok(package) => package.weight(),
            Err(error) if error.is_damage() => error.cause().map_or(0, str::len),
            Err(_) => return parsed,
        };
        self.packages.insert(file.stamp, parsed.clone(), weight);
        parsed
    }
}

/// One version of a package. Reading gives that version's bytes, or ESTALE.
pub struct Opened<'a> {
    pub path: &'a Path,
    pub file: OpenFile,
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

    pub fn draft(&self) -> Result<Draft> {
        self.consistent(self.package.draft(&self.file))
    }

    /// Returns `read`, or ESTALE if the file has been written in place since it was opened.
    pub fn consistent<T>(&self, read: Result<T>) -> Result<T> {
        self.file.ensure_unchanged().and(read).at(self.path)
    }
}
