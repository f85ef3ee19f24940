//! The mount itself, and the only module that names fuser: requests in, replies out, and
//! invalidation of the kernel's caches.

mod backing;
mod convert;
mod dispatch;
mod requests;
mod settings;

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::thread;

use fuser::{INodeNo, Notifier, Session, SessionACL, SessionUnmounter};
use rustix::io::fcntl_dupfd_cloexec;

pub use self::backing::Backing;
use self::dispatch::Dispatcher;
use self::requests::Requests;
use self::settings::has_selinux;
pub use self::settings::{Settings, Sharing};
use crate::vfs::{Stale, Vfs};

pub struct Mount {
    session: Session<Requests>,
    /// When a process is killed, Linux releases its highest descriptors first. fusermount3 unmounts
    /// only if /dev/fuse has gone before its own socket does, which this late copy sees to.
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
        let notifier = Arc::default();
        let start = |labels: &[String]| {
            let config = settings.config(vfs.source().path(), labels);
            let is_shared = config.acl != SessionACL::Owner;
            let dispatcher = Dispatcher::new(Arc::clone(&vfs));
            let notifier = Arc::clone(&notifier);
            let requests = Requests::new(dispatcher, notifier, is_shared, settings.is_read_only);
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
        let notifier = notifier.get_or_init(|| session.notifier()).clone();
        thread::spawn(move || invalidate(&notifier, stale));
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

/// Has a thread of its own, because the kernel makes these calls wait for requests in flight.
fn invalidate(notifier: &Notifier, announcements: Receiver<Stale>) {
    for stale in announcements {
        let sent = match &stale {
            Stale::Name { parent, name } => {
                notifier.inval_entry(INodeNo(parent.0), OsStr::from_bytes(name))
            }
            Stale::Doubtful { parent, name } => {
                // Before Linux 6.2 a name can only be dropped.
                let (parent, name) = (INodeNo(parent.0), OsStr::from_bytes(name));
                let expired = notifier.expire_entry(parent, name);
                expired.or_else(|_| notifier.inval_entry(parent, name))
            }
            Stale::Attributes(ino) => notifier.inval_inode(INodeNo(ino.0), -1, 0),
            Stale::Listing(ino) => notifier.inval_inode(INodeNo(ino.0), 0, 0),
        };
        if let Err(error) = sent {
            log::debug!("cannot invalidate {stale:?}: {error}");
        }
    }
}
