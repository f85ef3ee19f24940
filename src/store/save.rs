//! The one way in which a package changes.
//!
//! Everything that needs disk space is written and synced before the package is replaced, so a
//! save that fails has changed nothing.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use super::access::{self, Caller};
use super::backlog::{Debt, remove_markers};
use super::digest::Digests;
use super::dir::Dir;
use super::file::{OpenFile, Stamp};
use super::index::{self, StagedIndex};
use super::leftover::Kind;
use super::lock::Lock;
use super::staged::Staged;
use super::{Opened, Store, changed_meanwhile, retry_if_stale};
use crate::error::{At, Errno, Error, Result};
use crate::format::index::{Fields, entry_fields};
use crate::format::{Change, Draft, Package, Piece, Protection, Signer, lint};

pub struct Saved {
    /// The version that the edit was applied to.
    pub before: Stamp,
    pub after: Stamp,
    pub changes: Vec<Change>,
}

impl Store {
    /// Applies `edit` to the package as it is on disk, durably, and updates the index and history.
    ///
    /// `edit` runs again if another program changes the package meanwhile. `pause` runs once all
    /// waiting is over, just before the new file appears, and what it returns is handed back: a
    /// caller can lock its own picture of the package there, and update both as one step.
    pub fn save<G>(
        &self,
        path: &Path,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
        pause: impl Fn() -> G,
    ) -> Result<(Saved, G)> {
        let is_closed = self.is_closed.read();
        if *is_closed {
            return Err(Error::new(
                Errno::NOTCONN,
                "not saved, because xpakfs is stopping",
            ))
            .at(path);
        }
        let started = Instant::now();
        let (dir, name) = Dir::holding(path)?;
        let mut lock = None;
        retry_if_stale(|| {
            let opened = self.open(path)?;
            let before = opened.stamp();
            let mut draft = opened.draft()?;
            let old_faults = lint::faults(&draft, name.as_bytes());
            edit(&mut draft).at(path)?;
            let changes = draft.changes();
            if changes.is_empty() {
                return Ok((
                    Saved {
                        before,
                        after: before,
                        changes,
                    },
                    pause(),
                ));
            }

            self.check_writable(&opened, None)?;
            let lock = match &mut lock {
                Some(lock) => lock,
                None => lock.insert(Lock::acquire(&dir, name)?),
            };
            let (after, paused) = self
                .replace(lock, name, opened, &draft, started, &pause)
                .map_err(|error| {
                    // A file that changed under us fails in any number of ways, and deserves another try.
                    let has_changed = dir.stamp(name).is_ok_and(|now| {
                        now.is_same_file(&before) && !now.is_same_content(&before)
                    });
                    if has_changed {
                        changed_meanwhile()
                    } else {
                        error
                    }
                    .about(format_args!("cannot save {}", path.display()))
                })?;

            self.backlog.count_save(started);
            if let Some(history) = &self.history {
                history.record(path, &changes);
            }
            log::info!("saved {}", path.display());
            for fault in lint::faults(&draft, name.as_bytes())
                .iter()
                .filter(|fault| !old_faults.contains(fault))
            {
                log::warn!(
                    "{}: saved as written, but Portage will reject it: {fault}",
                    path.display()
                );
            }
            Ok((
                Saved {
                    before,
                    after,
                    changes,
                },
                paused,
            ))
        })
    }

    /// Whether a save could succeed, and for a caller, whether they could make it themselves.
    pub fn check_writable(&self, opened: &Opened<'_>, caller: Option<&Caller>) -> Result<()> {
        let Opened {
            path,
            file,
            package,
        } = opened;
        if let Some(protection) = self.protection(package) {
            return Err(protection).at(path);
        }
        access::check_replaceable(path, caller)?;
        access::check_owner_can_stay(path, &file.stamp).at(path)?;
        if let Some(index) = self.indexes.find(path)? {
            let refusal = |error: Error| {
                error.about(format_args!(
                    "{}: its index cannot be written",
                    path.display()
                ))
            };
            access::check_replaceable(&index.join(index::PLAIN), caller).map_err(refusal)?;
            if index::open(&index.join(index::GZIPPED))
                .map_err(refusal)?
                .is_some()
            {
                access::check_replaceable(&index.join(index::GZIPPED), caller).map_err(refusal)?;
            }
        }
        if let (Some(gpg), Some(_), None) = (
            &self.gpg,
            package.protection(),
            self.verified.get(&file.stamp),
        ) {
            opened.consistent(package.verify_signatures(file, gpg))?;
            self.verified.insert(file.stamp, (), 0);
        }
        Ok(())
    }

    /// Why this store cannot rewrite the package, if it cannot.
    pub fn protection(&self, package: &Package) -> Option<Protection> {
        package
            .protection()
            .filter(|&protection| protection != Protection::Signed || self.gpg.is_none())
    }

    fn replace<G>(
        &self,
        lock: &Lock<'_>,
        name: &OsStr,
        opened: Opened<'_>,
        draft: &Draft,
        started: Instant,
        pause: impl Fn() -> G,
    ) -> Result<(Stamp, G)> {
        let (path, before) = (opened.path, opened.stamp());
        if lock.dir().stamp(name)? != before {
            return Err(changed_meanwhile());
        }
        let index = self.indexes.find_when_settled(path)?;
        let staged = Staged::create(lock, name)?;
        let digests = self.write_package(&staged, &opened, draft, index.is_some())?;
        let is_signed = opened.package.protection().is_some();
        // Network filesystems keep a replaced file under a hidden name while it is open.
        drop(opened);

        let swap = || {
            let paused = pause();
            Ok((staged.replace_version(&before)?, paused))
        };
        let (after, paused) = match index.zip(digests.as_ref()) {
            Some((index, digests)) => {
                let fields = [
                    entry_fields(draft),
                    digests.fields(&Stamp::of_open(&staged.file)?),
                ]
                .concat();
                let stanza = Stanza {
                    index,
                    package: path,
                    fields,
                    md5: digests.md5.clone(),
                };
                self.with_stanza(
                    stanza,
                    lock.dir(),
                    &before,
                    self.backlog.may_defer(started),
                    swap,
                )?
            }
            None if self.indexes.find_when_settled(path)?.is_some() => {
                return Err(changed_meanwhile());
            }
            None => swap()?,
        };
        if let Some(checkpoint) = digests.and_then(|digests| digests.checkpoint) {
            self.checkpoints.insert(after, checkpoint, 256);
        }
        if is_signed {
            self.verified.insert(after, (), 0);
        }
        Ok((after, paused))
    }

    /// Writes the new package, syncs it, and reads it back.
    fn write_package(
        &self,
        staged: &Staged<'_>,
        old: &Opened<'_>,
        draft: &Draft,
        needs_digests: bool,
    ) -> Result<Option<Digests>> {
        let pieces = old
            .package
            .rewrite(draft, self.gpg.as_ref().map(|gpg| gpg as &dyn Signer))?;
        let write = || {
            write_pieces(&old.file.file, &pieces, &staged.file)?;
            staged.take_owner(&old.stamp())?;
            staged.finish(&old.file)?;
            let new = OpenFile::new(staged.file.try_clone()?)?;
            match Package::parse(&new).and_then(|package| package.holds(&new, draft)) {
                Ok(true) => Ok(()),
                Ok(false) => Err(Error::new(
                    Errno::IO,
                    "the new file does not read back as written",
                )),
                Err(error) => Err(error.about("the new file does not read back")),
            }
        };
        if needs_digests {
            Digests::alongside(
                &old.file,
                &pieces,
                self.checkpoints.get(&old.stamp()),
                write,
            )
            .map(Some)
        } else {
            write().map(|()| None)
        }
    }

    /// Runs `swap` under the index's lock, and sees to it that the stanza follows.
    fn with_stanza<G>(
        &self,
        stanza: Stanza<'_>,
        dir: &Dir,
        before: &Stamp,
        may_defer: bool,
        swap: impl FnOnce() -> Result<(Stamp, G)>,
    ) -> Result<(Stamp, G)> {
        let Stanza {
            index,
            package,
            fields,
            md5,
        } = stanza;
        let index_dir = Dir::open(index)?;
        let lock = Lock::acquire(&index_dir, index::PLAIN.as_ref())?;
        let update = HashMap::from([(index::stanza_path(index, package), &fields)]);
        let staged_index = (!may_defer)
            .then(|| StagedIndex::new(&lock, &update))
            .transpose()?;

        let name = package.file_name().unwrap_or_default();
        match dir.create(&Kind::Marker { md5: md5.clone() }.name_beside(name)) {
            Ok(_) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let md5s = vec![md5];
        let (after, paused) = swap().inspect_err(|error| {
            // Without an exchange, a failed sync of the directory leaves the new file in place.
            let is_ours = ![Errno::STALE, Errno::NOENT].contains(&error.errno())
                && dir.stamp(name).is_ok_and(|now| !now.is_same_file(before));
            if is_ours {
                self.backlog.owe(
                    index,
                    package,
                    Debt {
                        md5s: md5s.clone(),
                        last: None,
                    },
                );
            } else {
                remove_markers(package, &md5s);
            }
        })?;

        let committed = staged_index.map(StagedIndex::commit);
        if let Some(Ok(())) = committed {
            remove_markers(package, &md5s);
            return Ok((after, paused));
        }
        if let Some(Err(error)) = committed {
            log::error!(
                "{} is saved, but its stanza is not yet: {error}",
                package.display()
            );
        }
        self.backlog.owe(
            index,
            package,
            Debt {
                md5s,
                last: Some((after, fields)),
            },
        );
        Ok((after, paused))
    }
}

/// What the index in the directory `index` is to say of `package`.
struct Stanza<'a> {
    index: &'a Path,
    package: &'a Path,
    fields: Fields,
    md5: String,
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
