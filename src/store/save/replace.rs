//! Putting a package's next version in its place, under its lock and with its stanza.
//!
//! Everything that needs disk space is written and synced before the package is replaced, so a
//! save that fails has changed nothing.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use super::rewrite::{Hashing, Rewrite, Rewriter};
use crate::error::{Errno, Error, Result};
use crate::format::index::{PackedFields, entry_fields};
use crate::store::digest::Digests;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::{Stamp, changed_meanwhile};
use crate::store::disk::interrupt;
use crate::store::disk::lock::Lock;
use crate::store::disk::staged::Staged;
use crate::store::index::{Agreement, Indexes, Stanza};
use crate::store::reader::Opened;

/// A package that is locked for a save.
pub struct Replacement<'a> {
    pub indexes: &'a Indexes,
    pub rewriter: &'a Rewriter,
    pub lock: Lock<'a>,
    /// The package's name in the directory of the lock.
    pub name: &'a OsStr,
    pub started: Instant,
    pub is_strict: bool,
}

impl Replacement<'_> {
    /// Replaces the package. `pause` runs just before the new file appears, and its result is
    /// returned with the new stamp.
    pub fn run<G>(
        &self,
        opened: Opened<'_>,
        rewrite: Rewrite<'_>,
        pause: impl Fn() -> G,
    ) -> Result<(Stamp, G)> {
        let before = opened.stamp();
        self.replace(opened, rewrite, pause)
            .map_err(|error| blame(error, self.lock.dir(), self.name, &before))
    }

    /// Writes what `run` would write, and throws it away.
    pub fn rehearse(&self, opened: &Opened<'_>, rewrite: Rewrite<'_>) -> Result<()> {
        let staged = Staged::create(&self.lock, self.name)?;
        self.rewriter
            .rewrite(opened, rewrite, &staged, Hashing::Skipped)?;
        let Some(index) = self.indexes.find(opened.path)? else {
            return Ok(());
        };
        let _for_the_marker = Staged::create(&self.lock, self.name)?;
        self.indexes.rehearse(&Stanza {
            index,
            package: opened.path,
            file: &staged.file,
            fields: PackedFields::new(&entry_fields(rewrite.entries())),
            started: self.started,
        })
    }

    /// Makes the package, which must not exist yet, from `original`. It joins the original's index.
    /// `announce` runs just before the new file appears.
    pub fn add(
        &self,
        original: &Opened<'_>,
        rewrite: Rewrite<'_>,
        announce: impl Fn(),
    ) -> Result<()> {
        let dir = self.lock.dir();
        let path = self.lock.dir().join(self.name);
        let add = || {
            let index = self.indexes.find_when_settled(original.path)?;
            let (staged, digests) = self.stage(original, rewrite, index)?;
            original.file.ensure_unchanged()?;
            let place = || {
                announce();
                Ok((staged.place_as_new()?, ()))
            };
            let (stamp, ()) = match index.zip(digests.as_ref()) {
                Some((index, digests)) => {
                    let stanza = self.stanza(index, &path, &staged, rewrite, digests)?;
                    self.indexes.add(stanza, &digests.md5, dir, place)?
                }
                None => place()?,
            };
            self.rewriter.remember(stamp, digests);
            Ok(())
        };
        add().map_err(|error: Error| error.about(format_args!("cannot save {}", path.display())))
    }

    /// Removes the version `opened` and its stanza. `announce` runs just before the file goes.
    pub fn remove(&self, opened: Opened<'_>, announce: impl Fn()) -> Result<()> {
        let dir = self.lock.dir();
        let path = opened.path;
        let before = opened.stamp();
        drop(opened);
        let unlink = || {
            announce();
            self.lock.guard(|| {
                if dir.stamp(self.name)? != before {
                    return Err(changed_meanwhile());
                }
                dir.remove(self.name).and_then(|()| dir.sync())
            })
        };
        match self.indexes.find_when_settled(path)? {
            Some(index) => self.indexes.remove(index, path, dir, self.started, unlink),
            None => unlink(),
        }
        .map_err(|error| error.about(format_args!("cannot remove {}", path.display())))
    }

    fn replace<G>(
        &self,
        opened: Opened<'_>,
        rewrite: Rewrite<'_>,
        pause: impl Fn() -> G,
    ) -> Result<(Stamp, G)> {
        let dir = self.lock.dir();
        let path = opened.path;
        let before = opened.stamp();
        if dir.stamp(self.name)? != before {
            return Err(changed_meanwhile());
        }
        let index = self.indexes.find_when_settled(path)?;
        let (staged, digests) = self.stage(&opened, rewrite, index)?;
        // Network filesystems keep a replaced file under a hidden name while it is open.
        drop(opened);

        let swap = || {
            interrupt::commit()?;
            let paused = pause();
            Ok((staged.replace_version(&before)?, paused))
        };
        let (after, paused) = match index.zip(digests.as_ref()) {
            Some((index, digests)) => {
                let stanza = self.stanza(index, path, &staged, rewrite, digests)?;
                self.indexes
                    .update(stanza, &digests.md5, dir, &before, swap)?
            }
            None if self.indexes.find_when_settled(path)?.is_some() => {
                return Err(changed_meanwhile());
            }
            None => swap()?,
        };
        self.rewriter.remember(after, digests);
        Ok((after, paused))
    }

    /// Writes the new file under a hidden name, unless the payload of `old` has rotted. Returns its
    /// digests too if `old` has an index.
    fn stage(
        &self,
        old: &Opened<'_>,
        rewrite: Rewrite<'_>,
        index: Option<&Path>,
    ) -> Result<(Staged<'_>, Option<Digests>)> {
        let staged = Staged::create(&self.lock, self.name)?;
        let hashing = index.map_or(Hashing::Skipped, |_| Hashing::Needed);
        let digests = self.rewriter.rewrite(old, rewrite, &staged, hashing)?;
        if let Some((index, digests)) = index.zip(digests.as_ref())
            && !old.package.has_own_digests()
        {
            let found = Digests::resumed(&old.file, Some(digests.checkpoint.clone()))?;
            let agreement = self
                .indexes
                .agreement(index, old.path, &old.stamp(), &found)?;
            check_payload(agreement, old.path, self.is_strict)?;
        }
        Ok((staged, digests))
    }

    fn stanza<'p>(
        &self,
        index: &'p Path,
        package: &'p Path,
        staged: &'p Staged<'_>,
        rewrite: Rewrite<'_>,
        digests: &Digests,
    ) -> Result<Stanza<'p>> {
        let fields = digests.evaluated_stanza(&Stamp::of_open(&staged.file)?, rewrite.entries());
        Ok(Stanza {
            index,
            package,
            file: &staged.file,
            fields: PackedFields::new(&fields),
            started: self.started,
        })
    }
}

/// New digests would vouch for the payload, and destroy the only sign that it has rotted.
pub fn check_payload(agreement: Agreement, path: &Path, is_strict: bool) -> Result<()> {
    match agreement {
        Agreement::Corrupt => {
            return Err(corrupt());
        }
        Agreement::Doubtful if is_strict => {
            let cause = "it does not match its digests in the index; if it was changed on purpose \
                run xpakfs check --reindex, else rebuild it";
            return Err(Error::new(Errno::INVAL, cause));
        }
        Agreement::Doubtful => log::warn!(
            "{}: did not match its digests in the index, which now vouches for it; \
             rebuild it unless it was changed on purpose",
            path.display()
        ),
        Agreement::Sound | Agreement::Unknown => {}
    }
    Ok(())
}

pub fn corrupt() -> Error {
    let cause = "it does not match its digests in the index although its size and mtime do, \
        so it may be corrupt; rebuild it or fetch it again";
    Error::new(Errno::IO, cause)
}

/// Names the package in a save's error. If another program has written the package in place during
/// the save, any error may follow from that, so the error becomes ESTALE and the save is retried.
fn blame(error: Error, dir: &Dir, name: &OsStr, before: &Stamp) -> Error {
    let error = match dir.stamp(name) {
        Ok(now) if now.is_same_file(before) && !now.is_same_content(before) => changed_meanwhile(),
        _ => error,
    };
    error.about(format_args!("cannot save {}", dir.join(name).display()))
}
