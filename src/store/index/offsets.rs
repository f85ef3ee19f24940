//! Where each index lists which packages, remembered for as long as the index stays the same.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::file::{self, PLAIN, stanza_path};
use crate::error::{At, Errno, Result};
use crate::format::index::Block;
use crate::store::disk::file::{OpenFile, Stamp};

/// A program that uses the library may meet any number of indexes in its life.
const MAX_INDEXES: usize = 1024;

#[derive(Default)]
pub struct StanzaOffsets {
    /// By the directory of the index.
    by_index: Mutex<HashMap<PathBuf, Table>>,
    hasher: RandomState,
}

/// What is remembered of one version of an index.
struct Table {
    stamp: Stamp,
    /// Sorted, which puts namesakes side by side.
    stanzas: Vec<Listed>,
    /// For how many seconds the header lets clients keep their copy.
    ttl: Option<f64>,
    is_ttl_reported: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    key: Key,
    offset: u64,
}

/// The hashes of a package's file name and of its path in the index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    name: u64,
    path: u64,
}

impl StanzaOffsets {
    /// Whether the index in `dir` lists the package.
    pub fn lists(&self, dir: &Path, package: &Path) -> Result<bool> {
        let key = self.key(stanza_path(dir, package));
        // Every save asks this several times, so a known index is not even opened.
        let stamp = match Stamp::of(&dir.join(PLAIN)) {
            Err(error) if error.errno() == Errno::NOENT => return Ok(false),
            stamp => stamp.ok(),
        };
        if let Some(table) = self.by_index.lock().get(dir)
            && Some(table.stamp) == stamp
        {
            return Ok(table.offset(key).is_some());
        }
        let found = self.consult(dir, |table| table.offset(key))?;
        Ok(matches!(found, Some((_, Some(_)))))
    }

    pub fn stanza(&self, dir: &Path, package: &Path) -> Result<Option<Block>> {
        let key = self.key(stanza_path(dir, package));
        match self.consult(dir, |table| table.offset(key))? {
            Some((index, Some(offset))) => stanza_at(&index, offset).map(Some),
            _ => Ok(None),
        }
    }

    /// The stanzas of the other packages with this one's file name. If the index had none when it
    /// was last consulted, this makes no system call.
    pub fn namesakes(&self, dir: &Path, package: &Path) -> Result<Vec<Block>> {
        let key = self.key(stanza_path(dir, package));
        let has_none = |table: &Table| table.namesakes(key).is_empty();
        if self.by_index.lock().get(dir).is_some_and(has_none) {
            return Ok(Vec::new());
        }
        let Some((index, offsets)) = self.consult(dir, |table| table.namesakes(key))? else {
            return Ok(Vec::new());
        };
        let stanzas = offsets.into_iter().map(|offset| stanza_at(&index, offset));
        stanzas.collect()
    }

    /// Reads the index again if it has changed since it was last consulted.
    pub fn refresh(&self, dir: &Path) -> Result<()> {
        self.consult(dir, |_| ()).map(drop)
    }

    /// The header's `TTL`, as last consulted. It is returned only once for each index.
    pub fn unreported_ttl(&self, dir: &Path) -> Option<f64> {
        let mut by_index = self.by_index.lock();
        let table = by_index.get_mut(dir)?;
        let ttl = table.ttl.filter(|_| !table.is_ttl_reported)?;
        table.is_ttl_reported = true;
        Some(ttl)
    }

    /// Opens the index in `dir`, and asks the table of that version. `None` if there is no index.
    fn consult<T>(&self, dir: &Path, ask: impl FnOnce(&Table) -> T) -> Result<Option<(File, T)>> {
        let path = dir.join(PLAIN);
        let Some(index) = file::open_following(&path)? else {
            return Ok(None);
        };
        let mut by_index = self.by_index.lock();
        if let Some(table) = by_index.get(dir).filter(|table| table.stamp == index.stamp) {
            return Ok(Some((index.file, ask(table))));
        }
        let was_ttl_reported = by_index.remove(dir).is_some_and(|old| old.is_ttl_reported);
        if by_index.len() == MAX_INDEXES {
            by_index.clear();
        }
        let mut table = self.read(&index, &path)?;
        table.is_ttl_reported = was_ttl_reported;
        let answer = ask(&table);
        by_index.insert(dir.to_owned(), table);
        Ok(Some((index.file, answer)))
    }

    fn read(&self, index: &OpenFile, path: &Path) -> Result<Table> {
        let mut stanzas = Vec::new();
        let mut is_well_formed = true;
        let header = file::read(&index.file, |stanza, offset| {
            let key = stanza.path().map(|path| self.key(&path));
            stanzas.extend(key.map(|key| Listed { key, offset }));
            is_well_formed &= stanza.is_well_formed();
        });
        let header = match header {
            // Text that has no stanza is another program's file, whatever else is odd about it.
            Err(error) if error.is_damage() && stanzas.is_empty() => Block::default(),
            header => header.at(path)?,
        };
        if !(stanzas.is_empty() || (header.is_well_formed() && is_well_formed)) {
            log::warn!(
                "{}: has malformed or non-UTF-8 lines, which are kept as they are",
                path.display()
            );
        }
        stanzas.sort_unstable();
        Ok(Table {
            stamp: index.stamp,
            stanzas,
            ttl: header.ttl(),
            is_ttl_reported: false,
        })
    }

    fn key(&self, path: &[u8]) -> Key {
        let name = path.rsplit(|&byte| byte == b'/').next();
        Key {
            name: self.hasher.hash_one(name),
            path: self.hasher.hash_one(path),
        }
    }
}

impl Table {
    /// Of several stanzas for one package, the last counts.
    fn offset(&self, key: Key) -> Option<u64> {
        let end = self.stanzas.partition_point(|listed| listed.key <= key);
        let last = self.stanzas[..end].last()?;
        (last.key == key).then_some(last.offset)
    }

    /// The offsets of the stanzas that have the key's file name and another path.
    fn namesakes(&self, key: Key) -> Vec<u64> {
        let is_before = |listed: &Listed| listed.key.name < key.name;
        let from_first = self.stanzas[self.stanzas.partition_point(is_before)..].iter();
        from_first
            .take_while(|listed| listed.key.name == key.name)
            .filter(|listed| listed.key != key)
            .map(|listed| listed.offset)
            .collect()
    }
}

fn stanza_at(mut index: &File, offset: u64) -> Result<Block> {
    let mut stanza = Block::default();
    index.seek(SeekFrom::Start(offset))?;
    stanza.read_next(&mut BufReader::new(index))?;
    Ok(stanza)
}
