//! Each FUSE request as a call to the [`Vfs`].

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::backing::{self, Backing};
use super::convert::{answer, answer_xattr, caller, errno, file_attr, region, time};
use super::invalidation::Invalidation;
use super::pool::{Lane, Pool};
use super::primer::Primer;
use crate::error::At;
use crate::format::environment::VIEW;
use crate::store::disk::acl;
use crate::vfs::{
    Access, Attributes, Caller, Creation, IMAGE, Ino, Intent, Operation, Overrides, Vfs,
    is_lookup_personal,
};

/// Read-only handles have no state. Any other id is that of a `Handle`.
const READER: FileHandle = FileHandle(0);

/// Inode numbers are reused only once the kernel has forgotten them.
const GENERATION: Generation = Generation(0);

/// Releases and reads are background requests, of which the kernel sends only a dozen at a time
/// unless told otherwise. Reads that wait for a decoder would hold up all others.
const MAX_BACKGROUND: u16 = 1024;

pub struct Requests {
    vfs: Arc<Vfs>,
    pool: Arc<Pool>,
    invalidation: Arc<Invalidation>,
    primer: Arc<Primer>,
    /// Other users may use the mount. The kernel then caches nothing, because only the daemon knows
    /// who may see what. Otherwise the kernel caches everything until it is told to drop it.
    is_shared: bool,
    /// Files are read without being opened, which saves two requests for each.
    skips_open: bool,
}

impl Requests {
    pub fn new(
        vfs: Arc<Vfs>,
        invalidation: Arc<Invalidation>,
        primer: Arc<Primer>,
        is_shared: bool,
        is_read_only: bool,
    ) -> Self {
        Self {
            vfs,
            pool: Arc::default(),
            invalidation,
            primer,
            is_shared,
            skips_open: is_read_only && !is_shared,
        }
    }

    /// Runs a request in a lane of the pool, or with no lane at once.
    fn run(&self, lane: impl Into<Option<Lane>>, request: impl FnOnce(&Vfs) + Send + 'static) {
        let Some(lane) = lane.into() else {
            return request(&self.vfs);
        };
        let vfs = Arc::clone(&self.vfs);
        self.pool.run(lane, move || request(&vfs));
    }

    /// Runs a request that can take long, and for which the kernel has locked the directory `dir`.
    fn run_in(&self, dir: INodeNo, lane: Lane, request: impl FnOnce(&Vfs) + Send + 'static) {
        let hold = self.invalidation.hold(Ino(dir.0));
        self.run(lane, move |vfs| {
            request(vfs);
            drop(hold);
        });
    }

    fn open_for_reading(&self, caller: Caller, ino: Ino, reply: ReplyOpen) {
        let primer = Arc::clone(&self.primer);
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        self.run(lane_to_read(ino), move |vfs| {
            match vfs.open_for_reading(&caller, ino, |start| primer.prime(ino, start)) {
                Ok(()) => reply.opened(READER, flags),
                Err(error) => reply.error(errno(error)),
            }
            vfs.prime_ahead(ino, |next, start| primer.prime(next, start));
        });
    }

    fn read_range(&self, ino: Ino, offset: u64, len: u32, reply: ReplyData) {
        let primer = Arc::clone(&self.primer);
        self.run(lane_to_read(ino), move |vfs| {
            match vfs.read(ino, offset, len) {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(errno(error)),
            }
            vfs.prime_ahead(ino, |next, start| primer.prime(next, start));
        });
    }

    /// How long the kernel may cache a name and its attributes.
    fn ttl(&self) -> Duration {
        if self.is_shared {
            Duration::ZERO
        } else {
            Duration::from_secs(24 * 60 * 60)
        }
    }
}

/// The time for which the kernel may cache one name.
fn ttl_of(name: &[u8], usual: Duration) -> Duration {
    if is_lookup_personal(name) {
        Duration::ZERO
    } else {
        usual
    }
}

/// The lane for reading an inode. Directories of folders are in memory, and need none.
fn lane_to_read(ino: Ino) -> Option<Lane> {
    lane_to_inspect(ino).or((!ino.is_above_folders()).then_some(Lane::Read))
}

/// The lane for asking about an inode that has been looked up.
fn lane_to_inspect(ino: Ino) -> Option<Lane> {
    ino.is_in_image().then_some(Lane::Unpack)
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.set_max_background(MAX_BACKGROUND).ok();
        let needed = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_NO_OPEN_SUPPORT;
        config
            .add_capabilities(needed)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, dir, name) = (caller(request), Ino(parent.0), name.as_bytes().to_vec());
        let ttl = ttl_of(&name, self.ttl());
        let unpacks = !dir.is_above_folders() && (name == IMAGE || name == VIEW);
        let lookup = move |vfs: &Vfs| match vfs.lookup(&caller, dir, &name) {
            Ok(found) => reply.entry(&ttl, &file_attr(&found), GENERATION),
            Err(error) => reply.error(errno(error)),
        };
        if unpacks {
            self.run_in(parent, Lane::Unpack, lookup);
        } else {
            self.run(lane_to_read(dir), lookup);
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.vfs.forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (ino, ttl) = (Ino(ino.0), self.ttl());
        self.run(lane_to_inspect(ino), move |vfs| match vfs.attributes(ino) {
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
        let handle = handle.and_then(|id| self.vfs.handles().get(id.0).ok());
        let lane = (size.is_some() && handle.is_none()).then_some(Lane::Save);
        self.run(lane, move |vfs| {
            let changed = match (size, handle) {
                (Some(len), Some(handle)) => handle
                    .change(Some(&caller), &Operation::Resize(len))
                    .map(drop),
                (Some(len), None) => vfs.truncate(&caller, ino, len),
                (None, _) => vfs.set_attributes(&caller, ino, overrides),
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
        let lane = wanted.contains(Access::WRITE_OK).then_some(Lane::Read);
        self.run(lane_to_inspect(Ino(ino.0)).or(lane), move |vfs| {
            answer(reply, vfs.access(&caller, Ino(ino.0), wanted))
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let dir = self.vfs.source().dir();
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
        self.run(lane_to_read(ino), move |vfs| {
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
        // A folder's `image` is listed only once its payload is known to be the same.
        let unpacks = self.vfs.has_images() && !ino.is_above_folders();
        self.run(
            unpacks.then_some(Lane::Unpack).or(lane_to_read(ino)),
            move |vfs| {
                let sink = |name: &[u8], child: &Attributes, next| {
                    let ttl = ttl_of(name, ttl);
                    let (name, child) = (OsStr::from_bytes(name), file_attr(child));
                    !reply.add(child.ino, next, name, &ttl, &child, GENERATION)
                };
                match vfs.read_dir(&caller, ino, handle.0, offset, sink) {
                    Ok(()) => reply.ok(),
                    Err(error) => reply.error(errno(error)),
                }
            },
        );
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.vfs.close_dir(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let caller = caller(request);
        self.run(Lane::Save, move |vfs| {
            answer(reply, vfs.sync(&caller, Ino(ino.0)))
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        let caller = caller(request);
        let (intent, flags) = match flags.acc_mode() {
            _ if flags.0 & libc::O_TRUNC != 0 => (Intent::Replace, FopenFlags::empty()),
            OpenAccMode::O_RDONLY => return self.open_for_reading(caller, Ino(ino.0), reply),
            _ => (Intent::Change, FopenFlags::FOPEN_KEEP_CACHE),
        };
        self.run(Lane::Save, move |vfs| {
            match vfs.open_for_writing(&caller, Ino(ino.0), intent) {
                Ok(id) => reply.opened(FileHandle(id), flags),
                Err(error) => reply.error(errno(error)),
            }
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
            truncates: flags & libc::O_TRUNC != 0,
            is_exclusive,
            is_like_mkstemp: is_exclusive
                && flags & libc::O_ACCMODE == libc::O_RDWR
                && mode & 0o077 == 0,
        };
        let (caller, name, ttl) = (caller(request), name.as_bytes().to_vec(), self.ttl());
        self.run_in(parent, Lane::Save, move |vfs| {
            let (ttl, flags) = (ttl_of(&name, ttl), FopenFlags::empty());
            match vfs.create(&caller, Ino(parent.0), &name, creation) {
                Ok((made, id)) => {
                    reply.created(&ttl, &file_attr(&made), GENERATION, FileHandle(id), flags)
                }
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
        _: INodeNo,
        id: FileHandle,
        offset: u64,
        bytes: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let caller = (!origin.contains(WriteFlags::FUSE_WRITE_CACHE)).then(|| caller(request));
        let change = match flags.0 & libc::O_APPEND {
            0 => Operation::Write(offset, bytes),
            _ => Operation::Append(offset, bytes),
        };
        let (handle, len) = (self.vfs.handles().get(id.0), bytes.len() as u32);
        match handle.and_then(|handle| Ok((handle.change(caller.as_ref(), &change)?, handle))) {
            Ok((true, handle)) => self.run(Lane::Save, move |_| match handle.foresee() {
                Ok(()) => reply.written(len),
                Err(error) => reply.error(errno(error)),
            }),
            Ok((false, _)) => reply.written(len),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        id: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        if self.skips_open {
            // After ENOSYS the kernel sends no more flushes, which a read-only mount does not need.
            return reply.error(Errno::ENOSYS);
        }
        let (caller, Ok(handle)) = (caller(request), self.vfs.handles().get(id.0)) else {
            return reply.ok();
        };
        match handle.note_close(&caller) {
            Ok(true) => self.run(Lane::Save, move |_| answer(reply, handle.close(&caller))),
            noted => answer(reply, noted.map(drop)),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, id: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(Lane::Save, move |vfs| match vfs.handles().get(id.0) {
            Ok(handle) => answer(reply, handle.fsync()),
            Err(_) => answer(reply, vfs.fsync_reader(Ino(ino.0))),
        });
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        id: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if id == READER {
            self.vfs.release_reader(Ino(ino.0));
            return reply.ok();
        }
        let saves = self.vfs.handles().note_release(id.0);
        // The answer goes first, because the kernel sends only so many releases at a time.
        reply.ok();
        self.run(saves.then_some(Lane::Save), move |vfs| {
            vfs.handles().finish(id.0)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.as_bytes().to_vec());
        self.run_in(parent, Lane::Save, move |vfs| {
            answer(reply, vfs.unlink(&caller, Ino(parent.0), &name));
        });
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
        self.run_in(parent, Lane::Save, move |vfs| {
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
        self.run_in(parent, Lane::Save, move |vfs| {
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
        let (caller, vfs) = (caller(request), &self.vfs);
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
        if !self.vfs.has_images() {
            return reply.error(Errno::ENOSYS);
        }
        let (caller, ino, name) = (caller(request), Ino(ino.0), name.as_bytes().to_vec());
        self.run(lane_to_inspect(ino), move |vfs| {
            answer_xattr(reply, room, vfs.xattr(&caller, ino, &name));
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        if !self.vfs.has_images() {
            return reply.error(Errno::ENOSYS);
        }
        let (caller, ino) = (caller(request), Ino(ino.0));
        self.run(lane_to_inspect(ino), move |vfs| {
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
        if !self.vfs.has_images() {
            return reply.error(Errno::ENOSYS);
        }
        // A negative offset becomes one past the end, and both give ENXIO.
        let (ino, offset) = (Ino(ino.0), offset.cast_unsigned());
        self.run(lane_to_inspect(ino), move |vfs| {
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

    /// An ACL is taken as the chmod that it implies, because `cp -p` fails if it is refused.
    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        _: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match name.to_str() {
            Some(acl::ATTRIBUTE) => Some(acl::mode_of(value)),
            Some(acl::DEFAULT_ATTRIBUTE) => None,
            _ => return reply.error(refusal(ino, Errno::EOPNOTSUPP)),
        };
        let new = Overrides {
            mode,
            ..Overrides::default()
        };
        answer(
            reply,
            self.vfs.set_attributes(&caller(request), Ino(ino.0), new),
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        // Programs see EOPNOTSUPP for both, but ENOSYS switches the request off for the whole
        // mount.
        let errno = if self.vfs.has_images() {
            Errno::EOPNOTSUPP
        } else {
            Errno::ENOSYS
        };
        reply.error(refusal(ino, errno));
    }
}

/// The errno for a kind of change that xpakfs never allows. In an image that is always EROFS.
fn refusal(ino: INodeNo, outside_images: Errno) -> Errno {
    if Ino(ino.0).is_in_image() {
        Errno::EROFS
    } else {
        outside_images
    }
}
