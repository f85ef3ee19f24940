//! A file that is open for writing: who opened it, for what, and what has been written through it.
//!
//! Writes go to memory. They are saved by `fsync`, by the `close` that ends them, and otherwise at
//! release, when the last descriptor has gone. An edit that cannot be saved is dropped whole.

use std::sync::Arc;

use parking_lot::Mutex;

use super::buffer::{Bytes, Edit, Operation};
use super::closing::{Closing, Usage};
use super::contents::Contents;
use super::environment::Stage;
use super::folder::Folder;
use super::node::{Node, Role};
use super::reading::prepare_to_open;
use super::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::format::limits::{MAX_METADATA, no_room_for_metadata};
use crate::format::{Draft, Package};
use crate::store::disk::access::Caller;
use crate::store::history::Author;
use crate::vfs::inode::Ino;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// Start from the present value.
    Change,
    /// Start from nothing.
    Replace,
    /// Write a new file. What is appended goes after whatever another mount has made meanwhile.
    Create,
}

pub struct Handle {
    folder: Arc<Folder>,
    slot: u32,
    intent: Intent,
    /// Saves need the opener's rights. In an `Edit`, this `Arc` stands for the handle.
    opener: Arc<Caller>,
    /// The longest that the value may become.
    room: u64,
    /// Taken after the folder's locks, and no other lock is taken while it is held.
    progress: Mutex<Progress>,
}

struct Progress {
    usage: Usage,
    /// Who wrote first, or else the opener. After a redirection, the opener is only a shell.
    author: Author,
    /// The stage to which a save leads the saved environment.
    stage: Stage,
    /// From this length on, it is time to ask again whether a save could succeed.
    next_foresight: u64,
}

impl Handle {
    pub fn open(caller: &Caller, folder: &Arc<Folder>, slot: u32, intent: Intent) -> Result<Self> {
        let package = folder.check_writable(caller)?;
        let name_of = |node: &Node| node.is_entry().then(|| node.name.clone());
        let entry = name_of(folder.lock().nodes().get(slot)?);
        let handle = Self::prepare(caller, folder, &package, entry.as_deref(), intent)?;
        let needs_value = intent == Intent::Change;
        let (mut contents, bytes) = prepare_to_open(caller, folder, slot, needs_value)?;
        handle.attach(&mut contents, slot, bytes)
    }

    /// Makes a handle for `attach`, for an entry or else a scratch file. No write need follow an
    /// `open` that empties or makes an entry, so that change is refused now if it is bound to fail.
    pub(super) fn prepare(
        caller: &Caller,
        folder: &Arc<Folder>,
        package: &Package,
        entry: Option<&[u8]>,
        intent: Intent,
    ) -> Result<Self> {
        let mut room = MAX_METADATA;
        if let Some(name) = entry {
            room = (package.room_for(name)).map_err(|error| error.about(folder.describe(name)))?;
            if intent != Intent::Change {
                let empty = |draft: &mut Draft| draft.write(name, b"");
                folder.saver().foresee(folder.path(), 0, empty)?;
            }
        }
        Ok(Self {
            folder: Arc::clone(folder),
            slot: 0,
            intent,
            opener: Arc::new(caller.remembered()),
            room,
            progress: Mutex::new(Progress {
                usage: Usage::new(caller.pid),
                author: Author::of(caller),
                stage: Stage::default(),
                next_foresight: 0,
            }),
        })
    }

    pub(super) fn attach(self, contents: &mut Contents, slot: u32, bytes: Bytes) -> Result<Self> {
        contents.open(&self.opener, slot, bytes)?;
        let changed = match self.intent {
            Intent::Change => Ok(()),
            Intent::Replace => contents.change(slot, &Operation::Empty, &self.opener),
            Intent::Create => contents.change(slot, &Operation::Create, &self.opener),
        };
        changed.inspect_err(|_| contents.release(slot))?;
        Ok(Self { slot, ..self })
    }

    pub fn ino(&self) -> Ino {
        Ino::new(self.folder.ino().folder(), self.slot)
    }

    /// Returns whether `foresee` is due: after the first write, and whenever the file has doubled.
    /// There is no caller for stores through a mapping, which the kernel writes by itself.
    pub fn change(&self, caller: Option<&Caller>, change: &Operation<'_>) -> Result<bool> {
        let mut contents = self.folder.lock();
        let node = contents.nodes().get(self.slot)?;
        node.ensure_not_failed()?;
        let (name, is_entry) = (node.name.clone(), node.is_entry());
        let len = change.len_after(node.len);
        let changed = if len > self.room.max(node.len) {
            Err(no_room_for_metadata())
        } else {
            contents.change(self.slot, change, &self.opener)
        };
        drop(contents);
        let changed = changed.map_err(|error| error.about(self.folder.describe(&name)));
        changed.map_err(|error| self.drop_edit(error, false))?;

        if let Some(caller) = caller.filter(|_| is_entry && !self.usage().is_written()) {
            let stage = Stage::after_write(&name, caller, self.intent == Intent::Replace);
            let (author, mut progress) = (Author::of(caller), self.progress.lock());
            (progress.author, progress.stage) = (author, stage);
        }
        let mut progress = self.progress.lock();
        progress.usage.note_write(caller.and_then(|it| it.pid));
        let is_due = is_entry && caller.is_some() && len >= progress.next_foresight;
        if is_due {
            progress.next_foresight = 2 * len;
        }
        Ok(is_due)
    }

    /// Refuses what has been written so far if its save is bound to fail.
    pub fn foresee(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot_if(|_| true)? else {
            return Ok(());
        };
        let (folder, len) = (&self.folder, snapshot.bytes.len() as u64);
        let mut foreseen = folder.saver().foresee(folder.path(), len, snapshot.trial());
        if self.opener.is_foreign() {
            foreseen = folder.check_writable(&self.opener).and(foreseen);
        }
        foreseen.map_err(|error| self.drop_edit(error, false))
    }

    /// Notes that a descriptor is being closed, and returns whether `close` has to follow.
    pub fn note_close(&self, caller: &Caller) -> Result<bool> {
        let is_stream = self.usage().is_becoming_stream(caller.pid, self.ino());
        let may_end_write = self.progress.lock().usage.note_close(caller.pid, is_stream);
        let unsaved = self.snapshot_if(|edit| may_end_write && self.has_part(edit))?;
        Ok(unsaved.is_some())
    }

    pub fn close(&self, caller: &Caller) -> Result<()> {
        match self.usage().judge_close(caller.pid, self.ino()) {
            Closing::Wait => Ok(()),
            Closing::Save => self.save_if(|edit| self.has_part(edit), false),
            Closing::Check => self.snapshot_if(|_| true)?.map_or(Ok(()), |snapshot| {
                let (saver, path) = (self.folder.saver(), self.folder.path());
                let planned = saver.plan(path, snapshot.trial());
                // The cause is logged if the save itself fails.
                planned.map(drop).map_err(|error| error.errno().into())
            }),
        }
    }

    pub fn fsync(&self) -> Result<()> {
        self.save_if(|_| true, true)
    }

    /// Whether `finish` has something to save.
    pub fn is_unsaved(&self) -> bool {
        matches!(self.snapshot_if(self.is_left_to_save()), Ok(Some(_)))
    }

    /// Saves what no `close` has saved, once the last descriptor has gone.
    pub fn finish(&self) {
        let saved = self.save_if(self.is_left_to_save(), false);
        if let Some(cause) = saved.err().as_ref().and_then(Error::cause) {
            log::warn!("{cause}");
        }
    }

    /// Lets go of the file. The handle is of no use afterwards.
    pub fn detach(&self) {
        self.folder.lock().release(self.slot);
    }

    pub fn report_unsaved(&self) {
        if let Ok(Some(Snapshot { name, .. })) = self.snapshot_if(self.is_left_to_save()) {
            let file = self.folder.describe(&name);
            log::warn!("{file}: not saved, because it is still open");
        }
    }

    pub fn usage(&self) -> Usage {
        self.progress.lock().usage
    }

    fn has_part(&self, edit: &Edit) -> bool {
        edit.openers.iter().any(|it| Arc::ptr_eq(it, &self.opener))
    }

    /// A handle that has only emptied or made the file leaves the save to any later writer.
    fn is_left_to_save(&self) -> impl Fn(&Edit) -> bool {
        let is_written = self.usage().is_written();
        move |edit| match edit.openers.last() {
            Some(last) if !is_written => Arc::ptr_eq(last, &self.opener),
            _ => self.has_part(edit),
        }
    }

    fn snapshot_if(&self, wanted: impl Fn(&Edit) -> bool) -> Result<Option<Snapshot>> {
        let contents = self.folder.lock();
        let node = contents.nodes().get(self.slot)?;
        node.ensure_not_failed()?;
        let is_wanted = node.edit().is_some_and(wanted);
        is_wanted.then(|| contents.snapshot(self.slot)).transpose()
    }

    fn save_if(&self, is_time: impl Fn(&Edit) -> bool, is_fsync: bool) -> Result<()> {
        // With nothing to save there is no reason to wait for anyone else's save.
        if self.snapshot_if(&is_time)?.is_none() {
            return Ok(());
        }
        let saving = self.folder.lock_saving();
        let Some(snapshot) = self.snapshot_if(&is_time)? else {
            return Ok(());
        };
        let progress = self.progress.lock();
        let (author, stage) = (progress.author.clone(), progress.stage);
        drop(progress);
        let saved = self.folder.save(
            &saving,
            (author, &snapshot.writers().collect::<Vec<_>>()),
            |draft| snapshot.apply(draft, &snapshot.name),
            |contents, applied| contents.mark_saved((&snapshot, applied), &snapshot.name, stage),
        );
        saved.map_err(|error| self.drop_edit(error, is_fsync))?;
        // Under this lock no write can come between the test and the reset.
        let contents = self.folder.lock();
        if contents.nodes().get(self.slot)?.edit().is_none() {
            let mut progress = self.progress.lock();
            progress.usage.note_save();
            progress.next_foresight = 0;
        }
        Ok(())
    }

    /// Drops the file's edit, so that the folder again shows what is on disk. `sync` will report
    /// that, unless the one writer has been told by `fsync`, whose errors programs heed.
    fn drop_edit(&self, error: Error, is_fsync: bool) -> Error {
        let mut contents = self.folder.lock();
        if let Ok(node) = contents.nodes().get(self.slot)
            && let Some(edit) = node.edit()
        {
            let has_others = edit.openers.iter().any(|it| !Arc::ptr_eq(it, &self.opener));
            if !is_fsync || has_others {
                self.folder.note_dropped(&node.name, error.errno());
            }
            let stale = contents.retire(self.slot, Role::Failed(error.errno()));
            self.folder.announce(stale);
        }
        error
    }
}
