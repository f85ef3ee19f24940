//! Conversions between fuser's types and ours. This is the one place where a request's error
//! becomes an errno and a log line.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyEmpty, ReplyXattr, Request, TimeOrNow};
use rustix::fs::makedev;

use crate::error::Error;
use crate::vfs::{Attributes, Caller, FileKind, Region, Special};

pub fn answer(reply: ReplyEmpty, result: Result<(), impl Into<Error>>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// A caller that offers no room asks only for the length.
pub fn answer_xattr(reply: ReplyXattr, room: u32, result: Result<Vec<u8>, Error>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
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
    // An id from an unmapped user namespace becomes one that no file has.
    let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(u32::MAX));
    Caller::new(uid, gid, Some(request.pid()))
}

/// The kernel answers the other kinds of `lseek` by itself.
pub fn region(whence: i32) -> Result<Region, Error> {
    match whence {
        libc::SEEK_DATA => Ok(Region::Data),
        libc::SEEK_HOLE => Ok(Region::Hole),
        _ => Err(crate::error::Errno::INVAL.into()),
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
        FileKind::Directory => (FileType::Directory, 0),
        FileKind::File => (FileType::RegularFile, 0),
        FileKind::Symlink => (FileType::Symlink, 0),
        FileKind::Special(Special::Fifo) => (FileType::NamedPipe, 0),
        FileKind::Special(Special::Socket) => (FileType::Socket, 0),
        FileKind::Special(Special::CharacterDevice(major, minor)) => {
            (FileType::CharDevice, makedev(major, minor))
        }
        FileKind::Special(Special::BlockDevice(major, minor)) => {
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
