//! Each FUSE request as a call to the [`Vfs`].

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, Notifier, OpenAccMode, OpenFlags, Owner,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow,
    WriteFlags,
};

use super::backing::{self, Backing};
use super::convert::{answer, answer_xattr, caller, errno, file_attr, region, time};
use super::dispatch::Dispatcher;
use crate::error::At;
use crate::vfs::{Access, Attributes, Caller, Creation, IMAGE, Ino, Intent, Overrides, Vfs};

/// Handles carry no state but this.
const READER: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);

/// Inode numbers are reused only once the kernel has forgotten them.
const GENERATION: Generation = Generation(0);

const MAX_BACKGROUND: u16 = 1024;

pub struct Requests {
    dispatcher: Dispatcher,
    /// Set once the session exists.
    notifier: Arc<OnceLock<Notifier>>,
    /// With other users about, the kernel must ask about every path, since it does not know who
    /// may see what. Otherwise it may cache everything until told to drop it.
    is_shared: bool,
    /// Files are read without being opened, which saves two requests for each.
    skips_open: bool,
}

impl Requests {
    pub fn new(
        dispatcher: Dispatcher,
        notifier: Arc<OnceLock<Notifier>>,
        is_shared: bool,
        is_read_only: bool,
    ) -> Self {
        Self {
            dispatcher,
            notifier,
            is_shared,
            skips_open: is_read_only && !is_shared,
        }
    }

    fn vfs(&self) -> &Vfs {
        &self.dispatcher.vfs
    }

    /// Fills the page cache, which spares a read request and the getattr that follows a read.
    ///
    /// It is the one notification that is safe in a handler: it waits only for the file's pages.
    /// Nobody can have locked an entry's, and for an image's another thread answers the read.
    fn primer(&self) -> impl Fn(Ino, &[u8]) + use<> {
        let notifier = Arc::clone(&self.notifier);
        move |ino, start| {
            if let Some(notifier) = notifier.get() {
                notifier.store(INodeNo(ino.0), 0, start).ok();
            }
        }
    }

    fn open_for_reading(&self, caller: Caller, ino: Ino, reply: ReplyOpen) {
        let prime = self.primer();
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            match vfs.open(&caller, ino, Intent::Read, |start| prime(ino, start)) {
                Ok(()) => reply.opened(READER, flags),
                Err(error) => reply.error(errno(error)),
            }
            vfs.prime_ahead(ino, prime);
        });
    }

    fn read_range(&self, ino: Ino, offset: u64, len: u32, reply: ReplyData) {
        let prime = self.primer();
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            match vfs.read(ino, offset, len) {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(errno(error)),
            }
            vfs.prime_ahead(ino, prime);
        });
    }

    /// Programs see EOPNOTSUPP for both, but ENOSYS switches the request off for the whole mount.
    fn no_xattrs(&self) -> Errno {
        if self.vfs().has_images() {
            Errno::EOPNOTSUPP
        } else {
            Errno::ENOSYS
        }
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
        if self.vfs().has_images() {
            // Reads that wait for a decoder would otherwise use up the dozen that may be in
            // flight, and hold up all others.
            config.set_max_background(MAX_BACKGROUND).ok();
        }
        let needed = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_NO_OPEN_SUPPORT;
        config
            .add_capabilities(needed)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, parent, ttl) = (caller(request), Ino(parent.0), self.ttl());
        let name = name.as_bytes().to_vec();
        let is_slow = parent.is_in_image() || name == IMAGE;
        self.dispatcher.slow_if(is_slow, move |vfs| {
            match vfs.lookup(&caller, parent, &name) {
                Ok(found) => reply.entry(&ttl, &file_attr(&found), GENERATION),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.vfs().forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (ino, ttl) = (Ino(ino.0), self.ttl());
        self.dispatcher
            .slow_if(ino.is_in_image(), move |vfs| match vfs.attributes(ino) {
                Ok(found) => reply.attr(&ttl, &file_attr(&found)),
                Err(error) => reply.error(errno(error)),
            });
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
                Some(len) if handle == Some(WRITER) => vfs.resize(&caller, ino, len),
                Some(len) => vfs.truncate(&caller, ino, len),
                None => vfs.set_attributes(&caller, ino, overrides),
            };
            match changed.and_then(|()| vfs.attributes(ino)) {
                Ok(found) => reply.attr(&ttl, &file_attr(&found)),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let caller = caller(request);
        let wanted = Access::from_bits_truncate(mask.bits() as _);
        let is_slow = wanted.contains(Access::WRITE_OK) || Ino(ino.0).is_in_image();
        self.dispatcher.slow_if(is_slow, move |vfs| {
            answer(reply, vfs.access(&caller, Ino(ino.0), wanted))
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let dir = self.vfs().source().dir();
        match rustix::fs::statvfs(dir).at(dir) {
            Ok(fs) => reply.statfs(
                fs.f_blocks,
                fs.f_bfree,
                fs.f_bavail,
                fs.f_files,
                fs.f_ffree,
                fs.f_bsize as u32,
                255,
                fs.f_frsize as u32,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (caller, ino) = (caller(request), Ino(ino.0));
        let mut flags = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        if self.is_shared || !(ino.is_above_folders() || ino.is_in_image()) {
            flags = FopenFlags::empty();
        }
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            match vfs.open_dir(&caller, ino) {
                Ok(handle) => reply.opened(FileHandle(handle), flags),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (caller, ino, ttl) = (caller(request), Ino(ino.0), self.ttl());
        let is_slow = self.vfs().has_images() && !ino.is_above_folders();
        self.dispatcher.slow_if(is_slow, move |vfs| {
            let sink = |name: &[u8], child: &Attributes, next| {
                let (name, child) = (OsStr::from_bytes(name), file_attr(child));
                !reply.add(child.ino, next, name, &ttl, &child, GENERATION)
            };
            match vfs.read_dir(&caller, ino, handle.0, offset, sink) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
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
        self.dispatcher.slow(|vfs| answer(reply, vfs.sync()));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        let caller = caller(request);
        let (intent, flags) = match flags.acc_mode() {
            _ if flags.0 & libc::O_TRUNC != 0 => (Intent::Replace, FopenFlags::empty()),
            OpenAccMode::O_RDONLY => return self.open_for_reading(caller, Ino(ino.0), reply),
            _ => (Intent::Write, FopenFlags::FOPEN_KEEP_CACHE),
        };
        self.dispatcher.slow(
            move |vfs| match vfs.open(&caller, Ino(ino.0), intent, |_| ()) {
                Ok(()) => reply.opened(WRITER, flags),
                Err(error) => reply.error(errno(error)),
            },
        );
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
            truncates: flags & libc::O_TRUNC != 0,
            is_exclusive,
            is_like_mkstemp: is_exclusive
                && flags & libc::O_ACCMODE == libc::O_RDWR
                && mode & 0o077 == 0,
        };
        let (caller, name, ttl) = (caller(request), name.as_bytes().to_vec(), self.ttl());
        self.dispatcher.slow(move |vfs| {
            let flags = FopenFlags::empty();
            match vfs.create(&caller, Ino(parent.0), &name, creation) {
                Ok(made) => reply.created(&ttl, &file_attr(&made), GENERATION, WRITER, flags),
                Err(error) => reply.error(errno(error)),
            }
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
        self.read_range(Ino(ino.0), offset, size, reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_append = flags.0 & libc::O_APPEND != 0;
        let (ino, len) = (Ino(ino.0), bytes.len() as u32);
        let written = self
            .vfs()
            .write(&caller(request), ino, offset, bytes, is_append);
        self.dispatcher
            .slow(move |vfs| match written.and_then(|()| vfs.foresee(ino)) {
                Ok(()) => reply.written(len),
                Err(error) => reply.error(errno(error)),
            });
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
                .slow(move |vfs| answer(reply, vfs.flush(Ino(ino.0)))),
            // This switches the request off for the whole mount.
            _ if self.skips_open => reply.error(Errno::ENOSYS),
            _ => reply.ok(),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher
            .slow(move |vfs| answer(reply, vfs.fsync(Ino(ino.0))));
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
            answer(reply, vfs.release(Ino(ino.0), handle == WRITER))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.as_bytes().to_vec());
        self.dispatcher
            .slow(move |vfs| answer(reply, vfs.unlink(&caller, Ino(parent.0), &name)));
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
        let (caller, may_replace) = (caller(request), flags.is_empty());
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.dispatcher.slow(move |vfs| {
            let from = (Ino(parent.0), name.as_bytes());
            let to = (Ino(new_parent.0), new_name.as_bytes());
            answer(reply, vfs.rename(&caller, from, to, may_replace));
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
        let (caller, ttl) = (caller(request), self.ttl());
        let (name, target) = (name.to_owned(), target.as_os_str().to_owned());
        self.dispatcher.slow(move |vfs| {
            match vfs.symlink(&caller, Ino(parent.0), name.as_bytes(), target.as_bytes()) {
                Ok(made) => reply.entry(&ttl, &file_attr(&made), GENERATION),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.read_range(Ino(ino.0), 0, u32::MAX, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        opcode: u32,
        question: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        if !backing::is_question(opcode) {
            return reply.error(Errno::ENOTTY);
        }
        let (caller, vfs) = (caller(request), self.vfs());
        match vfs.real_path(&caller, Ino(ino.0), Backing::question(question)) {
            Ok(path) => {
                let is_own = !caller.is_foreign();
                let history = vfs.history_dir().filter(|_| is_own).map(Path::to_owned);
                let key = vfs.key_name().filter(|_| is_own).map(str::to_owned);
                reply.ioctl(0, &Backing { path, history, key }.answer());
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        // After ENOSYS the kernel stops asking, which saves a request at each write.
        if !self.vfs().has_images() {
            return reply.error(Errno::ENOSYS);
        }
        let (caller, ino, name) = (caller(request), Ino(ino.0), name.as_bytes().to_vec());
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            answer_xattr(reply, room, vfs.xattr(&caller, ino, &name));
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        if !self.vfs().has_images() {
            return reply.error(Errno::ENOSYS);
        }
        let (caller, ino) = (caller(request), Ino(ino.0));
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            answer_xattr(reply, room, vfs.xattr_names(&caller, ino));
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        // After ENOSYS the kernel answers by itself, as for files without holes.
        if !self.vfs().has_images() {
            return reply.error(Errno::ENOSYS);
        }
        // A negative offset becomes one past the end, and both give ENXIO.
        let (ino, offset) = (Ino(ino.0), offset.cast_unsigned());
        self.dispatcher.slow_if(ino.is_in_image(), move |vfs| {
            match region(whence).and_then(|wanted| vfs.seek(ino, offset, wanted)) {
                Ok(found) => reply.offset(found.cast_signed()),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(refusal(parent, Errno::EPERM));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(refusal(parent, Errno::EPERM));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if name.as_bytes() == IMAGE && !Ino(parent.0).is_above_folders() {
            return reply.error(Errno::EROFS);
        }
        reply.error(refusal(parent, Errno::EPERM));
    }

    fn link(&self, _: &Request, _: INodeNo, parent: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(refusal(parent, Errno::EPERM));
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: &OsStr,
        _: &[u8],
        _: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        reply.error(refusal(ino, self.no_xattrs()));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(refusal(ino, self.no_xattrs()));
    }
}

/// The answer to a change that is possible nowhere.
fn refusal(ino: INodeNo, outside_images: Errno) -> Errno {
    if Ino(ino.0).is_in_image() {
        Errno::EROFS
    } else {
        outside_images
    }
}
