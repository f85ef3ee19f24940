//! What NFS needs beyond a local filesystem.
//!
//! A client answers from its cache of names for up to a minute, and taking a lock does not renew
//! that cache. So there is one rule: while this process holds a lock on NFS, each name that it
//! looks at is first put to the server. A process that holds no such lock pays nothing.

use std::fs::read_dir;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, NFS_SUPER_MAGIC, StatFs, StatxFlags};

use crate::cache::Cache;
use crate::error::Errno;

/// The kernel gives the device number of an unmounted filesystem to the next one.
const DEVICE_MEMORY: Duration = Duration::from_secs(60);
const DEVICE_CACHE: usize = 64 << 10;

/// How long, and how often, to look for a file that another client is replacing.
const REPLACING: Duration = Duration::from_secs(1);
const REPLACING_LOOKS: u32 = 50;

/// How many values of [`Uncached`] there are.
static UNCACHED: AtomicUsize = AtomicUsize::new(0);

/// While one of these lives, [`refresh`] asks the server.
pub struct Uncached(());

impl Uncached {
    /// `None` unless `file`, which has this device number, is on NFS.
    pub fn if_needed_for(file: impl AsFd, device: u64) -> Option<Self> {
        holds(file, device).then(|| {
            UNCACHED.fetch_add(1, Ordering::Relaxed);
            Self(())
        })
    }
}

impl Drop for Uncached {
    fn drop(&mut self) {
        UNCACHED.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Whether `file`, which has this device number, is on NFS. This seldom makes a system call.
pub fn holds(file: impl AsFd, device: u64) -> bool {
    static KNOWN: LazyLock<Cache<u64, (bool, Instant)>> =
        LazyLock::new(|| Cache::new(DEVICE_CACHE));
    // Only a filesystem on a block device has a major number.
    if fs::major(device) != 0 {
        return false;
    }
    if let Some((is_nfs, asked)) = KNOWN.get(&device)
        && asked.elapsed() < DEVICE_MEMORY
    {
        return is_nfs;
    }
    // Asking the server is slower where it is needless, but never wrong.
    let Ok(is_nfs) = fs::fstatfs(file).map(is_nfs) else {
        return true;
    };
    KNOWN.insert(device, (is_nfs, Instant::now()), 0);
    is_nfs
}

/// Makes the next look at `path` in `dir` find what the server has now, if an [`Uncached`] lives.
pub fn refresh(dir: impl AsFd, path: &Path) {
    if UNCACHED.load(Ordering::Relaxed) == 0 {
        return;
    }
    // If the directory has changed, the client forgets its names, and which names were missing.
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let parent = path.parent().unwrap_or(path);
    fs::statx(&dir, parent, flags, StatxFlags::BASIC_STATS).ok();
    // NFS 3 can miss a change in the same tick of the server's clock, and the file may have been
    // written in place. The client looks up afresh a name that is to be created, with the file's
    // attributes. Nothing is created, because a directory cannot be linked.
    fs::linkat(fs::CWD, "/", &dir, path, AtFlags::empty()).ok();
}

/// Runs `open`, and runs it again if `path` may be missing only for a moment.
///
/// A client that has a file open replaces it in two steps: it renames the old file to `.nfsNUMBER`,
/// and only then puts the new one in place.
pub fn open_despite_replacement<T>(
    path: &Path,
    open: impl Fn() -> Result<T, Errno>,
) -> Result<T, Errno> {
    let dir = path.parent().unwrap_or(path);
    match open() {
        Err(Errno::NOENT) if fs::statfs(dir).is_ok_and(is_nfs) => {}
        opened => return opened,
    }
    for _ in 1..REPLACING_LOOKS {
        // Opening the directory also makes the client check what it has cached of it.
        let mut children = read_dir(dir).into_iter().flatten().flatten();
        let is_replacing = children.any(|child| child.file_name().as_bytes().starts_with(b".nfs"));
        match open() {
            Err(Errno::NOENT) if is_replacing => thread::sleep(REPLACING / REPLACING_LOOKS),
            opened => return opened,
        }
    }
    open()
}

fn is_nfs(filesystem: StatFs) -> bool {
    filesystem.f_type == NFS_SUPER_MAGIC
}
