//! Listing a folder. A file that stays is listed exactly once, whatever happens to the others.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::folder::Folder;
use super::program::Program;
use super::reading::admit;
use crate::error::{At, Errno, Error, Result};
use crate::format::environment::VIEW;
use crate::format::is_file_name;
use crate::store::disk::access::Caller;
use crate::store::disk::process::{Descriptors, Process};
use crate::store::{Opened, retry_if_stale};
use crate::vfs::inode::{DOTS, Ino, Sink};

type Names = Arc<[Box<[u8]>]>;

#[derive(Default)]
pub struct OpenFolders {
    by_id: Mutex<HashMap<u64, OpenFolder>>,
    last_id: AtomicU64,
}

struct OpenFolder {
    ino: Ino,
    /// The thread that opened it.
    opener: Option<u32>,
    /// The names that it had when its listing began.
    names: Option<Names>,
    /// Its opener has been refused as a remover, and the log has said why.
    is_refused: bool,
}

impl OpenFolders {
    /// Returns an id.
    pub fn open(&self, caller: &Caller, folder: &Folder) -> Result<u64> {
        folder.open_as(caller)?;
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let open = OpenFolder {
            ino: folder.ino(),
            opener: caller.pid,
            names: None,
            is_refused: false,
        };
        self.by_id.lock().insert(id, open);
        Ok(id)
    }

    /// Fails if the caller is emptying the folder in order to remove it, as `rm -r` does, since
    /// `rmdir` is bound to fail. The caller has the folder open then, which `rm FOLDER/*` has not.
    pub fn refuse_removal(&self, caller: &Caller, folder: &Folder) -> Result<()> {
        let (Some(thread), ino) = (caller.pid, folder.ino()) else {
            return Ok(());
        };
        let is_callers = |open: &OpenFolder| open.ino == ino && open.opener == Some(thread);
        let has_opened = self.by_id.lock().values().any(is_callers);
        // A shell that expands a pattern and then becomes `rm` has closed the folder, but the
        // release may not have arrived yet.
        let is_removing = has_opened
            && Program::of(caller) == Program::Remover
            && Process::of(thread).has_open(ino.0, Descriptors::All) != Some(false);
        if !is_removing {
            return Ok(());
        }
        let mut by_id = self.by_id.lock();
        let open = by_id.values_mut().find(|open| is_callers(open));
        if open.is_some_and(|open| mem::replace(&mut open.is_refused, true)) {
            return Err(Errno::PERM.into());
        }
        let cause =
            "its folder cannot be removed; delete this file, and run xpakfs check --reindex";
        Err(Error::new(Errno::PERM, cause)).at(folder.path())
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
        let known = self
            .by_id
            .lock()
            .get(&id)
            .and_then(|open| open.names.clone());
        let known = known.filter(|_| offset > 0);
        let names = known.map_or_else(|| names(caller, folder), Ok)?;
        if let Some(open) = self.by_id.lock().get_mut(&id) {
            open.names = Some(Arc::clone(&names));
        }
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
    let (Opened { package, .. }, _) = folder.open_as(caller)?;
    let (shown, unusable): (Vec<_>, Vec<_>) = package.names().partition(|name| is_file_name(name));
    let mut contents = folder.lock();
    if let Some(first) = unusable.first().filter(|_| contents.is_first_report()) {
        let first = folder.describe(&first[..first.len().min(255)]);
        let count = unusable.len();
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
