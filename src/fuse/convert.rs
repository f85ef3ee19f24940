//! Between fuser's types and ours. A request's error becomes an errno and a log line here alone.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyEmpty, Request, TimeOrNow};
use rustix::fs::makedev;

use crate::error::Error;
use crate::vfs::{Attributes, Caller, Kind, Special};

pub fn answer(reply: ReplyEmpty, result: Result<(), impl Into<Error>>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn errno(error: impl Into<Error>) -> Errno {
    let error = error.into();
    if let Some(cause) = error.cause() {
        log::warn!("{cause}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn caller(request: &Request) -> Caller {
    // An id that the kernel cannot express belongs to nobody in SOURCE.
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: Some(request.pid()),
    }
}

pub fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

pub fn file_attr(file: &Attributes) -> FileAttr {
    let (kind, rdev) = match file.kind {
        Kind::Directory => (FileType::Directory, 0),
        Kind::File => (FileType::RegularFile, 0),
        Kind::Symlink => (FileType::Symlink, 0),
        Kind::Special(Special::Fifo) => (FileType::NamedPipe, 0),
        Kind::Special(Special::Socket) => (FileType::Socket, 0),
        Kind::Special(Special::CharacterDevice(major, minor)) => {
            (FileType::CharDevice, makedev(major, minor))
        }
        Kind::Special(Special::BlockDevice(major, minor)) => {
            (FileType::BlockDevice, makedev(major, minor))
        }
    };
    FileAttr {
        ino: INodeNo(file.ino.0),
        size: file.len,
        blocks: (file.len - file.holes).div_ceil(512),
        atime: file.atime,
        mtime: file.mtime,
        ctime: file.mtime,
        crtime: file.mtime,
        kind,
        perm: file.mode as u16,
        nlink: file.links,
        uid: file.uid,
        gid: file.gid,
        rdev: rdev as u32,
        blksize: 4096,
        flags: 0,
    }
}
