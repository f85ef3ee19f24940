//! Gathering the packages on offer. This reads those that `check` itself does not: the rest of
//! SOURCE's PKGDIR, and whatever `--with` names. It reads no payload.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use flate2::bufread::MultiGzDecoder;
use parking_lot::Mutex;

use super::build::Build;
use super::catalog::Catalog;
use super::installed;
use super::offer::Offer;
use crate::error::{At, Errno, Error, Result};
use crate::format::index::Block;
use crate::format::metadata::{self, Profile};
use crate::format::name::has_package_extension;
use crate::format::{Draft, PackageKind};
use crate::parallel;
use crate::store::index::{self, GZIPPED, PLAIN};
use crate::store::source::{Listing, topmost_hidden};
use crate::store::{Reader, retry_if_stale};

const BUFFER: usize = 128 << 10;
const GZIP_MAGIC: u8 = 0x1f;
const UNKNOWN: &str = "not a PKGDIR, a Packages or Packages.gz file, or a /var/db/pkg";

/// Packages as they are read, in no order.
#[derive(Default)]
pub struct Supply {
    /// What stanzas and installed packages offer.
    offers: Vec<Offer>,
    pub builds: Vec<Build>,
    /// The package files that offer nothing.
    pub unsound: HashSet<PathBuf>,
}

impl Supply {
    /// Adds a PKGDIR, an index or a database of installed packages, which is told by its content.
    pub fn add_given(&mut self, reader: &Reader, path: &Path) -> Result<()> {
        let is_known = if path.metadata().at(path)?.is_dir() {
            self.add_dir(reader, &path.canonicalize().at(path)?)?
        } else {
            self.add_index(path).at(path)?
        };
        let refusal = || Error::new(Errno::INVAL, UNKNOWN);
        is_known.then_some(()).ok_or_else(refusal).at(path)
    }

    /// Adds the wanted package files of a PKGDIR. Returns whether there were any.
    pub fn add_packages(
        &mut self,
        reader: &Reader,
        dir: &Path,
        is_wanted: impl Fn(&Path) -> bool,
    ) -> Result<bool> {
        let mut files = below(dir, 3)?;
        // As in SOURCE, a file in a hidden directory counts only if the index lists it.
        files.retain(|path| topmost_hidden(dir, path).is_none());
        let listing = Listing::read(dir, |_| true).unwrap_or_default();
        files.extend(listing.files.into_iter().map(PathBuf::from));
        files.sort_unstable();
        files.dedup();
        files.retain(|path| {
            has_package_extension(path.as_os_str().as_bytes()) && path.is_file() && is_wanted(path)
        });
        let profile = profile(dir);
        let supply = Mutex::new(self);
        parallel::for_each(&files, |path| {
            let entries = retry_if_stale(|| sound_entries(reader, path, profile.as_ref()));
            if let Ok(Some(entries)) = entries {
                let build = Build::new(path, &entries);
                supply.lock().builds.push(build);
            } else {
                supply.lock().unsound.insert(path.clone());
            }
        });
        Ok(!files.is_empty())
    }

    /// Makes a catalog of all that is on offer, and leaves only the builds, sorted by path.
    pub fn take_catalog(&mut self) -> Catalog {
        self.builds.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let mut offers = mem::take(&mut self.offers);
        offers.reserve_exact(self.builds.len());
        for (at, build) in self.builds.iter().enumerate() {
            if !self.unsound.contains(&*build.path) {
                offers.extend(build.offer(at));
            }
        }
        Catalog::new(offers, &self.unsound)
    }

    /// Returns whether `dir` is a `/var/db/pkg` or a PKGDIR.
    fn add_dir(&mut self, reader: &Reader, dir: &Path) -> Result<bool> {
        let before = self.offers.len();
        for path in below(dir, 2)? {
            if path.parent() != Some(dir) {
                self.offers.extend(installed::offer(&path)?);
            }
        }
        if self.offers.len() > before || self.add_packages(reader, dir, |_| true)? {
            return Ok(true);
        }
        // A client's copy of a remote binhost is a directory with nothing but the index.
        let mut indexes = [PLAIN, GZIPPED].into_iter().map(|name| dir.join(name));
        match indexes.find(|index| index.is_file()) {
            Some(index) => self.add_index(&index).at(&index),
            None => Ok(false),
        }
    }

    /// Returns whether the file, which may be a pipe, is an index of Portage's.
    fn add_index(&mut self, path: &Path) -> Result<bool> {
        let mut index = BufReader::with_capacity(BUFFER, File::open(path)?);
        if index.fill_buf()?.first() == Some(&GZIP_MAGIC) {
            return self.add_stanzas(BufReader::with_capacity(BUFFER, MultiGzDecoder::new(index)));
        }
        self.add_stanzas(index)
    }

    fn add_stanzas(&mut self, mut index: impl BufRead) -> Result<bool> {
        let mut block = Block::default();
        let mut is_index = false;
        loop {
            match block.read_next(&mut index) {
                Ok(true) => {}
                Ok(false) => return Ok(is_index),
                Err(error) if is_index => return Err(error),
                Err(error) => return Err(error.about(UNKNOWN)),
            }
            let text = |key| String::from_utf8_lossy(block.get(key).unwrap_or_default());
            let offer = Offer::new(&text("CPV"), Offer::ENTRIES.map(text));
            is_index |= offer.is_some() || block.get("TIMESTAMP").is_some();
            self.offers.extend(offer);
        }
    }
}

/// The flags that the index in `dir` gives to every package.
pub fn profile(dir: &Path) -> Option<Profile> {
    let index = index::open_following(&dir.join(PLAIN)).ok()??;
    let mut header = Block::default();
    header.read_next(&mut BufReader::new(index.file)).ok()?;
    Profile::of_index(&header)
}

/// `None` if Portage would refuse the package for its structure or its entries.
fn sound_entries(reader: &Reader, path: &Path, profile: Option<&Profile>) -> Result<Option<Draft>> {
    let file = path.canonicalize()?;
    let opened = reader.open(&file)?;
    opened.consistent(opened.package.verify_metadata(&opened.file))?;
    let entries = opened.draft()?;
    let name = path.file_name().unwrap_or_default();
    let is_sound = opened.package.kind() != PackageKind::Rpm
        && opened.package.flaws().is_empty()
        && metadata::faults(&entries, name.as_bytes(), profile).is_empty();
    Ok(is_sound.then_some(entries))
}

/// All that lies up to `depth` levels below `dir`. Unlike a scan, this ends soon even if `dir` is
/// the root. An unreadable subdirectory, such as `lost+found`, counts as empty.
fn below(dir: &Path, depth: usize) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for child in fs::read_dir(dir).at(dir)? {
        let child = child.at(dir)?;
        if depth > 1 && child.file_type().is_ok_and(|kind| kind.is_dir()) {
            found.extend(below(&child.path(), depth - 1).unwrap_or_default());
        }
        found.push(child.path());
    }
    Ok(found)
}
