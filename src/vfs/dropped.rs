//! Edits that were dropped where no program was likely to notice, kept for `sync` to report.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::inode::Ino;
use crate::error::{Errno, Error, Result};

/// The last dropped edit of each folder, and the users who have been told of it.
#[derive(Default)]
pub struct DroppedEdits(Mutex<BTreeMap<Ino, (Error, Vec<u32>)>>);

impl DroppedEdits {
    pub fn note(&self, folder: Ino, file: &str, errno: Errno) {
        let error = Error::new(errno, "sync fails, because an edit was dropped").about(file);
        self.0.lock().insert(folder, (error, Vec::new()));
    }

    /// Fails if a `wanted` folder has dropped an edit since this user last asked about it.
    pub fn report(&self, uid: u32, wanted: impl Fn(Ino) -> bool) -> Result<()> {
        let mut outcome = Ok(());
        for (&folder, (error, told)) in self.0.lock().iter_mut() {
            if wanted(folder) && !told.contains(&uid) {
                told.push(uid);
                outcome = Err(error.clone());
            }
        }
        outcome
    }
}
