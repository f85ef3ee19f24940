//! Whether a save would fit on the disk, asked while the answer can still reach a shell.
//!
//! Reflinks, compression and reserved blocks make the free space a poor judge. So it only rules
//! out trouble, and where it cannot, the save is rehearsed: written, and thrown away.

use std::collections::HashMap;
use std::path::Path;
use std::time::Instant;

use super::dir::Dir;
use super::file::Stamp;
use super::index::{self, StagedIndex};
use super::lock::Lock;
use super::staged::Staged;
use super::times::Urgency;
use super::{Store, retry_if_stale};
use crate::error::{Errno, Result};
use crate::format::Draft;
use crate::format::index::entry_fields;

/// More than a save needs beside its contents, in bytes and in files.
const SPARE: u64 = 1 << 20;
const SPARE_FILES: u64 = 16;

impl Store {
    /// Fails with ENOSPC if the package could not be saved with `edit`, which adds at most `len`
    /// bytes. Any other trouble is left for the save to find.
    pub fn check_room(
        &self,
        path: &Path,
        len: u64,
        mut edit: impl FnMut(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let size = |path: &Path| Stamp::of(path).map_or(0, |file| file.size);
        let index = self.indexes.find(path).ok().flatten();
        // `Packages.gz` is no larger than `Packages`.
        let for_index = index.map_or(0, |dir| 2 * (size(&dir.join(index::PLAIN)) + len));
        let for_all = size(path).saturating_add(len + for_index);
        if has_free(path, for_all) && index.is_none_or(|dir| has_free(dir, for_index)) {
            return Ok(());
        }
        match retry_if_stale(|| self.rehearse(path, index, &mut edit)) {
            Err(error) if error.errno() == Errno::NOSPC => {
                Err(error.about(format_args!("cannot save {}", path.display())))
            }
            _ => Ok(()),
        }
    }

    fn rehearse(
        &self,
        path: &Path,
        index: Option<&Path>,
        edit: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let opened = self.open(path)?;
        let mut draft = opened.draft()?;
        edit(&mut draft)?;
        if draft.changes().is_empty() {
            return Ok(());
        }
        let (dir, name) = Dir::holding(path)?;
        let lock = Lock::acquire(&dir, name)?;
        let staged = Staged::create(&lock, name)?;
        self.rewrite(&opened, &draft, &staged, false)?;

        let Some(index) = index else { return Ok(()) };
        let _for_the_marker = Staged::create(&lock, name)?;
        let index_dir = Dir::open(index)?;
        let lock = Lock::acquire(&index_dir, index::PLAIN.as_ref())?;
        if !self.backlog.may_defer(Instant::now()) {
            let fields = entry_fields(&draft);
            let update = HashMap::from([(index::stanza_path(index, path), &fields)]);
            StagedIndex::new(&lock, &update, Urgency::Usual)?;
        }
        Ok(())
    }
}

fn has_free(path: &Path, len: u64) -> bool {
    rustix::fs::statvfs(path).ok().is_none_or(|disk| {
        // Some filesystems do not count their files, or even their blocks.
        let has_files = disk.f_files == 0 || disk.f_favail >= SPARE_FILES;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        has_files && (disk.f_blocks == 0 || free >= len.saturating_add(SPARE))
    })
}
