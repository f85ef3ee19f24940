//! Saves that make or remove a whole file: the copy of a moved package, and its undoing. Nothing
//! is overwritten, and a copy is removed only while its original holds the same payload.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use rustix::fs::{self, Access, AtFlags};

use super::rewrite::Rewrite;
use super::{Run, Saver, log_save};
use crate::error::{At, Errno, Error, Result};
use crate::format::name::FileName;
use crate::format::{Draft, Input, metadata};
use crate::store::disk::dir::Dir;
use crate::store::disk::file::{Stamp, retry_if_stale};
use crate::store::disk::leftover::MAX_NAME;
use crate::store::history::{Copied, Origin};
use crate::store::reader::Opened;

impl Saver {
    /// Saves `original` with `edit` as the new file `path`, which joins the original's index.
    /// Missing directories are made like the original's.
    pub fn copy(
        &self,
        original: &Path,
        path: &Path,
        run: Run<'_>,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let _entered = self.enter(path)?;
        let started = Instant::now();
        let name = path.file_name().unwrap_or_default();
        check_free(path)?;
        retry_if_stale(|| {
            let opened = self.reader.open(original)?;
            let mut draft = opened.draft()?;
            edit(&mut draft).at(path)?;
            draft.set_top_folder(FileName::parse(name.as_bytes()).stem);
            let Run::Real(origin) = run else {
                return self.check_savable(&opened);
            };
            self.check_writable(&opened, None)?;

            let dir = Dir::make_holding(path, original)?;
            let lock = self.lock(&dir, name, started)?;
            let copy = Copied {
                original: original.to_owned(),
                digest: draft.digest(),
                is_removed: false,
            };
            self.recorded(path, origin, &copy, &draft, |record| {
                lock.add(&opened, Rewrite::Entries(&draft), record)
            })?;
            let faults = metadata::new_faults(&draft, path.as_os_str().as_bytes());
            log_save(path, &faults);
            Ok(())
        })
    }

    /// Removes `path`, a copy of `original`, and its stanza. `rewind` turns the copy's entries back
    /// into the original's for history, and fails if the copy is to stay.
    pub fn remove_copy(
        &self,
        original: &Path,
        path: &Path,
        run: Run<'_>,
        mut rewind: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let _entered = self.enter(path)?;
        let started = Instant::now();
        let (dir, name) = Dir::holding(path)?;
        retry_if_stale(|| {
            let opened = self.reader.open(path)?;
            let mut draft = opened.draft()?;
            let copy = Copied {
                original: original.to_owned(),
                digest: draft.digest(),
                is_removed: true,
            };
            rewind(&mut draft).at(path)?;
            self.check_redundant(&opened, original)?;
            self.check_writable(&opened, None)?;
            let Run::Real(origin) = run else {
                return Ok(());
            };
            let lock = self.lock(&dir, name, started)?;
            self.recorded(path, origin, &copy, &draft, |record| {
                lock.remove(opened, record)
            })
        })
    }

    /// Runs `save`, which is to call its argument just before the file appears or goes.
    fn recorded(
        &self,
        path: &Path,
        origin: &Origin,
        copy: &Copied,
        draft: &Draft,
        save: impl FnOnce(&dyn Fn()) -> Result<()>,
    ) -> Result<()> {
        let Some(history) = &self.history else {
            return save(&|| ());
        };
        let attempt = history.begin(path, origin);
        save(&|| attempt.record_copy(copy.clone(), &draft.changes()))
            .inspect_err(|_| attempt.retract())
    }

    /// Once eclean-pkg has deleted the original, the copy is all that is left of the build.
    fn check_redundant(&self, copy: &Opened<'_>, original: &Path) -> Result<()> {
        let is_redundant = match self.reader.open(original) {
            Err(error) if error.errno() == Errno::NOENT || error.is_damage() => false,
            original => has_same_payload(copy, &original?)?,
        };
        if !is_redundant {
            let original = original.display();
            let cause = format!("it stays, because {original} is gone or holds another build");
            return Err(Error::new(Errno::NOENT, cause)).at(copy.path);
        }
        Ok(())
    }
}

/// Whether a new file could be made at `path`, with any directories that it needs.
fn check_free(path: &Path) -> Result<()> {
    if path.file_name().unwrap_or_default().len() > MAX_NAME {
        return Err(Errno::NAMETOOLONG).at(path);
    }
    let mut existing = path.ancestors().filter(|path| Stamp::of(path).is_ok());
    let nearest = existing.next().unwrap_or(path);
    if nearest == path {
        return Err(Errno::EXIST).at(path);
    }
    Dir::open(nearest)?;
    fs::accessat(fs::CWD, nearest, Access::WRITE_OK, AtFlags::EACCESS).at(nearest)
}

fn has_same_payload(one: &Opened<'_>, other: &Opened<'_>) -> Result<bool> {
    const CHUNK: u64 = 256 << 10;
    let [here, there] = [one, other].map(|opened| {
        let payload = opened.package.payload();
        payload.map_or(0..0, |payload| payload.range())
    });
    let len = here.end - here.start;
    if len != there.end - there.start {
        return Ok(false);
    }
    for offset in (0..len).step_by(CHUNK as usize) {
        let read = |opened: &Opened<'_>, start: u64| {
            let chunk = start + offset..start + len.min(offset + CHUNK);
            opened.consistent(opened.file.bytes(chunk))
        };
        if read(one, here.start)? != read(other, there.start)? {
            return Ok(false);
        }
    }
    Ok(true)
}
