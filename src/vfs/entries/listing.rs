//! Listing a folder. A file that stays is listed exactly once, whatever happens to the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::folder::Folder;
use super::reading::admit;
use crate::error::Result;
use crate::format::environment::VIEW;
use crate::format::is_file_name;
use crate::store::disk::access::Caller;
use crate::store::retry_if_stale;
use crate::vfs::inode::{DOTS, Sink};

type Names = Arc<[Box<[u8]>]>;

/// The names that each open folder had when its listing began.
#[derive(Default)]
pub struct OpenFolders {
    by_id: Mutex<HashMap<u64, Names>>,
    last_id: AtomicU64,
}

impl OpenFolders {
    /// Returns an id.
    pub fn open(&self, caller: &Caller, folder: &Folder) -> Result<u64> {
        folder.open_as(caller)?;
        Ok(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn close(&self, id: u64) {
        self.by_id.lock().remove(&id);
    }

    /// Each file that `sink` takes counts as looked up.
    pub fn read(
        &self,
        caller: &Caller,
        folder: &Folder,
        id: u64,
        offset: u64,
        mut sink: impl Sink,
    ) -> Result<()> {
        let known = self.by_id.lock().get(&id).filter(|_| offset > 0).cloned();
        let names = known.map_or_else(|| names(caller, folder), Ok)?;
        self.by_id.lock().insert(id, Arc::clone(&names));
        let mut next = offset.saturating_sub(DOTS) as usize;
        if next >= names.len() {
            return Ok(());
        }
        retry_if_stale(|| {
            let (opened, _) = folder.open_as(caller)?;
            while let Some(name) = names.get(next) {
                if let (mut contents, Some(slot)) = admit(folder, &opened, name, 0)? {
                    if !sink(name, &contents.attributes(slot)?, DOTS + next as u64 + 1) {
                        break;
                    }
                    contents.count_lookup(slot)?;
                }
                next += 1;
            }
            Ok(())
        })
    }
}

/// The entries in the package's order, then what exists only in memory.
fn names(caller: &Caller, folder: &Folder) -> Result<Names> {
    let package = folder.open_as(caller)?.0.package;
    let (shown, unusable): (Vec<_>, Vec<_>) = package.names().partition(|name| is_file_name(name));
    let mut contents = folder.lock();
    if let Some(first) = unusable.first().filter(|_| contents.is_first_report()) {
        let (first, count) = (
            folder.describe(&first[..first.len().min(255)]),
            unusable.len(),
        );
        log::warn!("{first}: not shown, because it cannot be a file name ({count} such in all)");
    }
    let named = contents.nodes().iter().filter(|node| node.has_name());
    let is_unstored = |name: &&[u8]| package.position(name).is_none() && !package.is_view(name);
    let unstored = named.map(|node| &*node.name).filter(is_unstored);
    let view = contents.lists_view().then_some(VIEW);
    Ok(shown
        .into_iter()
        .chain(view)
        .chain(unstored)
        .map(Box::from)
        .collect())
}
