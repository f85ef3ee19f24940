//! Writing the next version of a package, beside the present one.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use super::gpg::Key;
use super::trust;
use crate::cache::Cache;
use crate::error::{At, Errno, Error, Result};
use crate::format::signature::Signer;
use crate::format::{self, Draft, Package, Piece, Protection};
use crate::store::digest::{Checkpoint, Digests};
use crate::store::disk::file::{OpenFile, Stamp, changed_meanwhile};
use crate::store::disk::staged::Staged;
use crate::store::reader::Opened;
use crate::store::times::PackageTime;

const SMALL_CACHE: usize = 256 << 10;
/// Roughly the memory that the digests or the checkpoint of one package take.
const DIGESTS_WEIGHT: usize = 384;

/// What is new in a package's next version. Either holds the entries that it will have.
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

/// Holds the key, and what one save has found out that spares the next some work.
pub struct Rewriter {
    key: Option<Key>,
    /// The packages that have passed `verify`, or that were written here.
    verified: Cache<Stamp, ()>,
    checkpoints: Cache<Stamp, Checkpoint>,
    digests: Cache<Stamp, Arc<Digests>>,
}

impl Rewriter {
    pub fn new(key: Option<Key>) -> Self {
        Self {
            key,
            verified: Cache::new(SMALL_CACHE),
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

    /// Whether the digests and signatures that a rewrite replaces are sound. This may run gpg.
    pub fn verify(&self, opened: &Opened<'_>) -> Result<()> {
        let Opened {
            package,
            file,
            path,
        } = opened;
        if self.verified.get(&file.stamp).is_some() {
            return Ok(());
        }
        opened.consistent(package.verify_metadata(file))?;
        if let Some(key) = self.key.as_ref().filter(|_| package.protection().is_some()) {
            let signed = opened.consistent(package.signatures(file, key.keyring()))?;
            trust::check_editable(&signed, &key.sample().key).at(path)?;
        }
        self.verified.insert(file.stamp, (), 0);
        Ok(())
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

    /// Writes the next version of `old` to `staged`, syncs it, and reads it back.
    pub fn rewrite(
        &self,
        old: &Opened<'_>,
        rewrite: Rewrite<'_>,
        staged: &Staged<'_>,
        needs_digests: bool,
    ) -> Result<Option<Digests>> {
        let signer = self.key.as_ref().map(|key| key as &dyn Signer);
        let time = PackageTime::after(&old.stamp());
        let pieces = match (rewrite, signer) {
            (Rewrite::Entries(draft), _) => old.package.rewrite(draft, signer, time.min_len)?,
            (_, Some(signer)) => old.package.signed_anew(&old.file, signer, time.min_len)?,
            (_, None) => return Err(Protection::Signed.into()),
        };
        let write = || {
            write_pieces(&old.file.file, &pieces, &staged.file)?;
            staged.file.set_modified(time.mtime)?;
            staged.take_owner(&old.stamp())?;
            staged.finish(&old.file)?;
            read_back(&staged.file, rewrite.entries())
        };
        if !needs_digests {
            return write().map(|()| None);
        }
        let checkpoint = self.checkpoints.get(&old.stamp());
        Digests::alongside(&old.file, &pieces, checkpoint, write).map(Some)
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

fn read_back(new: &File, draft: &Draft) -> Result<()> {
    let new = OpenFile::new(new.try_clone()?)?;
    let failure = match format::parse(&new).and_then(|package| package.holds(&new, draft)) {
        Ok(true) => return Ok(()),
        Ok(false) => Error::new(Errno::IO, "it holds other entries"),
        Err(error) => error,
    };
    Err(failure.about("the new file does not read back"))
}
