//! Writing the next version of a package, beside the present one.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use super::digest::Digests;
use super::file::OpenFile;
use super::staged::Staged;
use super::times::PackageTime;
use super::{Opened, Store, changed_meanwhile};
use crate::error::{Errno, Error, Result};
use crate::format::signature::Signer;
use crate::format::{Draft, Package, Piece};

impl Store {
    /// Writes `old` with the entries of `draft` to `staged`, syncs it, and reads it back.
    pub(super) fn rewrite(
        &self,
        old: &Opened<'_>,
        draft: &Draft,
        staged: &Staged<'_>,
        needs_digests: bool,
    ) -> Result<Option<Digests>> {
        let signer = self.gpg.as_ref().map(|gpg| gpg as &dyn Signer);
        let time = PackageTime::after(&old.stamp());
        let pieces = old.package.rewrite(draft, signer, time.min_len)?;
        let write = || {
            write_pieces(&old.file.file, &pieces, &staged.file)?;
            staged.file.set_modified(time.mtime)?;
            staged.take_owner(&old.stamp())?;
            staged.finish(&old.file)?;
            read_back(&staged.file, draft)
        };
        if !needs_digests {
            return write().map(|()| None);
        }
        let checkpoint = self.checkpoints.get(&old.stamp());
        Digests::alongside(&old.file, &pieces, checkpoint, write).map(Some)
    }
}

/// Between files `io::copy` uses `copy_file_range`, which shares blocks where the filesystem can.
fn write_pieces(mut old: &File, pieces: &[Piece], mut new: &File) -> Result<()> {
    for piece in pieces {
        match piece {
            Piece::New(bytes) => new.write_all(bytes)?,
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
    let failure = match Package::parse(&new).and_then(|package| package.holds(&new, draft)) {
        Ok(true) => return Ok(()),
        Ok(false) => Error::new(Errno::IO, "it holds other entries"),
        Err(error) => error,
    };
    Err(failure.about("the new file does not read back"))
}
