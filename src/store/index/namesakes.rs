//! Packages with one file name in different directories, such as those of `acct-user/X` and
//! `acct-group/X`.
//!
//! Before 3.0.83, Portage finds a file's stanza by file name, size and mtime alone. Of two files
//! that agree in all three, `emaint binhost --fix` drops one from the index. So a file that we write
//! gets an mtime that no namesake of its size has. The caller holds the index's lock, under which
//! every save replaces its file.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use super::file::package_of;
use super::offsets::StanzaOffsets;
use super::pending::PendingStanzas;
use crate::error::Result;
use crate::format::index::Block;
use crate::store::disk::file::{OpenFile, Stamp};
use crate::store::reader::Reader;

/// What Portage compares, once the file names are equal.
#[derive(PartialEq, Eq, Hash)]
struct SizeAndTime {
    size: u64,
    seconds: i64,
}

/// The sizes and mtimes that belong to a package's namesakes.
pub struct Namesakes {
    taken: HashSet<SizeAndTime>,
}

impl SizeAndTime {
    fn of_file(file: &Stamp) -> Self {
        Self {
            size: file.size,
            seconds: file.mtime_seconds(),
        }
    }

    fn of_stanza(stanza: &Block) -> Option<Self> {
        let text = |key| str::from_utf8(stanza.get(key)?).ok();
        Some(Self {
            size: text("SIZE")?.parse().ok()?,
            seconds: text("MTIME")?.parse().ok()?,
        })
    }
}

impl Namesakes {
    /// The namesakes that the index in `index` lists. A stanza may be behind its file, and Portage
    /// would take that stanza for a file of ours that matches it, so both count.
    pub fn listed(offsets: &StanzaOffsets, index: &Path, package: &Path) -> Result<Self> {
        let stanzas = offsets.namesakes(index, package)?;
        let mut namesakes = Self {
            taken: stanzas.iter().filter_map(SizeAndTime::of_stanza).collect(),
        };
        for file in stanzas
            .iter()
            .filter_map(|stanza| package_of(index, stanza))
        {
            namesakes.add_file(&file);
        }
        Ok(namesakes)
    }

    fn add_file(&mut self, package: &Path) {
        let file = Stamp::of(package).ok();
        self.taken.extend(file.as_ref().map(SizeAndTime::of_file));
    }

    fn is_empty(&self) -> bool {
        self.taken.is_empty()
    }

    /// If a namesake has the file's size and mtime, gives the file the next second that is free, and
    /// returns that.
    pub fn set_apart(&self, file: &File) -> Result<Option<i64>> {
        if self.is_empty() {
            return Ok(None);
        }
        let stamp = Stamp::of_open(file)?;
        let mut wanted = SizeAndTime::of_file(&stamp);
        let mut delay = Duration::ZERO;
        while self.taken.contains(&wanted) {
            wanted.seconds += 1;
            delay += Duration::from_secs(1);
        }
        if delay.is_zero() {
            return Ok(None);
        }
        file.set_modified(stamp.mtime() + delay)?;
        file.sync_all()?;
        Ok(Some(wanted.seconds))
    }

    /// Like `set_apart`, for a package that is in place already, if it is still the version `saved`.
    /// A failure is only logged, because it must not hold up the index.
    fn set_apart_in_place(&self, package: &Path, saved: &Stamp) {
        let opened = OpenFile::open(package).ok();
        if let Some(opened) = opened.filter(|opened| opened.stamp == *saved)
            && let Err(error) = self.set_apart(&opened.file)
        {
            log::warn!(
                "{}: has the name, size and mtime of another package, so Portage before 3.0.83 \
                 may drop one of them; cannot change its mtime: {error}",
                package.display()
            );
        }
    }
}

/// A save cannot know of a namesake whose first stanza is still pending, in this process or
/// another. So each package is compared with its namesakes again before its stanza is written.
pub fn set_pending_apart(
    offsets: &StanzaOffsets,
    reader: &Reader,
    index: &Path,
    stanzas: &mut PendingStanzas,
) -> Result<()> {
    if stanzas.values().all(|pending| pending.written.is_some()) {
        return Ok(());
    }
    offsets.refresh(index)?;
    let mut earlier_by_name: HashMap<_, Vec<&Path>> = HashMap::new();
    for (package, pending) in stanzas {
        let mut namesakes = Namesakes::listed(offsets, index, package)?;
        let earlier = earlier_by_name.entry(package.file_name()).or_default();
        earlier.iter().for_each(|other| namesakes.add_file(other));
        earlier.push(package);
        // Only a file that xpakfs has written may get another mtime.
        if !namesakes.is_empty()
            && pending.update_now(reader, index, package)?.is_some()
            && let Some(saved) = &pending.last_saved
        {
            namesakes.set_apart_in_place(package, &saved.stamp);
        }
    }
    Ok(())
}
