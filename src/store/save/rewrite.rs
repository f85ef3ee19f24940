//! Writing the next version of a package, beside the present one.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::gpg::Key;
use super::trust::{self, EditVerifier};
use crate::cache::Cache;
use crate::error::{At, Errno, Error, Result};
use crate::format::signature::Verifier;
use crate::format::{self, Draft, Package, Piece, Protection};
use crate::parallel;
use crate::store::digest::{Checkpoint, Digests};
use crate::store::disk::file::{OpenFile, Stamp, changed_meanwhile};
use crate::store::disk::staged::Staged;
use crate::store::reader::Opened;
use crate::store::times::PackageTime;

/// A larger package is hashed only once, while it is copied.
pub const QUICKLY_HASHED: u64 = 4 << 20;

/// One check of the key and the signatures serves an `open` and the `write` that follows at once.
const PRECHECK_LIFE: Duration = Duration::from_millis(100);

const SMALL_CACHE: usize = 256 << 10;
/// Roughly the memory that the digests or the checkpoint of one package take.
const DIGESTS_WEIGHT: usize = 384;

/// What changes in a package's next version. Both variants hold the entries of that version.
#[derive(Clone, Copy)]
pub enum Rewrite<'a> {
    Entries(&'a Draft),
    Signatures(&'a Draft),
}

impl<'a> Rewrite<'a> {
    pub fn entries(self) -> &'a Draft {
        let (Self::Entries(draft) | Self::Signatures(draft)) = self;
        draft
    }
}

/// Whether a rewrite computes the digests of the new file. Only a stanza needs them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hashing {
    Needed,
    Skipped,
}

/// Writes new versions of packages. Its caches spare a save the work that an earlier one has done.
pub struct Rewriter {
    key: Option<Key>,
    /// The packages that have passed `verify`, or that this process has written.
    verified: Cache<Stamp, ()>,
    /// When each package passed `precheck_signing` for the edit that is under way.
    prechecked: Cache<Stamp, Option<Instant>>,
    checkpoints: Cache<Stamp, Checkpoint>,
    digests: Cache<Stamp, Arc<Digests>>,
}

impl Rewriter {
    pub fn new(key: Option<Key>) -> Self {
        Self {
            key,
            verified: Cache::new(SMALL_CACHE),
            prechecked: Cache::new(SMALL_CACHE),
            checkpoints: Cache::new(SMALL_CACHE),
            digests: Cache::new(SMALL_CACHE),
        }
    }

    pub fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    /// Why the package cannot be rewritten, if it cannot.
    pub fn protection(&self, package: &Package) -> Option<Protection> {
        package
            .protection()
            .filter(|&protection| protection != Protection::Signed || self.key.is_none())
    }

    /// Fails if the metadata does not match the digests that a rewrite would replace.
    pub fn verify(&self, opened: &Opened<'_>) -> Result<()> {
        let Opened { package, file, .. } = opened;
        if self.verified.get(&file.stamp).is_none() {
            opened.consistent(package.verify_metadata(file))?;
            self.verified.insert(file.stamp, (), 0);
        }
        Ok(())
    }

    /// Fails if the package is signed, and an edit of it could not be signed again right now.
    pub fn precheck_signing(&self, opened: &Opened<'_>) -> Result<()> {
        let Some(key) = self.key_for(&opened.package) else {
            return Ok(());
        };
        let last = self.prechecked.get(&opened.stamp()).flatten();
        if last.is_none_or(|last| last.elapsed() > PRECHECK_LIFE) {
            while_verifying(opened, key, || key.check_usable()).at(opened.path)?;
            self.prechecked
                .insert(opened.stamp(), Some(Instant::now()), 0);
        }
        Ok(())
    }

    /// Makes the next `precheck_signing` of this version check again, however soon it comes.
    pub fn forget_precheck(&self, stamp: Stamp) {
        if self.prechecked.get(&stamp).is_some() {
            self.prechecked.insert(stamp, None, 0);
        }
    }

    /// The digests of the package as it is. Each version is hashed once, however often its index
    /// changes.
    pub fn digests(&self, opened: &Opened<'_>) -> Result<Arc<Digests>> {
        if let Some(known) = self.digests.get(&opened.stamp()) {
            return Ok(known);
        }
        let digests = Arc::new(opened.consistent(Digests::of_file(&opened.file))?);
        self.digests
            .insert(opened.stamp(), Arc::clone(&digests), DIGESTS_WEIGHT);
        Ok(digests)
    }

    /// Writes the next version of `old` to `staged`, reads it back, and syncs it.
    pub fn rewrite(
        &self,
        old: &Opened<'_>,
        rewrite: Rewrite<'_>,
        staged: &Staged<'_>,
        hashing: Hashing,
    ) -> Result<Option<Digests>> {
        let time = PackageTime::after(&old.stamp());
        let pieces = self.pieces(old, rewrite, time.min_len)?;
        let write = || {
            write_pieces(&old.file.file, &pieces, &staged.file).map(|()| staged.start_writeback())
        };
        let finish = || {
            staged.file.set_modified(time.mtime)?;
            staged.take_owner(&old.stamp())?;
            // Before the sync, while the disk is at work.
            read_back(&staged.file, rewrite.entries())?;
            staged.finish(&old.file)
        };
        if hashing == Hashing::Skipped {
            return write().and_then(|()| finish()).map(|()| None);
        }
        let checkpoint = self.checkpoints.get(&old.stamp());
        Digests::alongside(&old.file, &pieces, checkpoint, write, finish).map(Some)
    }

    /// Notes what is known of a rewritten package, now that it is in place as `stamp`.
    pub fn remember(&self, stamp: Stamp, digests: Option<Digests>) {
        if let Some(digests) = digests {
            if digests.checkpoint.is_worth_keeping() {
                self.checkpoints
                    .insert(stamp, digests.checkpoint.clone(), DIGESTS_WEIGHT);
            }
            self.digests
                .insert(stamp, Arc::new(digests), DIGESTS_WEIGHT);
        }
        self.verified.insert(stamp, (), 0);
    }

    /// The key, if an edit of this package has to be signed.
    fn key_for(&self, package: &Package) -> Option<&Key> {
        self.key()
            .filter(|_| package.protection() == Some(Protection::Signed))
    }

    fn pieces(&self, old: &Opened<'_>, rewrite: Rewrite<'_>, min_len: u64) -> Result<Vec<Piece>> {
        let Opened { package, file, .. } = old;
        match (rewrite, self.key_for(package)) {
            (Rewrite::Entries(draft), None) => package.rewrite(draft, None, min_len),
            (Rewrite::Entries(draft), Some(key)) => while_verifying(old, key, || {
                package.rewrite(draft, Some(&key.with_head_start()), min_len)
            }),
            (Rewrite::Signatures(_), _) => {
                package.signed_anew(file, self.key().ok_or(Protection::Signed)?, min_len)
            }
        }
    }
}

/// Runs `sign` while another thread checks that `key` may replace the signatures of the package's
/// metadata. If that check fails, the new signatures are thrown away. The verdict is never cached,
/// because a key can expire or be revoked at any time.
fn while_verifying<T>(
    opened: &Opened<'_>,
    key: &Key,
    sign: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let Opened { package, file, .. } = opened;
    let verify = || {
        // Damage to a small payload is cheap to notice. Verifying in full then refuses the edit.
        let is_damaged = file.stamp.size <= QUICKLY_HASHED && package.verify_digests(file).is_err();
        let verifier: &dyn Verifier = if is_damaged {
            key.keyring()
        } else {
            &EditVerifier(key)
        };
        let members = package.signatures(file, verifier);
        file.ensure_unchanged()?;
        trust::check_editable(&members?, key)
    };
    let (verified, signed) = parallel::both(verify, sign);
    verified.and(signed)
}

/// Between files `io::copy` uses `copy_file_range`, which shares blocks where the filesystem can.
fn write_pieces(mut old: &File, pieces: &[Piece], mut new: &File) -> Result<()> {
    for piece in pieces {
        match piece {
            Piece::New(bytes) => new.write_all(bytes)?,
            Piece::Kept(range) if range.is_empty() => {}
            Piece::Kept(range) => {
                let len = range.end - range.start;
                old.seek(SeekFrom::Start(range.start))?;
                if io::copy(&mut old.take(len), &mut new)? != len {
                    return Err(changed_meanwhile());
                }
            }
        }
    }
    Ok(())
}

/// Fails unless the new file parses and holds exactly the entries of `draft`.
fn read_back(new: &File, draft: &Draft) -> Result<()> {
    let new = OpenFile::new(new.try_clone()?)?;
    let failure = match format::parse(&new).and_then(|package| package.holds(&new, draft)) {
        Ok(true) => return Ok(()),
        Ok(false) => Error::new(Errno::IO, "it holds other entries"),
        Err(error) => error,
    };
    Err(failure.about("the new file does not read back"))
}
