//! Telling the kernel what has become stale.
//!
//! To drop a name, the kernel takes the lock of its directory, which it also holds while a request
//! about a name in there waits for its answer. A rename can wait for Portage for as long as a build
//! takes, so the names in such a folder are put off, and the rest of the mount stays current.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::vfs::{Ino, Stale};

pub struct Invalidation {
    held: Mutex<HashMap<Ino, HeldFolder>>,
    folder_names: Sender<Stale>,
}

#[derive(Default)]
struct HeldFolder {
    holds: usize,
    put_off: Vec<Stale>,
}

/// Stands for the kernel's lock on a folder, until it is dropped.
pub struct Hold {
    invalidation: Arc<Invalidation>,
    folder: Ino,
}

impl Invalidation {
    /// Nothing is sent until the returned function is given the session's notifier.
    pub fn new(announcements: Receiver<Stale>) -> (Arc<Self>, impl FnOnce(Notifier)) {
        let (folder_names, names) = channel();
        let invalidation = Arc::new(Self {
            held: Mutex::default(),
            folder_names,
        });
        let sorter = Arc::clone(&invalidation);
        let namer = Arc::clone(&invalidation);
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
        self.held.lock().entry(folder).or_default().holds += 1;
        Hold {
            invalidation: Arc::clone(self),
            folder,
        }
    }

    /// Hands `stale` back unless its folder is held.
    fn put_off(&self, stale: Stale) -> Option<Stale> {
        let mut held = self.held.lock();
        let Some(folder) = stale.folder().and_then(|folder| held.get_mut(&folder)) else {
            return Some(stale);
        };
        if folder.put_off.last() != Some(&stale) {
            folder.put_off.push(stale);
        }
        None
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut held = self.invalidation.held.lock();
        let Entry::Occupied(mut folder) = held.entry(self.folder) else {
            return;
        };
        folder.get_mut().holds -= 1;
        if folder.get().holds == 0 {
            for stale in folder.remove().put_off {
                self.invalidation.folder_names.send(stale).ok();
            }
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
            let parent = INodeNo(parent.0);
            let name = OsStr::from_bytes(name);
            let expired = notifier.expire_entry(parent, name);
            expired.or_else(|_| notifier.inval_entry(parent, name))
        }
        Stale::Attributes(ino) => notifier.inval_inode(INodeNo(ino.0), -1, 0),
        Stale::Listing(ino) | Stale::Bytes(ino) => notifier.inval_inode(INodeNo(ino.0), 0, 0),
    };
    if let Err(error) = sent {
        log::debug!("cannot invalidate {stale:?}: {error}");
    }
}
