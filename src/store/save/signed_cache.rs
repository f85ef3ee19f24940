//! Which versions of packages are known to be wholly signed, so that `sign` need not verify them
//! again. A hit only makes `sign` leave a package alone; it never leads to a signature.
//!
//! The file is `HEADER` and then entries of 16 bytes, the most recently used first. An entry is a
//! hash of a package's stamp, of the keys that sign, and of gpg.conf. Revocation and expiry need
//! no part in it, because each run begins by making and verifying a signature with those keys.

use std::collections::HashSet;
use std::env;
use std::fs::{self, DirBuilder};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use indexmap::IndexSet;
use parking_lot::Mutex;
use rustix::process::geteuid;
use tempfile::NamedTempFile;

use super::gpg::Key;
use crate::error::Result;
use crate::format::signature::Signature;
use crate::store::disk::file::{OpenFile, Stamp};

const HEADER: &[u8] = b"xpakfs signed 1\n";
const NAME: &str = "signed";
const MAX_ENTRIES: usize = 1 << 18;

type Entry = [u8; 16];

pub struct SignedCache {
    /// `None` if nothing is to be read or written.
    dir: Option<PathBuf>,
    /// The hash of the keys and gpg.conf, to which each entry adds its package.
    hasher: blake2b_simd::State,
    stored: IndexSet<Entry>,
    used: Mutex<HashSet<Entry>>,
}

impl SignedCache {
    /// The user's cache. A file that is missing, damaged or open to others counts as empty.
    pub fn load(key: &Key) -> Self {
        let mut hasher = blake2b_simd::Params::new()
            .hash_length(size_of::<Entry>())
            .to_state();
        for sample in key.samples() {
            hasher.update(sample.subkey.as_bytes()).update(b"\n");
        }
        hasher.update(key.keyring().configuration().as_bytes());
        let dir = directory().filter(|_| key.samples().all(is_lasting));
        let stored = dir.as_deref().and_then(read).unwrap_or_default();
        Self {
            dir,
            hasher,
            stored,
            used: Mutex::default(),
        }
    }

    pub fn contains(&self, package: &Stamp) -> bool {
        let entry = self.entry(package);
        let is_stored = self.stored.contains(&entry);
        self.used.lock().extend(is_stored.then_some(entry));
        is_stored
    }

    /// Notes that the key has wholly signed the package, with these signatures.
    pub(super) fn insert<'a>(
        &self,
        package: &Stamp,
        mut signatures: impl Iterator<Item = &'a Signature>,
    ) {
        if signatures.all(is_lasting) {
            let entry = self.entry(package);
            self.used.lock().insert(entry);
        }
    }

    /// Writes the cache if it has new entries. If two runs write at once, the later wins.
    pub fn store(self) -> Result<()> {
        let used = self.used.into_inner();
        let has_new_entries = used.iter().any(|entry| !self.stored.contains(entry));
        let Some(dir) = self.dir.filter(|_| has_new_entries) else {
            return Ok(());
        };
        let unused = self.stored.iter().filter(|entry| !used.contains(*entry));
        let mut content = HEADER.to_vec();
        content.extend(used.iter().chain(unused).take(MAX_ENTRIES).flatten());
        DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
        let mut file = NamedTempFile::new_in(&dir)?;
        file.write_all(&content)?;
        file.persist(dir.join(NAME))
            .map_err(|failure| failure.error)?;
        Ok(())
    }

    fn entry(&self, package: &Stamp) -> Entry {
        let mut hasher = self.hasher.clone();
        let hash = hasher.update(format!("{package:?}").as_bytes()).finalize();
        *hash.as_bytes().first_chunk().expect("the length is set")
    }
}

/// A signature with an expiry date of its own goes bad while no file and no key changes.
fn is_lasting(signature: &Signature) -> bool {
    signature.is_good() && !signature.has_expiry_date
}

/// `None` also where the directory would be another user's, as it is when sudo keeps `HOME`.
fn directory() -> Option<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let base = chosen.filter(|dir| dir.is_absolute());
    let base = base.or_else(|| Some(env::home_dir()?.join(".cache")))?;
    let dir = base.join("xpakfs");
    let nearest = dir.ancestors().find_map(|dir| fs::metadata(dir).ok())?;
    (nearest.uid() == geteuid().as_raw()).then_some(dir)
}

fn read(dir: &Path) -> Option<IndexSet<Entry>> {
    let OpenFile { file, stamp } = OpenFile::open(&dir.canonicalize().ok()?.join(NAME)).ok()?;
    if stamp.uid != geteuid().as_raw() || stamp.mode & 0o022 != 0 {
        return None;
    }
    let limit = HEADER.len() + MAX_ENTRIES * size_of::<Entry>();
    let mut content = Vec::new();
    file.take(limit as u64).read_to_end(&mut content).ok()?;
    let (entries, _) = content.strip_prefix(HEADER)?.as_chunks();
    Some(entries.iter().copied().collect())
}
