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
    /// The total length of the earlier stretches, which is where this one starts in the stored
    /// bytes.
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

    /// The stretches that end after `offset`.
    fn past(&self, offset: u64) -> impl Iterator<Item = &Stretch> {
        let first = (self.0).partition_point(|stretch| stretch.in_file.end <= offset);
        self.0[first..].iter()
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
        map.past(wanted.start)
            .take_while(|stretch| stretch.in_file.start < wanted.end)
            .map(|Stretch { in_file, after }| {
                let part = in_file.start.max(wanted.start)..in_file.end.min(wanted.end);
                let position = self.start + after + (part.start - in_file.start);
                (part, position)
            })
            .collect()
    }

    /// The first stored byte at or after `offset`, if there is one.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        let Some(map) = &self.map else {
            return (offset < self.len).then_some(offset);
        };
        let mut stored = map.past(offset).map(|stretch| &stretch.in_file);
        let next = stored.find(|range| !range.is_empty())?;
        Some(next.start.max(offset))
    }

    /// The first byte at or after `offset` that is not stored. The file's end counts as a hole.
    pub fn next_hole(&self, mut offset: u64) -> u64 {
        let Some(map) = &self.map else {
            return self.len;
        };
        for Stretch { in_file, .. } in map.past(offset) {
            if in_file.start > offset {
                break;
            }
            offset = in_file.end;
        }
        offset
    }

    /// The heap memory that the layout takes.
    pub fn weight(&self) -> usize {
        let map = self.map.as_ref();
        map.map_or(0, |map| map.0.capacity() * size_of::<Stretch>())
    }
}
