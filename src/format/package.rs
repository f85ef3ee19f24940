//! A package of any format: its table of entries, and what each format has to supply.

use std::ops::Range;

use super::draft::Draft;
use super::encoding::{Input, Preloaded};
use super::environment;
use super::flaw::Flaw;
use super::limits::{MAX_METADATA, check_entry_count};
use super::name::is_file_name;
use super::signature::{Signed, Signer, Verifier};
use crate::error::{Errno, Error, Result, ensure};

/// What differs between the formats once the entries have been found.
pub(super) trait Format: Send + Sync {
    fn kind(&self) -> PackageKind;

    fn value(&self, input: &dyn Input, _position: usize, entry: &Entry) -> Result<Vec<u8>> {
        input.bytes(entry.range.clone())
    }

    /// The part of the file that `value` reads. It is empty if the values are held in memory.
    fn values_range(&self) -> Range<u64> {
        0..0
    }

    fn value_len(&self, _input: &dyn Input, _position: usize, entry: &Entry) -> Result<u64> {
        Ok(entry.range.end - entry.range.start)
    }

    /// The pieces of a new file that holds the draft's entries in place of the present entries.
    fn rewrite(
        &self,
        draft: &Draft,
        signer: Option<&dyn Signer>,
        min_len: u64,
    ) -> Result<Vec<Piece>>;

    fn payload(&self) -> Option<PayloadPlace>;

    fn protection(&self) -> Option<Protection> {
        None
    }

    fn flaws(&self) -> Vec<Flaw> {
        Vec::new()
    }

    fn has_own_digests(&self) -> bool {
        false
    }

    /// Checks the digests that parsing passed over, which may mean reading the whole file.
    fn verify_digests(&self, _input: &dyn Input, _: Extent) -> Result<()> {
        Ok(())
    }

    fn signatures(&self, _input: &dyn Input, _verifier: &dyn Verifier) -> Result<Vec<Signed>> {
        Ok(Vec::new())
    }

    fn signed_anew(&self, _: &dyn Input, _: &dyn Signer, _min_len: u64) -> Result<Vec<Piece>> {
        Err(Error::new(Errno::NOTSUP, "only a gpkg can be signed"))
    }

    /// How many bytes the format holds in memory, not counting the entries' names.
    fn weight(&self) -> usize {
        0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    Metadata,
    Whole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackageKind {
    Xpak,
    Gpkg,
    Rpm,
}

/// Why a package cannot simply be rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    Signed,
    Rpm,
}

impl From<Protection> for Error {
    fn from(protection: Protection) -> Self {
        let cause = match protection {
            Protection::Signed => "the package is signed; use -o sign=KEY to edit it",
            Protection::Rpm => "RPMs are read-only",
        };
        Self::new(Errno::ROFS, cause)
    }
}

/// Where a package keeps its payload, still packed.
pub enum PayloadPlace {
    Xpak(Range<u64>),
    /// Also has the pairs of algorithm and digest that the Manifest lists for the payload.
    Gpkg(Range<u64>, Vec<(String, String)>),
    Rpm(Range<u64>),
}

impl PayloadPlace {
    pub fn range(&self) -> Range<u64> {
        let (Self::Xpak(range) | Self::Gpkg(range, _) | Self::Rpm(range)) = self;
        range.clone()
    }
}

/// A stretch of a rewritten package.
#[derive(Debug)]
pub enum Piece {
    /// These bytes of the old file.
    Kept(Range<u64>),
    New(Vec<u8>),
}

pub(super) struct Entry {
    pub name: Box<[u8]>,
    /// Where the format finds the value.
    pub range: Range<u64>,
}

/// One version of a package's table of entries. Values are read from the file on demand.
pub struct Package {
    entries: Vec<Entry>,
    /// The position of the last entry of each name, sorted by name.
    by_name: Vec<usize>,
    metadata_len: u64,
    format: Box<dyn Format>,
}

impl Package {
    pub(super) fn new(
        entries: Vec<Entry>,
        metadata_len: u64,
        format: impl Format + 'static,
    ) -> Self {
        let mut by_name: Vec<usize> = (0..entries.len()).rev().collect();
        by_name.sort_by_key(|&position| &entries[position].name);
        by_name.dedup_by_key(|&mut position| &entries[position].name);
        Self {
            entries,
            by_name,
            metadata_len,
            format: Box::new(format),
        }
    }

    /// The entry's index in the table. If two entries share a name, the last counts, as in Portage.
    pub fn position(&self, name: &[u8]) -> Option<usize> {
        let found = self
            .by_name
            .binary_search_by_key(&name, |&at| &self.entries[at].name);
        found.ok().map(|found| self.by_name[found])
    }

    /// Where the format finds an entry's value.
    pub(super) fn range(&self, name: &[u8]) -> Option<Range<u64>> {
        self.position(name).map(|at| self.entries[at].range.clone())
    }

    /// Each name once, in the package's order.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        let names = self.entries.iter().map(|entry| &*entry.name).enumerate();
        names
            .filter(|&(at, name)| self.position(name) == Some(at))
            .map(|(_, name)| name)
    }

    /// Whether `name` stands for the plain-text view of the saved environment here.
    pub fn is_view(&self, name: &[u8]) -> bool {
        environment::is_view(name, |name| self.position(name).is_some())
    }

    /// The value of an entry, or of the view.
    pub fn value(&self, input: &dyn Input, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if self.is_view(name) {
            let stored = self.value(input, environment::STORED)?;
            return stored
                .map(|stored| environment::decode(&stored))
                .transpose();
        }
        self.position(name)
            .map(|at| self.format.value(input, at, &self.entries[at]))
            .transpose()
    }

    /// The length of an entry's value, where possible without reading it.
    pub fn value_len(&self, input: &dyn Input, name: &[u8]) -> Result<Option<u64>> {
        match self.position(name) {
            Some(at) => self
                .format
                .value_len(input, at, &self.entries[at])
                .map(Some),
            None => Ok(self.value(input, name)?.map(|view| view.len() as u64)),
        }
    }

    /// The longest value that can be stored under `name` within the limits.
    pub fn room_for(&self, name: &[u8]) -> Result<u64> {
        /// Covers a tar header, a long name and the padding of the archive.
        const FRAMING: u64 = 16 << 10;
        let present = match self.range(name) {
            Some(range) => range.end - range.start,
            None if self.is_view(name) => return Ok(MAX_METADATA),
            None => check_entry_count(self.entries.len() + 1).map(|()| 0)?,
        };
        Ok(present + MAX_METADATA.saturating_sub(self.metadata_len + FRAMING))
    }

    /// Reads every entry, for editing.
    pub fn draft(&self, input: &dyn Input) -> Result<Draft> {
        let input = &Preloaded::new(input, self.format.values_range())?;
        let entries = self.entries.iter().enumerate();
        entries
            .map(|(at, entry)| Ok((entry.name.to_vec(), self.format.value(input, at, entry)?)))
            .collect()
    }

    /// The pieces of a new file with the entries of `draft`, which must come from this package.
    /// The file is padded to `min_len` with zeros, in a place that readers ignore.
    pub fn rewrite(
        &self,
        draft: &Draft,
        signer: Option<&dyn Signer>,
        min_len: u64,
    ) -> Result<Vec<Piece>> {
        check_entry_count(draft.records().len())?;
        self.format.rewrite(draft, signer, min_len)
    }

    /// Whether the package has exactly the entries of `draft`, in order.
    pub fn holds(&self, input: &dyn Input, draft: &Draft) -> Result<bool> {
        let input = &Preloaded::new(input, self.format.values_range())?;
        for (at, (entry, record)) in self.entries.iter().zip(draft.records()).enumerate() {
            if *entry.name != record.name || self.format.value(input, at, entry)? != record.value {
                return Ok(false);
            }
        }
        Ok(self.entries.len() == draft.records().len())
    }

    pub fn kind(&self) -> PackageKind {
        self.format.kind()
    }

    /// What Portage would refuse in the way that the file is put together.
    pub fn flaws(&self) -> Vec<Flaw> {
        // Portage unpacks the entries as files, and makes directories for them.
        let is_path = |name: &[u8]| name.split(|&byte| byte == b'/').all(is_file_name);
        let unusable = self.names().find(|name| !is_path(name));
        let mut flaws = self.format.flaws();
        flaws.extend(unusable.map(|name| Flaw::UnusableName(name.into())));
        flaws
    }

    /// `None` for a bare blob, and for a gpkg with no image.
    pub fn payload(&self) -> Option<PayloadPlace> {
        self.format.payload()
    }

    pub fn protection(&self) -> Option<Protection> {
        self.format.protection()
    }

    /// Whether the package carries digests of its payload. A rewrite keeps those digests.
    pub fn has_own_digests(&self) -> bool {
        self.format.has_own_digests()
    }

    /// Checks every digest that the package carries for itself.
    pub fn verify_digests(&self, input: &dyn Input) -> Result<()> {
        self.format.verify_digests(input, Extent::Whole)
    }

    /// Checks every digest that a rewrite would replace.
    pub fn verify_metadata(&self, input: &dyn Input) -> Result<()> {
        self.format.verify_digests(input, Extent::Metadata)
    }

    /// Each member that needs a signature, with the signatures that it has.
    pub fn signatures(&self, input: &dyn Input, verifier: &dyn Verifier) -> Result<Vec<Signed>> {
        self.format.signatures(input, verifier)
    }

    /// The pieces of a new file in which the signer's signatures replace all others.
    pub fn signed_anew(
        &self,
        input: &dyn Input,
        signer: &dyn Signer,
        min_len: u64,
    ) -> Result<Vec<Piece>> {
        self.format.signed_anew(input, signer, min_len)
    }

    /// Roughly the memory that this table takes.
    pub fn weight(&self) -> usize {
        let names: usize = self.entries.iter().map(|entry| entry.name.len() + 64).sum();
        names + self.format.weight()
    }
}

/// Refuses entries that overlap. A small file could otherwise claim a vast amount of content.
pub(super) fn ensure_disjoint(entries: &[Entry]) -> Result<()> {
    let mut ranges: Vec<_> = entries
        .iter()
        .map(|entry| &entry.range)
        .filter(|r| !r.is_empty())
        .collect();
    ranges.sort_unstable_by_key(|range| range.start);
    ensure!(
        ranges.is_sorted_by(|a, b| a.end <= b.start),
        "two entries overlap"
    );
    Ok(())
}
