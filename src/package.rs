//! The library's whole interface.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Once, mpsc};
use std::time::Duration;
use std::{fmt, io, thread};

use crate::error::{At, Result};
use crate::format::Draft;
use crate::store::history::Origin;
use crate::store::save::Settings;
use crate::store::{Indexes, Opened, Store, retry_if_stale};

/// All packages share this, so that one write of an index shows clients all their saves.
static INDEXES: LazyLock<Arc<Indexes>> = LazyLock::new(|| Store::new(Settings::default()).indexes);

/// A package file. Each call sees the file as it is on disk at that moment.
///
/// Names and values are bytes. `environment` stands for `environment.bz2` as plain text, unless
/// the package has an entry of that name.
///
/// An error's message names the file and the cause. Its kind is
/// [`InvalidData`](io::ErrorKind::InvalidData) for a damaged package, and
/// [`ReadOnlyFilesystem`](io::ErrorKind::ReadOnlyFilesystem) for a change to a signed gpkg or an
/// RPM. Saves made here are not recorded for `xpakfs undo`.
///
/// The index on disk is right when a save returns. HTTP clients tell its versions apart by whole
/// seconds, so an index that is written twice in one second is written again in the next. A
/// background thread does that, and a process that exits normally waits for the thread's last
/// write. For a mass edit use a mount, whose saves share their index writes.
pub struct Package {
    path: PathBuf,
    store: Store,
}

impl Package {
    /// Opens a package of any format, which is told by content.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref().canonicalize().at(path.as_ref())?;
        let package = Self {
            path,
            store: Store::sharing(&INDEXES, Settings::default()),
        };
        package.with(|_| Ok(()))?;
        Ok(package)
    }

    /// The names of the entries, in the package's order.
    pub fn names(&self) -> io::Result<Vec<Vec<u8>>> {
        self.with(|opened| Ok(opened.package.names().map(Vec::from).collect()))
    }

    /// The value of an entry, or `None` if there is no such entry.
    pub fn read(&self, name: impl AsRef<[u8]>) -> io::Result<Option<Vec<u8>>> {
        self.with(|opened| opened.value(name.as_ref()))
    }

    /// Sets or adds an entry, and saves. Writing the present value leaves the file untouched.
    pub fn write(&self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> io::Result<()> {
        self.save(|draft| draft.write(name.as_ref(), value.as_ref()))
    }

    /// Removes an entry, and saves. If there is no such entry the file is left untouched.
    pub fn remove(&self, name: impl AsRef<[u8]>) -> io::Result<()> {
        self.save(|draft| {
            draft.remove(name.as_ref());
            Ok(())
        })
    }

    fn with<T>(&self, read: impl Fn(&Opened<'_>) -> Result<T>) -> io::Result<T> {
        Ok(retry_if_stale(|| {
            read(&self.store.reader.open(&self.path)?)
        })?)
    }

    fn save(&self, edit: impl FnMut(&mut Draft) -> Result<()>) -> io::Result<()> {
        self.store
            .saver
            .save(&self.path, &Origin::default(), edit, || ())?;
        if INDEXES.has_pending() {
            flush_in_background_and_at_exit();
        }
        Ok(INDEXES.catch_up(&self.path)?)
    }
}

#[allow(unsafe_code, reason = "std has no hook for the end of a process")]
fn flush_in_background_and_at_exit() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        INDEXES.flush_in_background();
        // SAFETY: the hook is a plain function that takes no argument and does not call `exit`.
        unsafe { libc::atexit(sync_at_exit) };
    });
}

/// The work needs a thread of its own, because the exiting thread has lost its thread-local
/// values. If it fails, the markers remain for the next mount or `check --fix`.
extern "C" fn sync_at_exit() {
    /// The index's lock may never come free: the exiting process itself could hold it.
    const PATIENCE: Duration = Duration::from_secs(10);
    let (sender, receiver) = mpsc::channel();
    let sync = move || sender.send(INDEXES.sync());
    if thread::Builder::new().spawn(sync).is_ok() {
        receiver.recv_timeout(PATIENCE).ok();
    }
}

impl fmt::Debug for Package {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Package").field(&self.path).finish()
    }
}
