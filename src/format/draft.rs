//! A package's entries in memory, being edited. A draft knows its net changes, so an edit that
//! ends where it began is no change.

use std::collections::BTreeMap;

use super::environment::{self, STORED, VIEW};
use super::limits::check_metadata_len;
use crate::error::{Errno, Result};

#[derive(Debug)]
pub struct Record {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
    /// Its position in the package, until it is edited.
    pub untouched: Option<usize>,
}

/// What became of one entry. `None` means that it is absent. `V` is its value, or a hash of that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change<V = Vec<u8>> {
    pub name: Vec<u8>,
    pub old: Option<V>,
    pub new: Option<V>,
    /// Where the old entry stood.
    pub position: usize,
}

#[derive(Debug, Default)]
pub struct Draft {
    records: Vec<Record>,
    /// The position and value that each edited name had at first.
    originals: BTreeMap<Vec<u8>, Option<(usize, Vec<u8>)>>,
    top_folder: Option<Vec<u8>>,
}

impl FromIterator<(Vec<u8>, Vec<u8>)> for Draft {
    fn from_iter<I: IntoIterator<Item = (Vec<u8>, Vec<u8>)>>(entries: I) -> Self {
        let records = entries
            .into_iter()
            .enumerate()
            .map(|(at, (name, value))| Record {
                name,
                value,
                untouched: Some(at),
            });
        Self {
            records: records.collect(),
            ..Self::default()
        }
    }
}

impl Draft {
    pub(super) fn records(&self) -> &[Record] {
        &self.records
    }

    /// Asks for a new top folder, in a format that has one.
    pub fn set_top_folder(&mut self, name: &[u8]) {
        self.top_folder = Some(name.to_vec());
    }

    pub(super) fn top_folder(&self) -> Option<&[u8]> {
        self.top_folder.as_deref()
    }

    /// A digest of the entries' names and values, whatever their order. History stores it.
    pub fn digest(&self) -> Vec<u8> {
        let records = self.records.iter();
        let sorted: BTreeMap<_, _> = records
            .map(|record| (&record.name, &record.value))
            .collect();
        let mut state = blake2b_simd::Params::new().hash_length(32).to_state();
        for part in sorted.into_iter().flat_map(<[_; 2]>::from) {
            state.update(&(part.len() as u64).to_be_bytes());
            state.update(part);
        }
        state.finalize().as_bytes().to_vec()
    }

    /// The value of a real entry.
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.position(name).map(|at| &*self.records[at].value)
    }

    /// An entry as Portage reads it: text, with each run of white space as one space.
    pub fn text(&self, name: &str) -> String {
        let text = String::from_utf8_lossy(self.get(name.as_bytes()).unwrap_or_default());
        let words = text.split(|c: char| c.is_whitespace() || ('\x1c'..='\x1f').contains(&c));
        let mut collapsed = String::with_capacity(text.len());
        for word in words.filter(|word| !word.is_empty()) {
            collapsed.extend([word, " "]);
        }
        collapsed.pop();
        collapsed
    }

    /// The value that a real entry had before any edit.
    pub fn original(&self, name: &[u8]) -> Option<&[u8]> {
        match self.originals.get(name) {
            Some(original) => original.as_ref().map(|(_, value)| &**value),
            None => self.get(name),
        }
    }

    /// Sets an entry, or the view: `environment.bz2` as plain text. A new entry goes last.
    pub fn write(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        if !self.is_view(name) {
            self.put(name, value, usize::MAX);
        } else if self.read(name).ok().as_deref() != Some(value) {
            check_metadata_len(value.len())?;
            let stored = environment::encode(value)?;
            self.put(STORED, &stored, usize::MAX);
        }
        Ok(())
    }

    pub fn append(&mut self, name: &[u8], more: &[u8]) -> Result<()> {
        let mut value = self.read(name)?;
        value.extend(more);
        self.write(name, &value)
    }

    /// Sets a real entry. A new one goes to `position`, or last if that is beyond the end.
    pub fn put(&mut self, name: &[u8], value: &[u8], position: usize) {
        self.remember(name);
        let record = Record {
            name: name.to_vec(),
            value: value.to_vec(),
            untouched: None,
        };
        match self.position(name) {
            Some(at) if self.records[at].value == value => {}
            Some(at) => self.records[at] = record,
            None => self
                .records
                .insert(position.min(self.records.len()), record),
        }
    }

    /// Removes every real entry of that name, so that no hidden duplicate takes its place.
    pub fn remove(&mut self, name: &[u8]) {
        self.remember(name);
        self.records.retain(|record| record.name != name);
    }

    /// The entry keeps its position, unless it replaces another.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        let position = self.position(from);
        if position.is_none() && !self.is_view(from) {
            return Err(Errno::NOENT.into());
        }
        let value = self.read(from)?;
        self.remove(from);
        if self.is_view(to) {
            return self.write(to, &value);
        }
        self.put(to, &value, position.unwrap_or(usize::MAX));
        Ok(())
    }

    /// Compresses plain text that an edit has put into `environment.bz2`, and says if it did.
    pub fn pack_environment(&mut self) -> Result<bool> {
        let (Some(original), Some(value)) = (self.originals.get(STORED), self.get(STORED)) else {
            return Ok(false);
        };
        let original = original.as_ref().map_or(&[][..], |(_, value)| value);
        if !self.is_view(VIEW) || value == original || !environment::is_text(value) {
            return Ok(false);
        }
        // With the original back in place, `write` keeps its bytes if the text has not changed.
        let original = original.to_vec();
        let text = value.to_vec();
        self.put(STORED, &original, usize::MAX);
        self.write(VIEW, &text).map(|()| true)
    }

    /// The net changes, in the order of the entries' old positions.
    pub fn changes(&self) -> Vec<Change> {
        let mut changes = Vec::new();
        for (name, original) in &self.originals {
            let old = original.as_ref().map(|(_, value)| &**value);
            let new = self.get(name);
            if old != new {
                let position = original
                    .as_ref()
                    .map_or(self.records.len(), |&(position, _)| position);
                changes.push(Change {
                    name: name.clone(),
                    old: old.map(Vec::from),
                    new: new.map(Vec::from),
                    position,
                });
            }
        }
        changes.sort_by_key(|change| change.position);
        changes
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        self.records.iter().rposition(|record| record.name == name)
    }

    fn is_view(&self, name: &[u8]) -> bool {
        environment::is_view(name, |name| self.position(name).is_some())
    }

    /// The value of an entry or the view, empty if there is none.
    fn read(&self, name: &[u8]) -> Result<Vec<u8>> {
        match self.get(STORED) {
            Some(stored) if self.is_view(name) => environment::decode(stored),
            _ => Ok(self.get(name).unwrap_or_default().to_vec()),
        }
    }

    fn remember(&mut self, name: &[u8]) {
        if !self.originals.contains_key(name) {
            let original = self.position(name).map(|at| {
                let record = &self.records[at];
                (record.untouched.unwrap_or(at), record.value.clone())
            });
            self.originals.insert(name.to_vec(), original);
        }
    }
}
