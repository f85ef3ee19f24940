//! Where a file's bytes stand in the archive. A sparse file stores only some stretches of itself,
//! one after the other, and is zeros between them.

use std::ops::Range;

use crate::error::{Result, ensure};

const MAX_STRETCHES: usize = 1 << 20;

/// The stretches of a sparse file, in order and apart.
#[derive(Default)]
pub struct SparseMap(Vec<Stretch>);

struct Stretch {
    in_file: Range<u64>,
    /// The length of the stretches before it.
    after: u64,
}

impl SparseMap {
    pub fn push(&mut self, offset: u64, len: u64) -> Result<()> {
        ensure!(
            self.0.len() < MAX_STRETCHES,
            "a sparse file is over the limit of {MAX_STRETCHES} holes"
        );
        ensure!(
            offset >= self.end() && offset.checked_add(len).is_some(),
            "the map of a sparse file is out of order"
        );
        self.0.push(Stretch {
            in_file: offset..offset + len,
            after: self.stored_len(),
        });
        Ok(())
    }

    fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| last.in_file.end)
    }

    fn stored_len(&self) -> u64 {
        let last = self.0.last();
        last.map_or(0, |last| {
            last.after + (last.in_file.end - last.in_file.start)
        })
    }
}

pub struct Layout {
    len: u64,
    /// Where the stored bytes start in the archive.
    start: u64,
    map: Option<Box<SparseMap>>,
}

impl Layout {
    pub(super) fn whole(start: u64, len: u64) -> Self {
        Self {
            len,
            start,
            map: None,
        }
    }

    /// A file of `len` bytes, of which the archive has those in `map`.
    pub(super) fn sparse(start: u64, stored_len: u64, len: u64, map: SparseMap) -> Result<Self> {
        ensure!(
            map.end() <= len && map.stored_len() == stored_len,
            "the map of a sparse file does not match its size"
        );
        Ok(Self {
            len,
            start,
            map: Some(Box::new(map)),
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// The length without holes.
    pub fn stored_len(&self) -> u64 {
        self.map.as_ref().map_or(self.len, |map| map.stored_len())
    }

    /// The stored parts of a range within the file, each with its position in the archive.
    pub fn parts(&self, wanted: Range<u64>) -> Vec<(Range<u64>, u64)> {
        let Some(map) = &self.map else {
            return vec![(wanted.clone(), self.start + wanted.start)];
        };
        let first = (map.0).partition_point(|stretch| stretch.in_file.end <= wanted.start);
        map.0[first..]
            .iter()
            .take_while(|stretch| stretch.in_file.start < wanted.end)
            .map(|Stretch { in_file, after }| {
                let part = in_file.start.max(wanted.start)..in_file.end.min(wanted.end);
                let position = self.start + after + (part.start - in_file.start);
                (part, position)
            })
            .collect()
    }

    /// The memory that this holds beside itself.
    pub fn weight(&self) -> usize {
        let map = self.map.as_ref();
        map.map_or(0, |map| map.0.capacity() * size_of::<Stretch>())
    }
}
