//! The mount itself, and the only module that names fuser: requests in, replies out, and
//! invalidation of the kernel's caches.

mod backing;
mod caching;
mod call;
mod convert;
mod invalidation;
mod page_cache;
mod pool;
mod requests;
mod settings;
mod writing;

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use fuser::{Session, SessionACL, SessionUnmounter};
use rustix::io::fcntl_dupfd_cloexec;

pub use self::backing::Backing;
use self::caching::Caching;
use self::invalidation::Invalidation;
use self::page_cache::PageCache;
use self::requests::Requests;
use self::settings::has_selinux;
pub use self::settings::{Settings, Sharing};
use crate::vfs::{Stale, Vfs};

pub struct Mount {
    session: Session<Requests>,
    /// A copy of the /dev/fuse descriptor with a high number, for `auto_unmount`. fusermount3
    /// unmounts only if the device is released before the socket to it is, and Linux releases a
    /// killed process's files from the highest descriptor down.
    _device: Option<OwnedFd>,
}

pub struct Unmounter(SessionUnmounter);

impl Mount {
    /// Returns once the kernel has the mount. Requests wait until `serve` is called.
    pub fn new(
        vfs: Arc<Vfs>,
        stale: Receiver<Stale>,
        mountpoint: &Path,
        settings: &Settings,
    ) -> io::Result<Self> {
        let page_cache = Arc::<PageCache>::default();
        let (invalidation, start_invalidating) = Invalidation::new(stale);
        let start = |labels: &[String]| {
            let config = settings.config(vfs.source().path(), labels);
            let caching = Caching {
                is_shared: config.acl != SessionACL::Owner,
                is_read_only: settings.is_read_only,
            };
            let vfs = Arc::clone(&vfs);
            let invalidation = Arc::clone(&invalidation);
            let requests = Requests::new(vfs, invalidation, Arc::clone(&page_cache), caching);
            Session::new(requests, mountpoint, &config)
        };
        let session = match start(&settings.labels) {
            // As with mount(8), one fstab serves whether SELinux is on or off.
            Err(_) if !settings.labels.is_empty() && !has_selinux() => {
                log::warn!("SELinux is off, so the context options are ignored");
                start(&[])?
            }
            session => session?,
        };
        settings.add_flags(mountpoint)?;
        page_cache.start(session.notifier());
        start_invalidating(session.notifier());
        let _device = fcntl_dupfd_cloexec(&session, 64).ok();
        Ok(Self { session, _device })
    }

    pub fn unmounter(&mut self) -> Unmounter {
        Unmounter(self.session.unmount_callable())
    }

    /// Answers requests until the mount is gone.
    pub fn serve(self) -> io::Result<()> {
        self.session.run()
    }
}

impl Unmounter {
    /// Detaches the mount even if it is busy.
    pub fn unmount(mut self) -> io::Result<()> {
        self.0.unmount()
    }
}
