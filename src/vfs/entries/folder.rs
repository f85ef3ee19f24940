//! One package as a folder. [`Folder`] does the I/O that keeps its `Contents` in step with the file
//! on disk. It reads with no lock held, and then checks under the lock that the version it read is
//! still the one shown, so a slow package holds up only those who need its bytes.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::claim::Claim;
use super::contents::Contents;
use super::values::Values;
use crate::error::{Errno, Result};
use crate::format::{Draft, Package};
use crate::store::disk::access::{Access, Caller};
use crate::store::disk::file::changed_meanwhile;
use crate::store::disk::interrupt;
use crate::store::disk::process::Process;
use crate::store::history::{Author, Origin};
use crate::store::{Opened, Saver, Stamp, Store, retry_if_stale};
use crate::text::Printable;
use crate::vfs::dropped::DroppedEdits;
use crate::vfs::inode::{Attributes, FOLDER_SLOT, Ino, Overrides};
use crate::vfs::stale::{Announcer, Stale};

/// All that a folder can reach outside itself.
pub struct Shared {
    pub store: Store,
    pub dropped: DroppedEdits,
    pub announcer: Announcer,
    values: Values,
    /// The name of a directory that another part may show beside the entries.
    subdirectory: Option<&'static [u8]>,
}

impl Shared {
    pub fn new(store: Store, announcer: Announcer, subdirectory: Option<&'static [u8]>) -> Self {
        Self {
            store,
            dropped: DroppedEdits::default(),
            values: Values::new(),
            announcer,
            subdirectory,
        }
    }
}

/// Whom history names for a save, and whose rights the save needs.
pub(super) struct Editors<'a> {
    pub author: Author,
    pub callers: Vec<&'a Caller>,
}

pub type Locked<'a> = MutexGuard<'a, Contents>;

pub struct Folder {
    id: u32,
    path: Arc<OsStr>,
    shared: Arc<Shared>,
    /// The kernel's count of references.
    lookups: AtomicU64,
    /// Held across anything that may save, waiting included. Taken first.
    saving: Mutex<()>,
    /// Held from just before a save replaces the package until the contents show that, so that
    /// nobody takes the save for an outside change. Taken after the store's lock files, so that
    /// readers never wait for those.
    replacing: Mutex<()>,
    /// Taken last, and never held across a wait, because the receivers take it too.
    contents: Mutex<Contents>,
}

impl Folder {
    pub fn new(id: u32, path: Arc<OsStr>, stamp: Stamp, shared: Arc<Shared>) -> Self {
        Self {
            id,
            path,
            shared,
            lookups: AtomicU64::new(0),
            saving: Mutex::new(()),
            replacing: Mutex::new(()),
            contents: Mutex::new(Contents::new(id, stamp)),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(&*self.path)
    }

    pub fn ino(&self) -> Ino {
        Ino::new(self.id, FOLDER_SLOT)
    }

    pub fn count_lookup(&self) {
        self.lookups.fetch_add(1, Ordering::Relaxed);
    }

    pub fn forget(&self, slot: u32, count: u64) {
        match slot {
            FOLDER_SLOT => _ = self.lookups.fetch_sub(count, Ordering::Relaxed),
            _ => self.lock().forget(slot, count),
        }
    }

    pub fn is_known_to_kernel(&self) -> bool {
        self.lookups.load(Ordering::Relaxed) > 0
    }

    pub fn attributes(&self, slot: u32) -> Result<Attributes> {
        let mut attributes = self.lock().attributes(slot)?;
        if slot == FOLDER_SLOT && self.shared.subdirectory.is_some() {
            // This tells `find` that the number of subdirectories is unknown.
            attributes.links = 1;
        }
        Ok(attributes)
    }

    pub fn set_attributes(&self, caller: &Caller, slot: u32, new: Overrides) -> Result<()> {
        caller.check(self.path(), Access::WRITE_OK)?;
        self.lock().set_attributes(slot, new)
    }

    /// Follows the package, if a scan has found another version than the folder shows.
    pub fn notice(&self, found: Option<Stamp>) {
        if !self.lock().shows(found) {
            drop(self.refreshed());
        }
    }

    pub fn report_scratch_files(&self, reason: &str) {
        for node in self.lock().nodes().iter().filter(|node| node.is_scratch()) {
            let file = self.describe(&node.name);
            log::warn!("{file}: scratch file dropped, because {reason}");
        }
    }

    /// The package as it is now and its edition, if the caller may read it.
    pub fn open_as(&self, caller: &Caller) -> Result<(Opened<'_>, u64)> {
        let (contents, opened) = self.as_reader(caller, || {
            let opened = self.open_package()?;
            Ok((self.lock_at(&opened)?, opened))
        })?;
        Ok((opened, contents.edition()))
    }

    /// Refuses at once a change that the caller could not save.
    pub fn check_writable(&self, caller: &Caller) -> Result<Arc<Package>> {
        retry_if_stale(|| {
            let opened = self.open_package()?;
            self.saver().check_writable(&opened, Some(caller))?;
            Ok(opened.package)
        })
    }

    pub fn lock(&self) -> Locked<'_> {
        self.contents.lock()
    }

    /// Locks the contents, or fails with ESTALE if they show another version than `opened`.
    pub(super) fn lock_at(&self, opened: &Opened<'_>) -> Result<Locked<'_>> {
        let contents = Some(self.lock()).filter(|contents| contents.shows(Some(opened.stamp())));
        contents.ok_or_else(changed_meanwhile)
    }

    pub(super) fn lock_saving(&self) -> Result<MutexGuard<'_, ()>> {
        interrupt::lock(&self.saving)
    }

    /// Locks the contents, once they show the package as it is now. Usually costs one `stat`.
    pub(super) fn refreshed(&self) -> Locked<'_> {
        let stamp = Stamp::of(self.path()).ok();
        let contents = self.lock();
        if contents.shows(stamp) {
            return contents;
        }
        drop(contents);
        // The new version may be a save of our own, which the contents are about to show.
        drop(self.replacing.lock());
        let contents = self.lock();
        if contents.shows(stamp) {
            return contents;
        }
        let has_claims = !contents.claims().is_empty();
        drop(contents);
        // A failure retires the nodes, and comes up again at the next lookup.
        if has_claims {
            self.open_package().ok();
        } else {
            self.follow(None).ok();
        }
        self.lock()
    }

    /// Opens the package, and has the contents show that very version.
    pub(super) fn open_package(&self) -> Result<Opened<'_>> {
        let opened = retry_if_stale(|| {
            let opened = self.shared.store.reader.open(self.path());
            self.follow(opened.as_ref().ok()).and(opened)
        });
        let Some(damage) = opened.as_ref().err().filter(|error| error.is_damage()) else {
            return opened;
        };
        if self.lock().is_first_report() {
            log::error!("{damage}");
        }
        Err(damage.errno().into())
    }

    /// Runs `look` if the caller may read the version that the contents show afterwards.
    pub(super) fn as_reader<'a, T>(
        &self,
        caller: &Caller,
        mut look: impl FnMut() -> Result<(Locked<'a>, T)>,
    ) -> Result<(Locked<'a>, T)> {
        retry_if_stale(|| {
            let permit = caller.check(self.path(), Access::READ_OK)?;
            let (contents, seen) = look()?;
            permit.covers(&contents.stamp())?;
            Ok((contents, seen))
        })
    }

    /// Saves an edit and makes the matching `update` to the contents before anyone can see the new
    /// version. `update` is given what `edit` returned, and returns the
    /// slot that has the saved value, if any.
    pub(super) fn save<T: Default>(
        &self,
        _saving: &MutexGuard<'_, ()>,
        editors: Editors<'_>,
        mut edit: impl FnMut(&mut Draft) -> Result<T>,
        update: impl FnOnce(&mut Contents, T) -> Option<u32>,
    ) -> Result<()> {
        let mut foreign = editors
            .callers
            .into_iter()
            .filter(|caller| caller.is_foreign());
        let caller = foreign.next_back();
        let mut outcome = T::default();
        foreign.try_for_each(|other| self.check_writable(other).map(drop))?;
        let origin = Origin {
            author: editors.author,
            ..Origin::default()
        };
        self.values().make_room_for_saves();
        let edit = |draft: &mut Draft| edit(draft).map(|edited| outcome = edited);
        let saver = self.saver();
        let path = self.path();
        let pause = || self.replacing.lock();
        let (saved, replacing) = saver.save_as(caller, path, &origin, edit, pause)?;
        let mut contents = self.lock();
        let writer = update(&mut contents, outcome);
        self.announce(contents.follow_save(&saved, writer));
        drop((contents, replacing));
        self.notice(Some(saved.after));
        Ok(())
    }

    pub(super) fn note_dropped(&self, name: &[u8], errno: Errno, writer: Option<Process>) {
        let file = self.describe(name);
        self.shared.dropped.note(self.ino(), &file, errno, writer);
    }

    pub(super) fn saver(&self) -> &Saver {
        &self.shared.store.saver
    }

    pub(super) fn values(&self) -> &Values {
        &self.shared.values
    }

    /// How a message names one of the folder's files.
    pub(super) fn describe(&self, name: &[u8]) -> String {
        format!("{}: {}", self.path().display(), Printable(name))
    }

    pub(super) fn announce(&self, stale: impl IntoIterator<Item = Stale>) {
        for stale in stale {
            self.shared.announcer.announce(stale);
        }
    }

    /// Has the contents show the package at the folder's path, which is `opened` if it was read.
    fn follow(&self, opened: Option<&Opened<'_>>) -> Result<()> {
        let mut contents = self.lock();
        if !contents.shows(opened.map(Opened::stamp)) {
            let claims = contents.claims();
            let compare = |opened| -> Result<HashSet<_>> {
                let holding = claims
                    .iter()
                    .filter(|claim| claim.holds_for(opened))
                    .collect();
                opened.consistent(Ok(holding))
            };
            drop(contents);
            let holding = opened.map(compare).transpose()?;
            // Saves swap the file under this lock, so the contents never go back in time.
            let _replacing = self.replacing.lock();
            let stamp = Stamp::of(self.path()).ok();
            contents = self.lock();
            let edition = contents.edition();
            if opened.is_some_and(|opened| Some(opened.stamp()) != stamp) {
                return Err(changed_meanwhile());
            }
            if !contents.shows(stamp) {
                let holds = holding.map(|all| move |claim: &Claim| all.contains(claim));
                self.announce(contents.follow(stamp, holds));
            }
            let parent = self.ino();
            let name = self.shared.subdirectory;
            let name = name.filter(|_| contents.edition() > edition);
            self.announce(name.map(|name| Stale::Doubtful { parent, name }));
        }
        if let Some(Opened { package, .. }) = opened {
            contents.note_package(package, self.saver().protection(package));
        }
        Ok(())
    }
}
