//! The barrier: every file that has been closed is saved, and in the index. `sync`, the commands,
//! `umount` and the signals that end a mount all wait for it here.

use super::handles::Ending;
use super::{Caller, Ino, Vfs};
use crate::error::Result;
use crate::store::disk::interrupt;

/// How far the index has to follow.
#[derive(Clone, Copy)]
pub enum Until {
    /// The index on disk is right.
    Indexed,
    /// HTTP clients can get it too, which may take until the next second.
    Published,
}

impl Vfs {
    /// Whether the barrier has nothing to wait for.
    pub fn is_settled(&self) -> bool {
        // In this order, because a save leaves its stanza pending before its file counts as saved.
        !self.handles.has_unsaved() && !self.shared.store.indexes.has_pending()
    }

    /// Waits for the files of a folder, or from a directory of folders for those of the whole mount.
    pub fn barrier(&self, dir: Ino, until: Until) -> Result<()> {
        let saved = self.handles.settle(|file| covers(dir, file));
        let indexes = &self.shared.store.indexes;
        match until {
            Until::Indexed => indexes.flush()?,
            Until::Published => indexes.sync()?,
        }
        saved
    }

    /// The barrier, and then a failure if an edit was dropped unnoticed.
    pub fn sync(&self, caller: &Caller, dir: Ino) -> Result<()> {
        self.barrier(dir, Until::Published)?;
        // A killed caller could not pass the failure on, and must not use it up.
        interrupt::commit()?;
        self.shared
            .dropped
            .report(caller, |folder| covers(dir, folder))
    }

    /// The barrier, after which no save is made. Logs what is lost with the mount.
    pub fn close(&self, ending: Ending) -> Result<()> {
        self.handles.note_end(ending);
        // Both of its failures come up again below: an unwritten index, and a file that is open.
        self.barrier(Ino::ROOT, Until::Indexed).ok();
        let closed = self.shared.store.saver.close();
        self.handles.report_unsaved();
        for folder in self.tree.folders() {
            folder.report_scratch_files("the mount has ended");
        }
        closed
    }
}

fn covers(dir: Ino, file: Ino) -> bool {
    dir.is_above_folders() || file.folder() == dir.folder()
}
