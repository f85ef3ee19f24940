//! The mount itself, and the only module that names fuser: requests in, replies out, and
//! invalidation of the kernel's caches.

mod convert;
mod dispatch;
mod requests;

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::thread;

use fuser::{Config, INodeNo, MountOption, Notifier, Session, SessionACL, SessionUnmounter};
use rustix::io::fcntl_dupfd_cloexec;

use self::dispatch::Dispatcher;
use self::requests::Requests;
use crate::vfs::{Stale, Vfs};

/// Who may use the mount beside its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Nobody,
    Root,
    Everyone,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub is_read_only: bool,
    pub is_noexec: bool,
    pub auto_unmount: bool,
    pub sharing: Sharing,
}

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
        settings: Settings,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        config.n_threads = Some(dispatch::THREADS);
        config.acl = match settings.sharing {
            Sharing::Everyone => SessionACL::All,
            Sharing::Root => SessionACL::RootAndOwner,
            // fusermount3, which does the unmounting, has to be let in.
            Sharing::Nobody if settings.auto_unmount => SessionACL::RootAndOwner,
            Sharing::Nobody => SessionACL::Owner,
        };
        config.mount_options = vec![
            MountOption::FSName(vfs.source().path().display().to_string()),
            // fuser passes its own `Subtype` only to fusermount3, and not when root mounts.
            MountOption::CUSTOM("subtype=xpakfs".to_owned()),
            // Always, because chown and chmod succeed for anyone who may write.
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::NoAtime,
        ];
        for (is_asked, option) in [
            (settings.is_read_only, MountOption::RO),
            (settings.is_noexec, MountOption::NoExec),
            (settings.auto_unmount, MountOption::AutoUnmount),
        ] {
            config.mount_options.extend(is_asked.then_some(option));
        }

        let is_shared = config.acl != SessionACL::Owner;
        let requests = Requests::new(Dispatcher::new(vfs), is_shared, settings.is_read_only);
        let notifier = Arc::clone(&requests.notifier);
        let session = Session::new(requests, mountpoint, &config)?;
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
            Stale::Attributes(ino) => notifier.inval_inode(INodeNo(ino.0), -1, 0),
            Stale::Listing(ino) => notifier.inval_inode(INodeNo(ino.0), 0, 0),
        };
        if let Err(error) = sent {
            log::debug!("cannot invalidate {stale:?}: {error}");
        }
    }
}
