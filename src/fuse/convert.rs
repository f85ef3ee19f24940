//! Between fuser's types and ours. A request's error becomes an errno and a log line here alone.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyEmpty, Request, TimeOrNow};

use crate::error::Error;
use crate::vfs::{Attributes, Caller, Kind};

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
    FileAttr {
        ino: INodeNo(file.ino.0),
        size: file.len,
        blocks: file.len.div_ceil(512),
        atime: file.atime,
        mtime: file.mtime,
        ctime: file.mtime,
        crtime: file.mtime,
        kind: match file.kind {
            Kind::Directory => FileType::Directory,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
        },
        perm: file.mode as u16,
        nlink: file.links,
        uid: file.uid,
        gid: file.gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}
