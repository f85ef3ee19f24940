//! The bytes of a history file, version 1. Integers are big-endian u32.
//!
//! ```text
//! file   = "xpakfs history 1\n" record*
//! record = length(body) crc32(body) body
//! body   = nanoseconds:u64 bytes(package path) change*
//! change = bytes(name) position value(old) value(new)
//! bytes  = length byte*
//! value  = bytes | 0xffffffff (absent)
//! ```
//!
//! A record with no changes retracts the one of the same time: that save failed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::error::Result;
use crate::format::{Change, Fields, big_endian};

pub const HEADER: &[u8] = b"xpakfs history 1\n";
const ABSENT: u32 = u32::MAX;

/// One save.
#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub time: SystemTime,
    pub package: PathBuf,
    pub changes: Vec<Change>,
}

pub fn encode(time: SystemTime, package: &Path, changes: &[Change]) -> Vec<u8> {
    fn put(record: &mut Vec<u8>, value: Option<&[u8]>) {
        let len = value.map_or(ABSENT, |value| value.len() as u32);
        record.extend(len.to_be_bytes());
        record.extend(value.unwrap_or_default());
    }
    let mut record = vec![0; 8];
    let nanos = time
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_nanos();
    record.extend((nanos as u64).to_be_bytes());
    put(&mut record, Some(package.as_os_str().as_bytes()));
    for change in changes {
        put(&mut record, Some(&change.name));
        record.extend((change.position as u32).to_be_bytes());
        put(&mut record, change.old.as_deref());
        put(&mut record, change.new.as_deref());
    }
    let body = &record[8..];
    let frame = [body.len() as u32, crc32fast::hash(body)].map(u32::to_be_bytes);
    record[..8].copy_from_slice(frame.as_flattened());
    record
}

/// The records after the header, up to the first that is torn.
pub fn decode(records: &[u8]) -> impl Iterator<Item = Record> {
    let mut rest = Fields(records);
    std::iter::from_fn(move || {
        let (len, crc) = (rest.integer().ok()?, rest.integer().ok()?);
        let body = rest
            .take(len)
            .ok()
            .filter(|body| u64::from(crc32fast::hash(body)) == crc)?;
        decode_body(Fields(body)).ok()
    })
}

fn decode_body(mut body: Fields<'_>) -> Result<Record> {
    fn take(body: &mut Fields<'_>) -> Result<Option<Vec<u8>>> {
        let len = body.integer()?;
        (len != u64::from(ABSENT))
            .then(|| body.take(len).map(Vec::from))
            .transpose()
    }
    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(big_endian(body.take(8)?));
    let package = OsStr::from_bytes(&take(&mut body)?.unwrap_or_default()).into();
    let mut changes = Vec::new();
    while !body.0.is_empty() {
        changes.push(Change {
            name: take(&mut body)?.unwrap_or_default(),
            position: body.integer()? as usize,
            old: take(&mut body)?,
            new: take(&mut body)?,
        });
    }
    Ok(Record {
        time,
        package,
        changes,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users have files of these bytes, so every later release must read them.
    const VERSION_1: &[u8] = b"\0\0\0\x29\xd7\xd2\x06\xc5\0\0\0\0\0\0\0\x07\0\0\0\x07/a.xpak\
        \0\0\0\x03USE\0\0\0\x02\0\0\0\x03ssl\xff\xff\xff\xff";

    fn sample() -> Record {
        let change = Change {
            name: b"USE".to_vec(),
            old: Some(b"ssl".to_vec()),
            new: None,
            position: 2,
        };
        Record {
            time: SystemTime::UNIX_EPOCH + Duration::from_nanos(7),
            package: "/a.xpak".into(),
            changes: vec![change],
        }
    }

    #[test]
    fn version_1_is_written_and_read_byte_for_byte() {
        let record = sample();
        assert_eq!(
            encode(record.time, &record.package, &record.changes),
            VERSION_1
        );
        assert_eq!(decode(VERSION_1).collect::<Vec<_>>(), [record]);
    }

    #[test]
    fn a_torn_or_altered_last_record_is_passed_over() {
        for at in 0..VERSION_1.len() {
            let mut altered = VERSION_1.to_vec();
            altered[at] ^= 1;
            for last in [&VERSION_1[..at], &altered] {
                assert_eq!(
                    decode(&[VERSION_1, last].concat()).collect::<Vec<_>>(),
                    [sample()]
                );
            }
        }
    }
}
