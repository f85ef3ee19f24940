//! Telling the kernel what has become stale.
//!
//! To drop a name, the kernel takes the lock of its directory, which it also holds while a request
//! about a name in there waits for its answer. A rename can wait for Portage for as long as a build
//! takes, so the names in such a folder are put off, and the rest of the mount stays current.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::vfs::{Ino, Stale};

pub struct Invalidation {
    /// For each folder that is locked, how many requests hold it, and what has been put off.
    held: Mutex<HashMap<Ino, (usize, Vec<Stale>)>>,
    folder_names: Sender<Stale>,
}

/// Stands for the kernel's lock on a folder, until it is dropped.
pub struct Hold(Arc<Invalidation>, Ino);

impl Invalidation {
    /// Nothing is sent until the returned function is given the session's notifier.
    pub fn new(announcements: Receiver<Stale>) -> (Arc<Self>, impl FnOnce(Notifier)) {
        let (folder_names, names) = channel();
        let invalidation = Arc::new(Self {
            held: Mutex::default(),
            folder_names,
        });
        let (sorter, namer) = (Arc::clone(&invalidation), Arc::clone(&invalidation));
        // A request may lock a folder just after `put_off` has found it free, so names in folders
        // have a thread of their own.
        let start = move |notifier: Notifier| {
            let copy = notifier.clone();
            thread::spawn(move || {
                for stale in announcements {
                    match stale.folder() {
                        Some(_) => _ = sorter.folder_names.send(stale),
                        None => send(&copy, &stale),
                    }
                }
            });
            thread::spawn(move || {
                let free = names.into_iter().filter_map(|stale| namer.put_off(stale));
                free.for_each(|stale| send(&notifier, &stale));
            });
        };
        (invalidation, start)
    }

    pub fn hold(self: &Arc<Self>, folder: Ino) -> Hold {
        self.held.lock().entry(folder).or_default().0 += 1;
        Hold(Arc::clone(self), folder)
    }

    /// Hands `stale` back unless its folder is held.
    fn put_off(&self, stale: Stale) -> Option<Stale> {
        let mut held = self.held.lock();
        let Some((_, later)) = stale.folder().and_then(|folder| held.get_mut(&folder)) else {
            return Some(stale);
        };
        if later.last() != Some(&stale) {
            later.push(stale);
        }
        None
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let (Self(invalidation, folder), mut held) = (&*self, self.0.held.lock());
        match held.remove(folder) {
            Some((1, later)) => later
                .into_iter()
                .for_each(|it| _ = invalidation.folder_names.send(it)),
            Some((count, later)) => _ = held.insert(*folder, (count - 1, later)),
            None => {}
        }
    }
}

fn send(notifier: &Notifier, stale: &Stale) {
    let sent = match stale {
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
