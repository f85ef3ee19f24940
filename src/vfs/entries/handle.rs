//! A file that is open for writing: who opened it, for what, and what has been written through it.
//!
//! Writes go to memory. They are saved by `fsync`, by the `close` that ends them, and otherwise at
//! release, when the last descriptor has gone. An edit that cannot be saved is dropped whole.

use std::sync::Arc;

use parking_lot::Mutex;

use super::buffer::{Bytes, Edit, Opener, Operation};
use super::closing::{Closing, Party, Usage};
use super::contents::Contents;
use super::environment::Stage;
use super::folder::{Editors, Folder};
use super::node::{Node, Role};
use super::reading::{Needs, prepare_to_open};
use super::snapshot::Snapshot;
use crate::error::{Errno, Error, Result};
use crate::format::limits::{MAX_METADATA, no_room_for_metadata};
use crate::format::{Draft, Package};
use crate::store::disk::access::Caller;
use crate::store::disk::interrupt::interrupted;
use crate::store::disk::process::Process;
use crate::store::history::Author;
use crate::vfs::inode::Ino;
use crate::vfs::stale::Stale;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// Start from the present value.
    Change,
    /// Start from nothing.
    Replace,
    /// Write a new file. What is appended goes after whatever another mount has made meanwhile.
    Create,
}

/// Who will surely notice that an edit was dropped. `sync` tells the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Told {
    /// Shells ignore the errors of `close`, and a group of commands those of all but its last.
    Nobody,
    Opener,
}

pub struct Handle {
    folder: Arc<Folder>,
    slot: u32,
    intent: Intent,
    /// In an `Edit`, this `Arc` stands for the handle.
    opener: Arc<Opener>,
    /// The longest that the value may become.
    room: u64,
    /// Taken after the folder's locks. Nothing waits while it is held.
    progress: Mutex<Progress>,
}

struct Progress {
    usage: Usage,
    /// Who wrote first, or else the opener. After a redirection, the opener is only a shell.
    author: Author,
    /// The stage to which a save leads the saved environment.
    stage: Stage,
    /// From this length on, it is time to ask again whether a save could succeed.
    next_precheck: u64,
}

/// Opening and ending.
impl Handle {
    pub fn open(caller: &Caller, folder: &Arc<Folder>, slot: u32, intent: Intent) -> Result<Self> {
        let package = folder.check_writable(caller)?;
        let name_of = |node: &Node| node.is_entry().then(|| node.owned_name());
        let entry = name_of(folder.lock().nodes().get(slot)?);
        let handle = match entry {
            Some(name) => Self::for_entry(caller, folder, &package, &name, intent)?,
            None => Self::for_scratch(caller, folder, intent),
        };
        let needs = match intent {
            Intent::Change => Needs::Value,
            Intent::Replace | Intent::Create => Needs::NoValue,
        };
        let (mut contents, bytes) = prepare_to_open(caller, folder, slot, needs)?;
        handle.attach(&mut contents, slot, bytes)
    }

    /// Makes a handle for `attach`. No write need follow an `open` that empties or makes an entry,
    /// so that change is refused now if it is bound to fail.
    pub(super) fn for_entry(
        caller: &Caller,
        folder: &Arc<Folder>,
        package: &Package,
        name: &[u8],
        intent: Intent,
    ) -> Result<Self> {
        let room = package.room_for(name);
        let room = room.map_err(|error| error.about(folder.describe(name)))?;
        if intent != Intent::Change {
            let empty = |draft: &mut Draft| draft.write(name, b"");
            folder.saver().precheck(folder.path(), 0, empty)?;
        }
        let mut handle = Self::new(caller, Party::of(caller.pid), folder, intent);
        handle.room = room;
        handle.progress.get_mut().author = Author::of(caller);
        Ok(handle)
    }

    /// Makes a handle for `attach`. Closing a scratch file saves nothing, so its opener is not
    /// looked at.
    pub(super) fn for_scratch(caller: &Caller, folder: &Arc<Folder>, intent: Intent) -> Self {
        let opener = caller.pid.map(Process::assumed);
        Self::new(
            caller,
            opener.map_or(Party::Unseen, Party::Seen),
            folder,
            intent,
        )
    }

    fn new(caller: &Caller, party: Party, folder: &Arc<Folder>, intent: Intent) -> Self {
        let caller = caller.remembered();
        Self {
            folder: Arc::clone(folder),
            slot: 0,
            intent,
            opener: Arc::new(Opener { caller, party }),
            room: MAX_METADATA,
            progress: Mutex::new(Progress {
                usage: Usage::new(party),
                author: Author::default(),
                stage: Stage::default(),
                next_precheck: 0,
            }),
        }
    }

    pub(super) fn attach(self, contents: &mut Contents, slot: u32, bytes: Bytes) -> Result<Self> {
        contents.open(&self.opener.caller, slot, bytes)?;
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

    /// Lets go of the file. The handle is of no use afterwards.
    pub fn detach(&self) {
        self.folder.lock().release(self.slot);
    }
}

/// Writing.
impl Handle {
    /// Whether `change` will do for this operation, which then needs no `change_with_checks`.
    pub fn is_routine(&self, operation: &Operation<'_>) -> bool {
        let Some((_, len)) = self.entry_after(operation) else {
            return true;
        };
        let progress = self.progress.lock();
        progress.usage.is_written() && len < progress.next_precheck
    }

    /// Changes the file in memory, and never waits. There is no `thread` for stores through a
    /// mapping, which the kernel writes by itself.
    pub fn change(&self, thread: Option<u32>, operation: &Operation<'_>) -> Result<()> {
        let writer = self.usage().identify(thread);
        let mut contents = self.folder.lock();
        let node = contents.nodes().get(self.slot)?;
        node.ensure_not_failed()?;
        let name = node.owned_name();
        let is_entry = node.is_entry();
        let old_len = node.len;
        // A refused `truncate` that follows no write is the whole edit, and its program hears of it.
        let told = match operation {
            Operation::Resize(_) if node.edit().is_none() => Told::Opener,
            _ => Told::Nobody,
        };
        let changed = if operation.len_after(old_len) > self.room.max(old_len) {
            Err(no_room_for_metadata())
        } else {
            contents.change(self.slot, operation, &self.opener)
        };
        if changed.is_ok() && is_entry {
            self.progress.lock().usage.note_write(writer);
        }
        drop(contents);
        if operation.misleads_kernel(old_len) {
            self.folder.announce([Stale::Bytes(self.ino())]);
        }
        changed.map_err(|error| self.drop_edit(error.about(self.folder.describe(&name)), told))
    }

    /// Like `change`, but notes who the first writer is. After the first write, and whenever the
    /// file has doubled, it refuses the edit if its save is bound to fail.
    pub fn change_with_checks(&self, caller: &Caller, operation: &Operation<'_>) -> Result<()> {
        let Some((name, len)) = self.entry_after(operation) else {
            return self.change(caller.pid, operation);
        };
        if !self.usage().is_written() {
            let stage = match self.intent {
                Intent::Replace => Stage::after_overwriting(&name, caller),
                Intent::Change | Intent::Create => Stage::Packed,
            };
            let author = Author::of(caller);
            let mut progress = self.progress.lock();
            progress.author = author;
            progress.stage = stage;
        }
        self.change(caller.pid, operation)?;
        let mut progress = self.progress.lock();
        if len < progress.next_precheck {
            return Ok(());
        }
        progress.next_precheck = len.saturating_mul(2);
        drop(progress);
        self.precheck()
            .map_err(|error| self.fail(caller.pid, error))
    }

    fn precheck(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot_if(|_| true)? else {
            return Ok(());
        };
        let folder = &self.folder;
        let len = snapshot.bytes.len() as u64;
        if self.opener.caller.is_foreign() {
            folder.check_writable(&self.opener.caller)?;
        }
        folder
            .saver()
            .precheck(folder.path(), len, snapshot.trial())
    }

    /// The file's name and its length after the operation, if the file is an entry.
    fn entry_after(&self, operation: &Operation<'_>) -> Option<(Box<[u8]>, u64)> {
        let contents = self.folder.lock();
        let node = contents.nodes().get(self.slot).ok()?;
        node.is_entry()
            .then(|| (node.owned_name(), operation.len_after(node.len)))
    }
}

/// Saving.
impl Handle {
    /// Notes that a descriptor is being closed, and returns what `close` has to do.
    pub fn judge_close(&self, caller: &Caller) -> Result<Closing> {
        let usage = self.usage();
        let ino = self.ino();
        let closer = usage.identify(caller.pid);
        let is_entry = self.folder.lock().nodes().get(self.slot)?.is_entry();
        if is_entry && usage.is_becoming_stream(closer, ino) {
            self.progress.lock().usage.note_redirection();
        }
        let may_end_write = self.progress.lock().usage.note_close(closer);
        Ok(
            match self.snapshot_if(|edit| may_end_write && self.has_part(edit))? {
                Some(_) => self.usage().judge_close(closer, ino),
                None => Closing::Wait,
            },
        )
    }

    pub fn close(&self, caller: &Caller, closing: Closing) -> Result<()> {
        match closing {
            Closing::Wait => Ok(()),
            Closing::Save => {
                let on_failure = |error| self.fail(caller.pid, error);
                self.save_if(|edit| self.has_part(edit), on_failure)
            }
            Closing::Check => self.snapshot_if(|_| true)?.map_or(Ok(()), |snapshot| {
                let saver = self.folder.saver();
                let path = self.folder.path();
                let planned = saver.plan(path, snapshot.trial());
                // The cause is logged if the save itself fails.
                planned.map(drop).map_err(|error| error.errno().into())
            }),
        }
    }

    pub fn fsync(&self) -> Result<()> {
        self.save_if(|_| true, |error| self.drop_edit(error, Told::Opener))
    }

    /// Saves what no `close` has saved, once the last descriptor has gone.
    pub fn finish(&self) {
        let on_failure = |error: Error| match error.errno() {
            // A killed `sync` was only helping out, and the release is still to make this save.
            Errno::CANCELED => error.errno().into(),
            _ => self.drop_edit(error, Told::Nobody),
        };
        let saved = self.save_if(self.is_left_to_save(), on_failure);
        if let Some(cause) = saved.err().as_ref().and_then(Error::cause) {
            log::warn!("{cause}");
        }
    }

    /// Whether `finish` has something to save.
    pub fn is_unsaved(&self) -> bool {
        self.ensure_saved().is_err()
    }

    /// Fails if `finish` has something to save.
    pub fn ensure_saved(&self) -> Result<()> {
        let Ok(Some(Snapshot { name, .. })) = self.snapshot_if(self.is_left_to_save()) else {
            return Ok(());
        };
        let error = Error::new(Errno::BUSY, "not saved, because it is still open");
        Err(error.about(self.folder.describe(&name)))
    }

    /// Whether the opener is done with the file, so that its release may be on its way.
    pub fn is_closed_by_opener(&self) -> bool {
        self.usage().is_closed_by_opener(self.ino())
    }

    /// Whether a `close` may have ended the write.
    pub fn is_closing(&self) -> bool {
        self.usage().is_closing()
    }

    fn usage(&self) -> Usage {
        self.progress.lock().usage
    }

    fn is_opener(&self, opener: &Arc<Opener>) -> bool {
        Arc::ptr_eq(opener, &self.opener)
    }

    fn has_part(&self, edit: &Edit) -> bool {
        edit.openers.iter().any(|opener| self.is_opener(opener))
    }

    /// A handle that has only emptied or made the file leaves the save to any later writer.
    fn is_left_to_save(&self) -> impl Fn(&Edit) -> bool {
        let is_written = self.usage().is_written();
        move |edit| match edit.openers.last() {
            Some(last) if !is_written => self.is_opener(last),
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

    /// `on_failure` runs before any other save of the folder can.
    fn save_if(
        &self,
        is_time: impl Fn(&Edit) -> bool,
        on_failure: impl Fn(Error) -> Error,
    ) -> Result<()> {
        // With nothing to save there is no reason to wait for anyone else's save.
        if self.snapshot_if(&is_time)?.is_none() {
            return Ok(());
        }
        let saving = self.folder.lock_saving().map_err(&on_failure)?;
        let Some(snapshot) = self.snapshot_if(&is_time)? else {
            return Ok(());
        };
        let progress = self.progress.lock();
        let author = progress.author.clone();
        let stage = progress.stage;
        drop(progress);
        let callers = snapshot.writers().collect();
        let saved = self.folder.save(
            &saving,
            Editors { author, callers },
            |draft| snapshot.apply(draft, &snapshot.name),
            |contents, applied| contents.mark_saved(&snapshot, applied, &snapshot.name, stage),
        );
        saved.map_err(on_failure)?;
        // Under this lock no write can come between the test and the reset.
        let contents = self.folder.lock();
        if contents.nodes().get(self.slot)?.edit().is_none() {
            let mut progress = self.progress.lock();
            progress.usage.note_save();
            progress.next_precheck = 0;
        }
        Ok(())
    }
}

/// Dropping an edit.
impl Handle {
    /// Drops the edit, because `thread` was killed while it waited to write or save it.
    pub fn cancel(&self, thread: Option<u32>) {
        self.fail(thread, interrupted());
    }

    /// Drops the edit, because a `write` or `close` by `thread` fails. Shells pass on no such error,
    /// but they do show that they were killed.
    fn fail(&self, thread: Option<u32>, error: Error) -> Error {
        let is_killed = error.errno() == Errno::CANCELED;
        if is_killed && self.usage().identify(thread) == self.opener.party {
            self.drop_edit(error, Told::Opener)
        } else {
            self.drop_edit(error, Told::Nobody)
        }
    }

    /// Drops the edit that the `open` made, whose caller was killed before it got the file.
    pub fn take_back(&self) {
        if self.is_unsaved() {
            self.drop_edit(interrupted(), Told::Opener);
        }
    }

    /// Drops an entry's edit, so that the folder again shows what is on disk. The file fails from
    /// now on, even if nothing was written yet, so that no later part of the value is saved alone.
    fn drop_edit(&self, error: Error, told: Told) -> Error {
        let mut contents = self.folder.lock();
        let Some(node) = contents
            .nodes()
            .get(self.slot)
            .ok()
            .filter(|node| node.is_entry())
        else {
            return error;
        };
        let name = node.owned_name();
        let errno = error.errno();
        let openers = node.edit().into_iter().flat_map(|edit| &edit.openers);
        let others = openers.filter(|opener| !self.is_opener(opener));
        // Under the lock, so that `sync` finds either the unsaved edit or this note.
        for untold in others.chain((told == Told::Nobody).then_some(&self.opener)) {
            self.folder
                .note_dropped(&name, errno, untold.party.process());
        }
        contents.note_refusal(&name);
        let stale = contents.retire(self.slot, Role::Failed(errno));
        self.folder.announce(stale);
        error
    }
}
