//! Which build of a package a save has changed. Portage puts a rebuilt package at the old one's
//! path, and an edit of the old build says nothing about the new.

use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::format::{Draft, Input};
use crate::store::reader::Opened;

/// How many bytes from each end of a payload go into its mark.
const SAMPLE_LEN: u64 = 1 << 10;

/// History stores these hashes, so what goes into them is a part of its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Build {
    pub payload: u64,
    /// Of `BUILD_TIME` as the save left it. This tells builds with equal payloads apart.
    pub time: u64,
}

impl Build {
    pub fn new(payload: u64, draft: &Draft) -> Self {
        let time = XxHash3_64::oneshot(draft.get(b"BUILD_TIME").unwrap_or_default());
        Self { payload, time }
    }

    /// A hash of the payload's length and ends, which hold its first mtimes and its checksum. No
    /// save, signing or move changes it.
    pub fn mark_of_payload(opened: &Opened<'_>) -> Result<u64> {
        let payload = opened.package.payload();
        let range = payload.map_or(0..0, |payload| payload.range());
        let len = range.end - range.start;
        let sample_len = len.min(SAMPLE_LEN);
        let read = |start| opened.file.bytes(start..start + sample_len);
        let ends = read(range.start).and_then(|head| Ok([head, read(range.end - sample_len)?]));
        let ends = ends.or_else(|error| opened.consistent(Err(error)))?;
        Ok(XxHash3_64::oneshot_with_seed(len, &ends.concat()))
    }
}
