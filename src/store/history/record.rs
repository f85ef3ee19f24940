//! The bytes of a history file. Integers are big-endian, and u32 unless marked. Times are u64
//! nanoseconds since the epoch.
//!
//! ```text
//! file    = "xpakfs history 2\n" record*
//! record  = length(body) crc32(body) body
//! body    = time bytes(package path) origin change*
//! origin  = time(busy since) uid job id:u64 bytes(command line) passed_over count time(undone)*
//! job     = 0 (unknown) | 1 (process group) | 2 (run) | 3 (run of a plain undo)
//! change  = bytes(name) position value(old) value(new)
//! bytes   = length byte*
//! value   = bytes | 0xffffffff (absent)
//! ```
//!
//! An unknown uid is 0xffffffff too. Version 1, `xpakfs history 1`, has no origin. A record that
//! neither changes nor undoes anything retracts the one of the same time: that save failed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::author::{Author, Job};
use crate::error::Result;
use crate::format::{Change, Fields, big_endian};

pub const HEADER: &[u8] = b"xpakfs history 2\n";
const HEADER_1: &[u8] = b"xpakfs history 1\n";
const ABSENT: u32 = u32::MAX;

/// Why a save is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub author: Author,
    /// The times of the saves of this package that it takes back.
    pub undoes: Vec<SystemTime>,
    /// It could not take them back whole, and no later undo need try.
    pub has_passed_over: bool,
}

/// One save, or an undo that had nothing to save.
#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub time: SystemTime,
    pub package: PathBuf,
    pub origin: Origin,
    /// Since when its author has been saving without a pause, saves that changed nothing included.
    pub busy_since: SystemTime,
    pub changes: Vec<Change>,
}

impl Record {
    pub fn is_retraction(&self) -> bool {
        self.changes.is_empty() && self.origin.undoes.is_empty()
    }
}

pub fn encode(
    time: SystemTime,
    package: &OsStr,
    (origin, busy_since): (&Origin, SystemTime),
    changes: &[Change],
) -> Vec<u8> {
    let mut record = Encoder(vec![0; 8]);
    record.time(time);
    record.value(Some(package.as_bytes()));

    let (job, id) = match origin.author.job {
        Job::Unknown => (0, 0),
        Job::Group(id) => (1, id.into()),
        Job::Run(id) => (2, id),
        Job::StepBack(id) => (3, id),
    };
    record.time(busy_since);
    record.integer(origin.author.uid.unwrap_or(ABSENT));
    record.integer(job);
    record.0.extend(u64::to_be_bytes(id));
    record.value(Some(&origin.author.command_line));
    record.integer(origin.has_passed_over.into());
    record.integer(origin.undoes.len() as u32);
    origin.undoes.iter().for_each(|&time| record.time(time));

    for change in changes {
        record.value(Some(&change.name));
        record.integer(change.position as u32);
        record.value(change.old.as_deref());
        record.value(change.new.as_deref());
    }
    let (frame, body) = record.0.split_at_mut(8);
    let fields = [body.len() as u32, crc32fast::hash(body)];
    frame.copy_from_slice(fields.map(u32::to_be_bytes).as_flattened());
    record.0
}

struct Encoder(Vec<u8>);

impl Encoder {
    fn integer(&mut self, integer: u32) {
        self.0.extend(integer.to_be_bytes());
    }

    fn time(&mut self, time: SystemTime) {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
        let nanos = since_epoch.unwrap_or_default().as_nanos() as u64;
        self.0.extend(nanos.to_be_bytes());
    }

    fn value(&mut self, value: Option<&[u8]>) {
        self.integer(value.map_or(ABSENT, |value| value.len() as u32));
        self.0.extend(value.unwrap_or_default());
    }
}

/// The records of a file, up to the first that is torn. `None` if it is of no version that we know.
pub fn decode(file: &[u8]) -> Option<impl Iterator<Item = Record>> {
    let (header, records) = file.split_at(HEADER.len().min(file.len()));
    let has_origins = HEADER.starts_with(header);
    let mut rest = Fields(records);
    let next = move || {
        let (len, crc) = (rest.integer().ok()?, rest.integer().ok()?);
        let body = rest
            .take(len)
            .ok()
            .filter(|body| u64::from(crc32fast::hash(body)) == crc)?;
        decode_body(&mut Fields(body), has_origins).ok()
    };
    (has_origins || HEADER_1.starts_with(header)).then(|| std::iter::from_fn(next))
}

fn decode_body(body: &mut Fields<'_>, has_origin: bool) -> Result<Record> {
    let time = take_time(body)?;
    let package = OsStr::from_bytes(&take_value(body)?.unwrap_or_default()).into();
    let (busy_since, origin) = if has_origin {
        (take_time(body)?, take_origin(body)?)
    } else {
        (time, Origin::default())
    };
    let mut changes = Vec::new();
    while !body.0.is_empty() {
        changes.push(Change {
            name: take_value(body)?.unwrap_or_default(),
            position: body.integer()? as usize,
            old: take_value(body)?,
            new: take_value(body)?,
        });
    }
    Ok(Record {
        time,
        package,
        origin,
        busy_since,
        changes,
    })
}

fn take_origin(body: &mut Fields<'_>) -> Result<Origin> {
    let author = Author {
        uid: Some(body.integer()? as u32).filter(|&uid| uid != ABSENT),
        job: match (body.integer()?, big_endian(body.take(8)?)) {
            (1, id) => Job::Group(id as u32),
            (2, id) => Job::Run(id),
            (3, id) => Job::StepBack(id),
            _ => Job::Unknown,
        },
        command_line: take_value(body)?.unwrap_or_default(),
    };
    Ok(Origin {
        author,
        has_passed_over: body.integer()? != 0,
        undoes: (0..body.integer()?)
            .map(|_| take_time(body))
            .collect::<Result<_>>()?,
    })
}

fn take_time(body: &mut Fields<'_>) -> Result<SystemTime> {
    Ok(SystemTime::UNIX_EPOCH + Duration::from_nanos(big_endian(body.take(8)?)))
}

fn take_value(body: &mut Fields<'_>) -> Result<Option<Vec<u8>>> {
    let len = body.integer()?;
    (len != u64::from(ABSENT))
        .then(|| body.take(len).map(Vec::from))
        .transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users have files of these bytes, so every later release must read them.
    const VERSION_1: &[u8] = b"\0\0\0\x29\xd7\xd2\x06\xc5\0\0\0\0\0\0\0\x07\0\0\0\x07/a.xpak\
        \0\0\0\x03USE\0\0\0\x02\0\0\0\x03ssl\xff\xff\xff\xff";
    const VERSION_2: &[u8] = b"\0\0\0\x58\xe1\xef\x2e\x01\0\0\0\0\0\0\0\x07\0\0\0\x07/a.xpak\
        \0\0\0\0\0\0\0\x05\0\0\0\x0c\0\0\0\x01\0\0\0\0\0\0\0\x09\0\0\0\x03rm\0\
        \0\0\0\x01\0\0\0\x01\0\0\0\0\0\0\0\x03\
        \0\0\0\x03USE\0\0\0\x02\0\0\0\x03ssl\xff\xff\xff\xff";

    fn time(nanos: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)
    }

    fn read(parts: &[&[u8]]) -> Vec<Record> {
        decode(&parts.concat()).unwrap().collect()
    }

    fn sample() -> Record {
        let change = Change {
            name: b"USE".to_vec(),
            old: Some(b"ssl".to_vec()),
            new: None,
            position: 2,
        };
        Record {
            time: time(7),
            package: "/a.xpak".into(),
            origin: Origin::default(),
            busy_since: time(7),
            changes: vec![change],
        }
    }

    #[test]
    fn version_1_is_read() {
        assert_eq!(read(&[HEADER_1, VERSION_1]), [sample()]);
    }

    #[test]
    fn version_2_is_written_and_read_byte_for_byte() {
        let author = Author {
            uid: Some(12),
            job: Job::Group(9),
            command_line: b"rm\0".to_vec(),
        };
        let origin = Origin {
            author,
            undoes: vec![time(3)],
            has_passed_over: true,
        };
        let (busy_since, changes) = (time(5), sample().changes);
        let bytes = encode(time(7), "/a.xpak".as_ref(), (&origin, busy_since), &changes);
        assert_eq!(bytes, VERSION_2);
        let record = Record {
            origin,
            busy_since,
            ..sample()
        };
        assert_eq!(read(&[HEADER, VERSION_2]), [record]);
    }

    #[test]
    fn a_torn_or_altered_last_record_is_passed_over() {
        for at in 0..VERSION_1.len() {
            let mut altered = VERSION_1.to_vec();
            altered[at] ^= 1;
            for last in [&VERSION_1[..at], &altered] {
                assert_eq!(read(&[HEADER_1, VERSION_1, last]), [sample()]);
            }
        }
    }
}
