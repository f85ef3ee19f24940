//! Where each index lists which packages, remembered for as long as the index stays the same.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::file::{self, PLAIN, stanza_path};
use crate::error::{At, Result};
use crate::format::index::Block;
use crate::store::disk::file::{OpenFile, Stamp};

/// The offset of each stanza, by the hash of its path.
type Offsets = HashMap<u64, u64>;

/// A program that uses the library may meet any number of indexes in its life.
const MAX_INDEXES: usize = 1024;

#[derive(Default)]
pub struct StanzaOffsets {
    by_index: Mutex<HashMap<PathBuf, (Stamp, Offsets)>>,
    hasher: RandomState,
}

impl StanzaOffsets {
    /// Whether the index in `dir` lists the package.
    pub fn lists(&self, dir: &Path, package: &Path) -> Result<bool> {
        Ok(self.locate(dir, package)?.is_some())
    }

    pub fn stanza(&self, dir: &Path, package: &Path) -> Result<Option<Block>> {
        let Some((mut index, offset)) = self.locate(dir, package)? else {
            return Ok(None);
        };
        let mut stanza = Block::default();
        index.seek(SeekFrom::Start(offset))?;
        stanza.read_next(&mut BufReader::new(index))?;
        Ok(Some(stanza))
    }

    fn locate(&self, dir: &Path, package: &Path) -> Result<Option<(File, u64)>> {
        let index = dir.join(PLAIN);
        let Some(OpenFile { file, stamp }) = file::open_following(&index)? else {
            return Ok(None);
        };
        let package = self.hasher.hash_one(stanza_path(dir, package));
        let mut by_index = self.by_index.lock();
        if let Some((_, offsets)) = by_index.get(&index).filter(|(known, _)| *known == stamp) {
            return Ok(offsets.get(&package).map(|&offset| (file, offset)));
        }
        if by_index.remove(&index).is_none() && by_index.len() == MAX_INDEXES {
            by_index.clear();
        }
        let offsets = self.read(&file, &index)?;
        let found = offsets.get(&package).map(|&offset| (file, offset));
        by_index.insert(index, (stamp, offsets));
        Ok(found)
    }

    fn read(&self, index: &File, path: &Path) -> Result<Offsets> {
        let (mut offsets, mut is_well_formed) = (Offsets::new(), true);
        let header = file::read(index, |stanza, offset| {
            let package = stanza.path().map(|path| self.hasher.hash_one(&*path));
            offsets.extend(package.zip(Some(offset)));
            is_well_formed &= stanza.is_well_formed();
        });
        let header = match header {
            // Text that has no stanza is another program's file, whatever else is odd about it.
            Err(error) if error.is_damage() && offsets.is_empty() => return Ok(offsets),
            header => header.at(path)?,
        };
        if !(offsets.is_empty() || (header.is_well_formed() && is_well_formed)) {
            log::warn!(
                "{}: has malformed or non-UTF-8 lines, which are kept as they are",
                path.display()
            );
        }
        Ok(offsets)
    }
}
