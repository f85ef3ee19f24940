//! Conversions between fuser's types and ours. This is the one place where a request's error
//! becomes an errno and a log line.

use std::time::SystemTime;

use fuser::{
    Errno, FileAttr, FileType, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow,
};
use rustix::fs::{StatVfs, makedev};

use crate::error::Error;
use crate::vfs::{Attributes, Caller, FileKind, Region, Special};

/// What all of fuser's replies can do.
pub trait Refuse: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! refuse {
    ($($reply:ty)*) => {$(
        impl Refuse for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}
refuse! {
    ReplyAttr ReplyCreate ReplyData ReplyDirectoryPlus ReplyEmpty ReplyEntry ReplyIoctl ReplyLseek
    ReplyOpen ReplyStatfs ReplyWrite ReplyXattr
}

/// A caller that offers no room asks only for the length.
pub fn send_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

/// The mount has the space of SOURCE.
pub fn send_statfs(reply: ReplyStatfs, disk: &StatVfs) {
    const MAX_NAME: u32 = 255;
    reply.statfs(
        disk.f_blocks,
        disk.f_bfree,
        disk.f_bavail,
        disk.f_files,
        disk.f_ffree,
        disk.f_bsize as u32,
        MAX_NAME,
        disk.f_frsize as u32,
    );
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
