//! Putting a package's next version in its place, under its lock and with its stanza.
//!
//! Everything that needs disk space is written and synced before the package is replaced, so a
//! save that fails has changed nothing.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use super::rewrite::{Rewrite, Rewriter};
use crate::error::{Errno, Error, Result};
use crate::format::index::{PackedFields, entry_fields};
use crate::store::digest::Digests;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::{Stamp, changed_meanwhile};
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
    /// Returns the new version, and what `pause` returned just before that appeared.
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
        self.rewriter.rewrite(opened, rewrite, &staged, false)?;
        let Some(index) = self.indexes.find(opened.path)? else {
            return Ok(());
        };
        let _for_the_marker = Staged::create(&self.lock, self.name)?;
        self.indexes.rehearse(&Stanza {
            index,
            package: opened.path,
            fields: PackedFields::new(&entry_fields(rewrite.entries())),
            started: self.started,
        })
    }

    fn replace<G>(
        &self,
        opened: Opened<'_>,
        rewrite: Rewrite<'_>,
        pause: impl Fn() -> G,
    ) -> Result<(Stamp, G)> {
        let Self {
            ref lock,
            name,
            started,
            ..
        } = *self;
        let (path, before) = (opened.path, opened.stamp());
        if lock.dir().stamp(name)? != before {
            return Err(changed_meanwhile());
        }
        let index = self.indexes.find_when_settled(path)?;
        let staged = Staged::create(lock, name)?;
        let digests = self
            .rewriter
            .rewrite(&opened, rewrite, &staged, index.is_some())?;
        if let Some((index, digests)) = index.zip(digests.as_ref())
            && !opened.package.has_own_digests()
        {
            let old = Digests::resumed(&opened.file, Some(digests.checkpoint.clone()))?;
            let agreement = self.indexes.agreement(index, path, &before, &old)?;
            check_payload(agreement, path, self.is_strict)?;
        }
        // Network filesystems keep a replaced file under a hidden name while it is open.
        drop(opened);

        let swap = || {
            let paused = pause();
            Ok((staged.replace_version(&before)?, paused))
        };
        let (after, paused) = match index.zip(digests.as_ref()) {
            Some((index, digests)) => {
                let fields = digests.stanza(&Stamp::of_open(&staged.file)?, rewrite.entries());
                let stanza = Stanza {
                    index,
                    package: path,
                    fields: PackedFields::new(&fields),
                    started,
                };
                self.indexes
                    .update(stanza, &digests.md5, lock.dir(), &before, swap)?
            }
            None if self.indexes.find_when_settled(path)?.is_some() => {
                return Err(changed_meanwhile());
            }
            None => swap()?,
        };
        self.rewriter.remember(after, digests);
        Ok((after, paused))
    }
}

/// New digests would vouch for the payload, and destroy the only sign that it has rotted.
fn check_payload(agreement: Agreement, path: &Path, is_strict: bool) -> Result<()> {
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

/// A file that is written in place under a save fails it in any number of ways, and each of them
/// deserves another try.
fn blame(error: Error, dir: &Dir, name: &OsStr, before: &Stamp) -> Error {
    let error = match dir.stamp(name) {
        Ok(now) if now.is_same_file(before) && !now.is_same_content(before) => changed_meanwhile(),
        _ => error,
    };
    error.about(format_args!("cannot save {}", dir.join(name).display()))
}
