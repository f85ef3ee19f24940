//! Each FUSE request as a call to the [`Vfs`].
//!
//! Work can outlive a killed caller. Where it then leaves something that the kernel has not heard
//! of, such as a counted lookup or an open file, the request takes that back.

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
use super::caching::Caching;
use super::call::{Call, Calls};
use super::convert::{Refuse, errno, file_attr, region, send_statfs, send_xattr, time};
use super::invalidation::Invalidation;
use super::page_cache::PageCache;
use super::pool::Lane;
use super::writing;
use crate::error::{At, Result};
use crate::format::environment::VIEW;
use crate::store::disk::acl;
use crate::vfs::{
    Access, Attributes, Creation, IMAGE, Ino, Intent, Name, Occupied, Operation, Overrides,
    Position, Until, Vfs, is_unmounting,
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
    calls: Arc<Calls>,
    invalidation: Arc<Invalidation>,
    page_cache: Arc<PageCache>,
    caching: Caching,
}

impl Requests {
    pub fn new(
        vfs: Arc<Vfs>,
        invalidation: Arc<Invalidation>,
        page_cache: Arc<PageCache>,
        caching: Caching,
    ) -> Self {
        Self {
            calls: Calls::start(Arc::clone(&vfs)),
            vfs,
            invalidation,
            page_cache,
            caching,
        }
    }

    /// Begins a request that can take long, and for which the kernel has locked the directory `dir`.
    fn begin_in<R: Refuse>(&self, dir: Ino, request: &Request, reply: R) -> Call<R> {
        let call = self.calls.begin(request, reply);
        call.holding(self.invalidation.hold(dir))
    }

    fn open_for_reading(&self, call: Call<ReplyOpen>, ino: Ino) {
        let page_cache = Arc::clone(&self.page_cache);
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        call.run(lane_to_read(ino), move |call, vfs| {
            let opened =
                vfs.open_for_reading(&call.caller, ino, |start| page_cache.preload(ino, start));
            if let Some(()) = call.answer(opened, |reply, ()| reply.opened(READER, flags)) {
                vfs.release_reader(ino);
            }
            vfs.preload_ahead(ino, |next, start| page_cache.preload(next, start));
        });
    }

    fn read_range(&self, call: Call<ReplyData>, ino: Ino, offset: u64, len: u32) {
        let page_cache = Arc::clone(&self.page_cache);
        call.run(lane_to_read(ino), move |call, vfs| {
            call.answer(vfs.read(ino, offset, len), |reply, bytes| reply.data(bytes));
            vfs.preload_ahead(ino, |next, start| page_cache.preload(next, start));
        });
    }
}

/// Answers with a name that counts as looked up.
fn answer_entry(call: &Call<ReplyEntry>, vfs: &Vfs, found: Result<Attributes>, ttl: Duration) {
    let send = |reply: ReplyEntry, found: &_| reply.entry(&ttl, &file_attr(found), GENERATION);
    if let Some(unheard) = call.answer(found, send) {
        vfs.forget(unheard.ino, 1);
    }
}

/// The lane for reading an inode. Directories of folders are in memory, and need none.
fn lane_to_read(ino: Ino) -> Option<Lane> {
    lane_to_describe(ino).or((!ino.is_above_folders()).then_some(Lane::Read))
}

/// The lane for describing an inode that has been looked up.
fn lane_to_describe(ino: Ino) -> Option<Lane> {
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
        let dir = Ino(parent.0);
        let name = name.as_bytes().to_vec();
        let ttl = self.caching.ttl_of(&name);
        let unpacks = !dir.is_above_folders() && (name == IMAGE || name == VIEW);
        let (call, lane) = if unpacks {
            (self.begin_in(dir, request, reply), Some(Lane::Unpack))
        } else {
            (self.calls.begin(request, reply), lane_to_read(dir))
        };
        call.run(lane, move |call, vfs| {
            answer_entry(&call, vfs, vfs.lookup(&call.caller, dir, &name), ttl);
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.vfs.forget(Ino(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let ttl = self.caching.ttl();
        call.run(lane_to_describe(ino), move |call, vfs| {
            let send = |reply: ReplyAttr, found: &_| reply.attr(&ttl, &file_attr(found));
            call.answer(vfs.attributes(ino), send);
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
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let ttl = self.caching.ttl();
        let overrides = Overrides {
            mode,
            uid,
            gid,
            atime: atime.map(time),
            mtime: mtime.map(time),
        };
        let handle = handle.and_then(|id| self.vfs.handles().get(id.0).ok());
        call.run(size.map(|_| Lane::Save), move |call, vfs| {
            let caller = &call.caller;
            let changed = match (size, handle) {
                (Some(len), Some(handle)) => {
                    handle.change_with_checks(caller, &Operation::Resize(len))
                }
                (Some(len), None) => vfs.truncate(caller, ino, len),
                (None, _) => vfs.set_attributes(caller, ino, overrides),
            };
            let send = |reply: ReplyAttr, found: &_| reply.attr(&ttl, &file_attr(found));
            let unheard = call.answer(changed.and_then(|()| vfs.attributes(ino)), send);
            if unheard.is_some() {
                vfs.doubt_bytes(ino);
            }
        });
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let wanted = Access::from_bits_truncate(mask.bits() as _);
        let lane = wanted.contains(Access::WRITE_OK).then_some(Lane::Read);
        call.run(lane_to_describe(ino).or(lane), move |call, vfs| {
            call.finish(vfs.access(&call.caller, ino, wanted));
        });
    }

    /// The kernel tells the daemon of an unmount only afterwards, when a container may be gone
    /// already. But util-linux's `umount` calls `statfs` first, if root gives it an absolute path.
    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let answer = |call: Call<ReplyStatfs>, vfs: &Vfs| {
            let dir = vfs.source().dir();
            call.answer(rustix::fs::statvfs(dir).at(dir), send_statfs);
        };
        let call = self.calls.begin(request, reply);
        call.run(Lane::Inspect, move |call, vfs| {
            if vfs.is_settled() || !is_unmounting(&call.caller) {
                return answer(call, vfs);
            }
            call.run(Lane::Save, move |call, vfs| {
                vfs.barrier(Ino::ROOT, Until::Published).map_err(errno).ok();
                answer(call, vfs);
            });
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let flags = self.caching.of_listing(ino);
        call.run(lane_to_read(ino), move |call, vfs| {
            let send = |reply: ReplyOpen, id: &u64| reply.opened(FileHandle(*id), flags);
            if let Some(unheard) = call.answer(vfs.open_dir(&call.caller, ino), send) {
                vfs.close_dir(unheard);
            }
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let caching = self.caching;
        // A folder's `image` is listed only once its payload is known to be the same.
        let unpacks = self.vfs.has_images() && !ino.is_above_folders();
        let lane = unpacks.then_some(Lane::Unpack).or(lane_to_read(ino));
        call.run(lane, move |call, vfs| {
            let mut looked_up = Vec::new();
            let sink = |name: &[u8], child: &Attributes, next| {
                let ttl = caching.ttl_of(name);
                let shown = file_attr(child);
                let is_full = call.add_to_reply(|reply| {
                    reply.add(
                        shown.ino,
                        next,
                        OsStr::from_bytes(name),
                        &ttl,
                        &shown,
                        GENERATION,
                    )
                });
                let is_added = is_full == Some(false);
                if is_added && !matches!(name, b"." | b"..") {
                    looked_up.push(child.ino);
                }
                is_added
            };
            let listed = vfs.read_dir(&call.caller, ino, handle.0, offset, sink);
            let has_failed = listed.is_err();
            if call.answer(listed, |reply, ()| reply.ok()).is_some() || has_failed {
                looked_up.into_iter().for_each(|child| vfs.forget(child, 1));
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
        self.vfs.close_dir(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.calls.begin(request, reply);
        call.run(Lane::Save, move |call, vfs| {
            call.finish(vfs.sync(&call.caller, Ino(ino.0)));
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.caching.skips_open() {
            return reply.error(Errno::ENOSYS);
        }
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let (intent, flags) = match flags.acc_mode() {
            _ if flags.0 & libc::O_TRUNC != 0 => (Intent::Replace, FopenFlags::empty()),
            OpenAccMode::O_RDONLY => return self.open_for_reading(call, ino),
            _ => (Intent::Change, FopenFlags::FOPEN_KEEP_CACHE),
        };
        call.run(Lane::Save, move |call, vfs| {
            let opened = vfs.open_for_writing(&call.caller, ino, intent);
            let send = |reply: ReplyOpen, id: &u64| reply.opened(FileHandle(*id), flags);
            if let Some(unheard) = call.answer(opened, send) {
                vfs.handles().discard(unheard);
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
        let dir = Ino(parent.0);
        let name = name.as_bytes().to_vec();
        let call = self.begin_in(dir, request, reply);
        let ttl = self.caching.ttl_of(&name);
        call.run(Lane::Save, move |call, vfs| {
            let created = vfs.create(&call.caller, dir, &name, creation);
            let unheard = call.answer(created, |reply, (made, id)| {
                let made = file_attr(made);
                let flags = FopenFlags::empty();
                reply.created(&ttl, &made, GENERATION, FileHandle(*id), flags);
            });
            if let Some((made, id)) = unheard {
                vfs.handles().discard(id);
                vfs.forget(made.ino, 1);
            }
        });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.read_range(self.calls.begin(request, reply), Ino(ino.0), offset, size);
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
        let handle = match self.vfs.handles().get(id.0) {
            Ok(handle) => handle,
            Err(error) => return reply.error(errno(error)),
        };
        if origin.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // The kernel writes a mapping back by itself. The process may be waiting for that with
            // its memory locked, so this must not queue behind anything.
            return match handle.change(None, &Operation::Write(Position::At(offset), bytes)) {
                Ok(()) => reply.written(bytes.len() as u32),
                Err(error) => reply.error(errno(error)),
            };
        }
        let position = match flags.0 & libc::O_APPEND {
            0 => Position::At(offset),
            _ => Position::End { expected: offset },
        };
        writing::write(self.calls.begin(request, reply), handle, position, bytes);
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        id: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        if self.caching.skips_open() {
            // After ENOSYS the kernel sends no more flushes, which a read-only mount does not need.
            return reply.error(Errno::ENOSYS);
        }
        match self.vfs.handles().get(id.0) {
            Ok(handle) => writing::flush(self.calls.begin(request, reply), handle),
            Err(_) => reply.ok(),
        }
    }

    fn fsync(&self, request: &Request, ino: INodeNo, id: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.calls.begin(request, reply);
        match self.vfs.handles().get(id.0) {
            Ok(handle) => {
                let call = call.carrying_edit_of(&handle);
                call.run(Lane::Save, move |call, _| _ = call.finish(handle.fsync()));
            }
            Err(_) => call.run(Lane::Save, move |call, vfs| {
                call.finish(vfs.fsync_reader(Ino(ino.0)));
            }),
        }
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
        writing::release(&self.calls, &self.vfs, id.0, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let file = Name::new(Ino(parent.0), name.as_bytes());
        let call = self.begin_in(file.dir, request, reply);
        call.run(Lane::Save, move |call, vfs| {
            let is_unheard = call.finish(vfs.unlink(&call.caller, &file));
            if is_unheard {
                vfs.doubt_name(file);
            }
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
        let occupied = if flags.is_empty() {
            Occupied::Replace
        } else {
            Occupied::Fail
        };
        let from = Name::new(Ino(parent.0), name.as_bytes());
        let to = Name::new(Ino(new_parent.0), new_name.as_bytes());
        let call = self.begin_in(from.dir, request, reply);
        call.run(Lane::Save, move |call, vfs| {
            let is_unheard = call.finish(vfs.rename(&call.caller, &from, &to, occupied));
            if is_unheard {
                vfs.doubt_name(from);
                vfs.doubt_name(to);
            }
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
        let dir = Ino(parent.0);
        let ttl = self.caching.ttl();
        let name = name.to_owned();
        let target = target.as_os_str().to_owned();
        let call = self.begin_in(dir, request, reply);
        call.run(Lane::Save, move |call, vfs| {
            let made = vfs.symlink(&call.caller, dir, name.as_bytes(), target.as_bytes());
            answer_entry(&call, vfs, made, ttl);
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.read_range(self.calls.begin(request, reply), Ino(ino.0), 0, u32::MAX);
    }

    /// A command asks this before it works on SOURCE, so the answer waits for the barrier.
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
        let call = self.calls.begin(request, reply);
        let below = Backing::question(question).to_owned();
        let must_wait = !self.vfs.is_settled();
        call.run(must_wait.then_some(Lane::Save), move |call, vfs| {
            if must_wait {
                // A failure is logged. The command may be the very one that mends its cause.
                vfs.barrier(Ino::ROOT, Until::Indexed).map_err(errno).ok();
            }
            let backing = Backing::of(vfs, &call.caller, Ino(ino.0), &below);
            call.answer(backing, |reply, backing| reply.ioctl(0, &backing.answer()));
        });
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
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        let name = name.as_bytes().to_vec();
        call.run(lane_to_describe(ino), move |call, vfs| {
            let value = vfs.xattr(&call.caller, ino, &name);
            call.answer(value, |reply, value| send_xattr(reply, room, value));
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        if !self.vfs.has_images() {
            return reply.error(Errno::ENOSYS);
        }
        let call = self.calls.begin(request, reply);
        let ino = Ino(ino.0);
        call.run(lane_to_describe(ino), move |call, vfs| {
            let names = vfs.xattr_names(&call.caller, ino);
            call.answer(names, |reply, names| send_xattr(reply, room, names));
        });
    }

    fn lseek(
        &self,
        request: &Request,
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
        let ino = Ino(ino.0);
        let offset = offset.cast_unsigned();
        let call = self.calls.begin(request, reply);
        call.run(lane_to_describe(ino), move |call, vfs| {
            let found = region(whence).and_then(|wanted| vfs.seek(ino, offset, wanted));
            call.answer(found, |reply, found| reply.offset(found.cast_signed()));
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
        let refusal = self.vfs.refuse_rmdir(Ino(parent.0), name.as_bytes());
        reply.error(errno(refusal));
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
        let call = self.calls.begin(request, reply);
        call.finish(self.vfs.set_attributes(&call.caller, Ino(ino.0), new));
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
