//! Each FUSE request as a call to the [`Vfs`]. Errors become errno and log lines here alone.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, InitFlags, KernelConfig, LockOwner, Notifier, OpenAccMode, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::dispatch::Dispatcher;
use crate::error::{At, Error};
use crate::vfs::{Access, Attributes, Caller, Creation, Ino, Intent, Kind, Overrides, Vfs};

/// Handles carry no state but this.
const READER: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);

/// Inode numbers are reused only once the kernel has forgotten them.
const GENERATION: Generation = Generation(0);

/// Sends the reply for a result.
macro_rules! answer {
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, |()| $reply.ok())
    };
    ($reply:ident, $result:expr, |$value:pat_param| $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

pub struct Requests {
    dispatcher: Dispatcher,
    /// Set once the session exists.
    pub notifier: Arc<OnceLock<Notifier>>,
    /// With other users about, the kernel must ask about every path, since it does not know who
    /// may see what. Otherwise it may cache everything until told to drop it.
    is_shared: bool,
    /// Files are read without being opened, which saves two requests for each.
    skips_open: bool,
}

impl Requests {
    pub fn new(dispatcher: Dispatcher, is_shared: bool, is_read_only: bool) -> Self {
        Self {
            dispatcher,
            notifier: Arc::default(),
            is_shared,
            skips_open: is_read_only && !is_shared,
        }
    }

    fn vfs(&self) -> &Vfs {
        &self.dispatcher.vfs
    }

    fn open_for_reading(&self, caller: &Caller, ino: INodeNo, reply: ReplyOpen) {
        // Filling the page cache now spares a read request, and the getattr that follows a read.
        // It is the one notification that is safe in a handler: it waits only for the file's
        // pages, which nobody can have locked.
        let prime = |value: &[u8]| {
            drop(
                self.notifier
                    .get()
                    .map(|notifier| notifier.store(ino, 0, value)),
            )
        };
        let opened = self.vfs().open(caller, Ino(ino.0), Intent::Read, prime);
        answer!(reply, opened, |()| reply.opened(
            READER,
            FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH
        ));
    }

    fn ttl(&self) -> Duration {
        if self.is_shared {
            Duration::ZERO
        } else {
            Duration::from_secs(24 * 60 * 60)
        }
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_NO_OPEN_SUPPORT;
        config
            .add_capabilities(needed)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self
            .vfs()
            .lookup(&caller(request), Ino(parent.0), name.as_bytes());
        answer!(reply, found, |found| reply.entry(
            &self.ttl(),
            &file_attr(&found),
            GENERATION
        ));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.vfs().forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.vfs().attributes(Ino(ino.0)), |found| reply
            .attr(&self.ttl(), &file_attr(&found)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (caller, ino, ttl) = (caller(request), Ino(ino.0), self.ttl());
        let overrides = Overrides {
            mode,
            uid,
            gid,
            atime: atime.map(time),
            mtime: mtime.map(time),
        };
        self.dispatcher.slow_if(size.is_some(), move |vfs| {
            let changed = match size {
                Some(len) if handle == Some(WRITER) => vfs.resize(ino, len),
                Some(len) => vfs.truncate(&caller, ino, len),
                None => vfs.set_attributes(&caller, ino, overrides),
            };
            answer!(reply, changed.and_then(|()| vfs.attributes(ino)), |found| {
                reply.attr(&ttl, &file_attr(&found))
            });
        });
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let (caller, wanted) = (
            caller(request),
            Access::from_bits_truncate(mask.bits() as _),
        );
        self.dispatcher
            .slow_if(wanted.contains(Access::WRITE_OK), move |vfs| {
                answer!(reply, vfs.access(&caller, Ino(ino.0), wanted))
            });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let dir = self.vfs().source().dir();
        answer!(reply, rustix::fs::statvfs(dir).at(dir), |fs| {
            reply.statfs(
                fs.f_blocks,
                fs.f_bfree,
                fs.f_bavail,
                fs.f_files,
                fs.f_ffree,
                fs.f_bsize as u32,
                255,
                fs.f_frsize as u32,
            );
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let mut flags = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        if self.is_shared || !Ino(ino.0).is_above_folders() {
            flags = FopenFlags::empty();
        }
        answer!(
            reply,
            self.vfs().open_dir(&caller(request), Ino(ino.0)),
            |handle| reply.opened(FileHandle(handle), flags)
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.vfs().read_dir(
            &caller(request),
            Ino(ino.0),
            handle.0,
            offset,
            |name: &[u8], child: &Attributes, next| {
                !reply.add(
                    INodeNo(child.ino.0),
                    next,
                    OsStr::from_bytes(name),
                    &self.ttl(),
                    &file_attr(child),
                    GENERATION,
                )
            },
        );
        answer!(reply, listed);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.vfs().close_dir(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.slow(|vfs| answer!(reply, vfs.sync()));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        let caller = caller(request);
        let (intent, flags) = match flags.acc_mode() {
            _ if flags.0 & libc::O_TRUNC != 0 => (Intent::Replace, FopenFlags::empty()),
            OpenAccMode::O_RDONLY => return self.open_for_reading(&caller, ino, reply),
            _ => (Intent::Write, FopenFlags::FOPEN_KEEP_CACHE),
        };
        self.dispatcher.slow(move |vfs| {
            let opened = vfs.open(&caller, Ino(ino.0), intent, |_| ());
            answer!(reply, opened, |()| reply.opened(WRITER, flags));
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let is_exclusive = flags & libc::O_EXCL != 0;
        let creation = Creation {
            is_exclusive,
            is_like_mkstemp: is_exclusive
                && flags & libc::O_ACCMODE == libc::O_RDWR
                && mode & 0o077 == 0,
        };
        let (caller, name, ttl) = (caller(request), name.as_bytes().to_vec(), self.ttl());
        self.dispatcher.slow(move |vfs| {
            let made = vfs.create(&caller, Ino(parent.0), &name, creation);
            answer!(reply, made, |made| reply.created(
                &ttl,
                &file_attr(&made),
                GENERATION,
                WRITER,
                FopenFlags::empty()
            ));
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.vfs().read(Ino(ino.0)), |value| {
            let rest = usize::try_from(offset)
                .ok()
                .and_then(|offset| value.get(offset..))
                .unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)]);
        });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self
            .vfs()
            .write(Ino(ino.0), offset, bytes, flags.0 & libc::O_APPEND != 0);
        answer!(reply, written, |()| reply.written(bytes.len() as u32));
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        match handle {
            WRITER => self
                .dispatcher
                .slow(move |vfs| answer!(reply, vfs.flush(Ino(ino.0)))),
            // This switches the request off for the whole mount.
            _ if self.skips_open => reply.error(Errno::ENOSYS),
            _ => reply.ok(),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher
            .slow(move |vfs| answer!(reply, vfs.fsync(Ino(ino.0))));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.dispatcher.slow_if(handle == WRITER, move |vfs| {
            answer!(reply, vfs.release(Ino(ino.0), handle == WRITER))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.as_bytes().to_vec());
        self.dispatcher
            .slow(move |vfs| answer!(reply, vfs.unlink(&caller, Ino(parent.0), &name)));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let (caller, from, to) = (
            caller(request),
            name.as_bytes().to_vec(),
            new_name.as_bytes().to_vec(),
        );
        self.dispatcher.slow(move |vfs| {
            answer!(
                reply,
                vfs.rename(
                    &caller,
                    (Ino(parent.0), &from),
                    (Ino(new_parent.0), &to),
                    flags.is_empty()
                )
            )
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (caller, name, target, ttl) = (
            caller(request),
            name.to_owned(),
            target.as_os_str().to_owned(),
            self.ttl(),
        );
        self.dispatcher.slow(move |vfs| {
            let made = vfs.symlink(&caller, Ino(parent.0), name.as_bytes(), target.as_bytes());
            answer!(reply, made, |made| reply.entry(
                &ttl,
                &file_attr(&made),
                GENERATION
            ));
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.vfs().read(Ino(ino.0)), |target| reply
            .data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(Errno::EPERM);
    }

    fn mkdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(Errno::EPERM);
    }

    fn rmdir(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(Errno::EPERM);
    }
}

fn errno(error: impl Into<Error>) -> Errno {
    let error = error.into();
    if let Some(cause) = error.cause() {
        log::warn!("{cause}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

fn caller(request: &Request) -> Caller {
    // An id that the kernel cannot express belongs to nobody in SOURCE.
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: Some(request.pid()),
    }
}

fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

fn file_attr(attributes: &Attributes) -> FileAttr {
    let &Attributes {
        ino,
        kind,
        len,
        links,
        mode,
        uid,
        gid,
        atime,
        mtime,
    } = attributes;
    FileAttr {
        ino: INodeNo(ino.0),
        size: len,
        blocks: len.div_ceil(512),
        atime,
        mtime,
        ctime: mtime,
        crtime: mtime,
        kind: match kind {
            Kind::Directory => FileType::Directory,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
        },
        perm: mode as u16,
        nlink: links,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}
