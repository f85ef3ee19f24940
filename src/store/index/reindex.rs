//! A whole index as Portage would write it: corrected, sorted, counted and well formed.

use std::collections::HashMap;
use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::thread;

use super::file::{self, PLAIN, stanza_path};
use super::staged::StagedIndex;
use super::update::{Update, Updates};
use super::{Indexes, header};
use crate::error::{At, Result};
use crate::format::index::{Block, Fields, PackedFields};
use crate::store::disk::dir::Dir;
use crate::store::disk::file::Stamp;
use crate::store::disk::lock::Lock;
use crate::store::reader::Reader;
use crate::store::times::{Timing, until_next_second};

/// What is to become of a package's stanza.
pub struct Correction {
    pub package: PathBuf,
    /// The version of the file that was checked, or `None` for no file.
    pub stamp: Option<Stamp>,
    /// `None` drops the stanza.
    pub fields: Option<Fields>,
}

impl Indexes {
    /// Makes the corrections to the index in `dir` in one write, and mends the lines that
    /// Portage would misread. Below `part`, it also drops repeated stanzas. Makes the index if
    /// there is none. Returns the packages that were corrected, which leaves out any that changed
    /// meanwhile.
    pub fn reindex(
        &self,
        dir: &Path,
        part: &Path,
        mut corrections: Vec<Correction>,
    ) -> Result<Vec<PathBuf>> {
        let dir = Dir::open(dir)?;
        let lock = || Lock::acquire(&dir, PLAIN.as_ref());
        let mut time = {
            let lock = lock()?;
            // What was learnt of a package does not hold for a later version.
            corrections.retain(|checked| Stamp::of(&checked.package).ok() == checked.stamp);
            stage(&self.reader, &lock, part, &corrections)?.commit()?
        };
        let unseen = time.mtime();
        while !time.is_new && time.mtime() <= unseen {
            thread::sleep(until_next_second());
            time = StagedIndex::new(&lock()?, &Updates::new(), Timing::Final)?.commit()?;
        }
        Ok(corrections.into_iter().map(|made| made.package).collect())
    }
}

/// Of two stanzas for one package below `part`, the last stays. The builds of one version keep
/// their order, by which emerge picks among those with the same `BUILD_TIME`.
fn stage<'a>(
    reader: &Reader,
    lock: &'a Lock<'_>,
    part: &Path,
    corrections: &[Correction],
) -> Result<StagedIndex<'a>> {
    let dir = lock.dir().path();
    let path = lock.dir().join(PLAIN.as_ref());
    let mut stanzas = Vec::new();
    let mut positions = HashMap::new();
    let keep = |stanza: &Block, _| {
        let Some(package) = file::package_of(dir, stanza) else {
            return;
        };
        if package.starts_with(part)
            && let Some(earlier) = positions.insert(package, stanzas.len())
        {
            stanzas[earlier] = None;
        }
        stanzas.push(Some(stanza.clone()));
    };
    let old = file::open(&path)?;
    let mut header = match &old {
        Some(old) => {
            file::check_writable(dir, None)?;
            file::read(&old.file, keep).at(&path)?
        }
        None => Block::default(),
    };
    let mut makes_gzipped = file::has_compress_index(&header);
    if header.is_empty() {
        let listed = corrections
            .iter()
            .filter_map(|correction| Some((&*correction.package, correction.fields.as_ref()?)));
        (header, makes_gzipped) = header::first(reader, &listed.collect::<Vec<_>>());
    }
    header.mend();
    stanzas.iter_mut().flatten().for_each(Block::mend_stanza);

    let mut added = Vec::new();
    for Correction {
        package, fields, ..
    } in corrections
    {
        match (positions.get(package).map(|&at| &mut stanzas[at]), fields) {
            (Some(Some(stanza)), Some(fields)) => stanza.update(&header, fields),
            (Some(stanza), None) => *stanza = None,
            (_, Some(fields)) => added.push((stanza_path(dir, package), PackedFields::new(fields))),
            (None, None) => {}
        }
    }

    let mut stanzas: Vec<_> = stanzas.into_iter().flatten().collect();
    stanzas.sort_by_cached_key(|stanza| stanza.get("CPV").map(Vec::from));
    header.set("PACKAGES", Some(&stanzas.len().to_string()));
    header.set("VERSION", Some("0"));
    let mut content = Vec::new();
    for block in [header].into_iter().chain(stanzas) {
        content.extend(block.bytes());
    }
    let updates = added
        .iter()
        .map(|(path, fields)| (*path, Update::Add(fields)));
    StagedIndex::of(
        lock,
        old.as_ref(),
        makes_gzipped,
        Cursor::new(content),
        &updates.collect(),
        Timing::Final,
    )
}
