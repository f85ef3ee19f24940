//! The bytes of a history file. Integers are big-endian, and u32 unless marked. Times are u64
//! nanoseconds since the epoch.
//!
//! ```text
//! file    = "xpakfs history 4\n" record*
//! record  = length(body) crc32(body) body
//! body    = time bytes(package path) origin time(first) copy build change*
//! origin  = time(busy since) uid job id:u64 bytes(command line) passed_over count time(undone)*
//! job     = 0 (unknown) | 1 (process group) | 2 (run) | 3 (run of a plain undo)
//! copy    = 0 (none) | (1 (made) | 2 (removed)) bytes(original's path) bytes(digest)
//! build   = 0 (unknown) | 1 payload:u64 build_time:u64
//! change  = bytes(name) position value(old) value(new)
//! bytes   = length byte*
//! value   = bytes | 0xffffffff (absent)
//! ```
//!
//! An unknown uid is 0xffffffff too. Version 3 has no `build`, version 2 no `first` and no `copy`
//! either, and version 1 also no `origin`. A record that neither changes nor undoes anything retracts
//! the record with the same time, whose save failed.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::author::{Author, Job};
use super::build::Build;
use crate::error::Result;
use crate::format::{Change, Fields, big_endian};

pub const HEADER: &[u8] = b"xpakfs history 4\n";
/// By version, from 1.
const HEADERS: [&[u8]; 4] = [
    b"xpakfs history 1\n",
    b"xpakfs history 2\n",
    b"xpakfs history 3\n",
    HEADER,
];
const ABSENT: u32 = u32::MAX;
/// The length and the checksum.
const FRAME: usize = 8;

/// Why a save is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub author: Author,
    /// The times of the saves of this package that it takes back.
    pub undoes: Vec<SystemTime>,
    /// This undo left a part of those saves standing, for a cause that will not go away.
    pub has_passed_over: bool,
}

/// What is recorded of a save beside its changes, or of an undo that had nothing to save.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub time: SystemTime,
    pub package: PathBuf,
    pub origin: Origin,
    /// Since when its author has been saving without a pause, saves that changed nothing included.
    pub busy_since: SystemTime,
    /// The time of the author's first record since `busy_since`. If that record is missing, the
    /// command has lost its start.
    pub first: SystemTime,
    pub copy: Option<Box<Copied>>,
    /// Unknown in older history. A copy has its digest instead.
    pub build: Option<Build>,
}

/// Says that a save made its package as a copy of another, or removed such a copy. The save's
/// changes lead from the original's entries to the copy's, or for a removal the other way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copied {
    pub original: PathBuf,
    /// Of the copy's entries.
    pub digest: Vec<u8>,
    pub is_removed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(usize);

impl Version {
    /// Reads a file's first line. `None` if it names no version that we know.
    pub fn read(file: impl Read) -> io::Result<Option<Self>> {
        let header = read_up_to(file, HEADER.len() as u64)?;
        let known = HEADERS.iter().position(|known| known.starts_with(&header));
        Ok(known.map(|at| Self(at + 1)))
    }
}

pub fn encode(record: &Record, changes: &[Change]) -> Vec<u8> {
    let mut out = Encoder(vec![0; FRAME]);
    out.time(record.time);
    out.path(&record.package);

    let origin = &record.origin;
    let (job, id) = match origin.author.job {
        Job::Unknown => (0, 0),
        Job::Group(id) => (1, id.into()),
        Job::Run(id) => (2, id),
        Job::StepBack(id) => (3, id),
    };
    out.time(record.busy_since);
    out.integer(origin.author.uid.unwrap_or(ABSENT));
    out.integer(job);
    out.long(id);
    out.value(Some(&origin.author.command_line));
    out.integer(origin.has_passed_over.into());
    out.integer(origin.undoes.len() as u32);
    origin.undoes.iter().for_each(|&time| out.time(time));

    out.time(record.first);
    match &record.copy {
        None => out.integer(0),
        Some(copy) => {
            out.integer(if copy.is_removed { 2 } else { 1 });
            out.path(&copy.original);
            out.value(Some(&copy.digest));
        }
    }

    out.integer(record.build.is_some().into());
    if let Some(Build { payload, time }) = record.build {
        out.long(payload);
        out.long(time);
    }

    for change in changes {
        out.value(Some(&change.name));
        out.integer(change.position as u32);
        out.value(change.old.as_deref());
        out.value(change.new.as_deref());
    }
    let (frame, body) = out.0.split_at_mut(FRAME);
    let fields = [body.len() as u32, crc32fast::hash(body)];
    frame.copy_from_slice(fields.map(u32::to_be_bytes).as_flattened());
    out.0
}

struct Encoder(Vec<u8>);

impl Encoder {
    fn integer(&mut self, integer: u32) {
        self.0.extend(integer.to_be_bytes());
    }

    fn long(&mut self, integer: u64) {
        self.0.extend(integer.to_be_bytes());
    }

    fn time(&mut self, time: SystemTime) {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
        self.long(since_epoch.unwrap_or_default().as_nanos() as u64);
    }

    fn path(&mut self, path: &Path) {
        self.value(Some(path.as_os_str().as_bytes()));
    }

    fn value(&mut self, value: Option<&[u8]>) {
        self.integer(value.map_or(ABSENT, |value| value.len() as u32));
        self.0.extend(value.unwrap_or_default());
    }
}

/// Reads the next record. `None` at the end of the file, and at a record that is torn.
pub fn read(mut file: impl Read, version: Version) -> io::Result<Option<(Record, Vec<Change>)>> {
    let frame = read_up_to(&mut file, FRAME as u64)?;
    if frame.len() < FRAME {
        return Ok(None);
    }
    let (len, crc) = (big_endian(&frame[..4]), big_endian(&frame[4..]));
    let body = read_up_to(file, len)?;
    if body.len() as u64 != len || u64::from(crc32fast::hash(&body)) != crc {
        return Ok(None);
    }
    Ok(decode(&mut Fields(&body), version).ok())
}

/// A damaged length allocates little more than the file holds.
fn read_up_to(file: impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(4 << 20) as usize);
    file.take(len).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn decode(body: &mut Fields<'_>, version: Version) -> Result<(Record, Vec<Change>)> {
    let time = take_time(body)?;
    let mut record = Record {
        time,
        package: take_path(body)?,
        origin: Origin::default(),
        busy_since: time,
        first: time,
        copy: None,
        build: None,
    };
    if version >= Version(2) {
        (record.busy_since, record.origin) = (take_time(body)?, take_origin(body)?);
    }
    if version >= Version(3) {
        (record.first, record.copy) = (take_time(body)?, take_copy(body)?);
    }
    if version >= Version(4) && body.integer()? != 0 {
        let payload = take_long(body)?;
        let time = take_long(body)?;
        record.build = Some(Build { payload, time });
    }
    let mut changes = Vec::new();
    while !body.0.is_empty() {
        changes.push(Change {
            name: take_value(body)?.unwrap_or_default(),
            position: body.integer()? as usize,
            old: take_value(body)?,
            new: take_value(body)?,
        });
    }
    Ok((record, changes))
}

fn take_origin(body: &mut Fields<'_>) -> Result<Origin> {
    let author = Author {
        uid: Some(body.integer()? as u32).filter(|&uid| uid != ABSENT),
        job: match (body.integer()?, take_long(body)?) {
            (1, id) => Job::Group(id as u32),
            (2, id) => Job::Run(id),
            (3, id) => Job::StepBack(id),
            _ => Job::Unknown,
        },
        command_line: take_value(body)?.unwrap_or_default().into(),
        activity: None,
    };
    Ok(Origin {
        author,
        has_passed_over: body.integer()? != 0,
        undoes: (0..body.integer()?)
            .map(|_| take_time(body))
            .collect::<Result<_>>()?,
    })
}

fn take_copy(body: &mut Fields<'_>) -> Result<Option<Box<Copied>>> {
    Ok(match body.integer()? {
        0 => None,
        what => Some(Box::new(Copied {
            original: take_path(body)?,
            digest: take_value(body)?.unwrap_or_default(),
            is_removed: what == 2,
        })),
    })
}

fn take_path(body: &mut Fields<'_>) -> Result<PathBuf> {
    Ok(OsStr::from_bytes(&take_value(body)?.unwrap_or_default()).into())
}

fn take_time(body: &mut Fields<'_>) -> Result<SystemTime> {
    Ok(SystemTime::UNIX_EPOCH + Duration::from_nanos(take_long(body)?))
}

fn take_long(body: &mut Fields<'_>) -> Result<u64> {
    Ok(big_endian(body.take(8)?))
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
    const VERSION_3: &[u8] = b"\0\0\0\x75\x78\x24\x1e\x9c\0\0\0\0\0\0\0\x07\0\0\0\x07/a.xpak\
        \0\0\0\0\0\0\0\x05\0\0\0\x0c\0\0\0\x01\0\0\0\0\0\0\0\x09\0\0\0\x03rm\0\
        \0\0\0\x01\0\0\0\x01\0\0\0\0\0\0\0\x03\
        \0\0\0\0\0\0\0\x06\0\0\0\x02\0\0\0\x07/b.xpak\0\0\0\x02id\
        \0\0\0\x03USE\0\0\0\x02\0\0\0\x03ssl\xff\xff\xff\xff";
    const VERSION_4: &[u8] = b"\0\0\0\x89\xdc\x34\xa6\x02\0\0\0\0\0\0\0\x07\0\0\0\x07/a.xpak\
        \0\0\0\0\0\0\0\x05\0\0\0\x0c\0\0\0\x01\0\0\0\0\0\0\0\x09\0\0\0\x03rm\0\
        \0\0\0\x01\0\0\0\x01\0\0\0\0\0\0\0\x03\
        \0\0\0\0\0\0\0\x06\0\0\0\x02\0\0\0\x07/b.xpak\0\0\0\x02id\
        \0\0\0\x01\0\0\0\0\0\0\0\x0a\0\0\0\0\0\0\0\x0b\
        \0\0\0\x03USE\0\0\0\x02\0\0\0\x03ssl\xff\xff\xff\xff";

    fn time(nanos: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)
    }

    /// Every sample has the same change.
    fn changes() -> Vec<Change> {
        vec![Change {
            name: b"USE".to_vec(),
            old: Some(b"ssl".to_vec()),
            new: None,
            position: 2,
        }]
    }

    fn records(parts: &[&[u8]]) -> Vec<Record> {
        let mut file = &*parts.concat();
        let version = Version::read(&mut file).unwrap().unwrap();
        let all = std::iter::from_fn(|| read(&mut file, version).unwrap());
        all.inspect(|(_, found)| assert_eq!(*found, changes()))
            .map(|(record, _)| record)
            .collect()
    }

    fn sample_1() -> Record {
        Record {
            time: time(7),
            package: "/a.xpak".into(),
            origin: Origin::default(),
            busy_since: time(7),
            first: time(7),
            copy: None,
            build: None,
        }
    }

    fn sample_2() -> Record {
        let author = Author {
            uid: Some(12),
            job: Job::Group(9),
            command_line: (*b"rm\0").into(),
            activity: None,
        };
        Record {
            origin: Origin {
                author,
                undoes: vec![time(3)],
                has_passed_over: true,
            },
            busy_since: time(5),
            ..sample_1()
        }
    }

    fn sample_3() -> Record {
        Record {
            first: time(6),
            copy: Some(Box::new(Copied {
                original: "/b.xpak".into(),
                digest: b"id".to_vec(),
                is_removed: true,
            })),
            ..sample_2()
        }
    }

    #[test]
    fn versions_1_to_3_are_read() {
        assert_eq!(records(&[HEADERS[0], VERSION_1]), [sample_1()]);
        assert_eq!(records(&[HEADERS[1], VERSION_2]), [sample_2()]);
        assert_eq!(records(&[HEADERS[2], VERSION_3]), [sample_3()]);
    }

    #[test]
    fn version_4_is_written_and_read_byte_for_byte() {
        let record = Record {
            build: Some(Build {
                payload: 10,
                time: 11,
            }),
            ..sample_3()
        };
        assert_eq!(encode(&record, &changes()), VERSION_4);
        assert_eq!(records(&[HEADER, VERSION_4]), [record]);
    }

    #[test]
    fn a_torn_or_altered_last_record_is_passed_over() {
        for at in 0..VERSION_1.len() {
            let mut altered = VERSION_1.to_vec();
            altered[at] ^= 1;
            for last in [&VERSION_1[..at], &altered] {
                assert_eq!(records(&[HEADERS[0], VERSION_1, last]), [sample_1()]);
            }
        }
    }
}
