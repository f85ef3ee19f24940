//! One package as a folder. [`Folder`] does the I/O that keeps its `Contents` in step with the file
//! on disk. It reads with no lock held, and then checks under the lock that the version it read is
//! still the one shown, so a slow package holds up only those who need its bytes.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::contents::{Claim, Contents, Seen};
use super::values::{Values, fingerprint};
use crate::error::{Errno, Result};
use crate::format::{Draft, Package};
use crate::store::disk::access::{Access, Caller};
use crate::store::disk::file::changed_meanwhile;
use crate::store::history::{Author, Origin};
use crate::store::{Opened, Saver, Stamp, Store, retry_if_stale};
use crate::text::Printable;
use crate::vfs::dropped::DroppedEdits;
use crate::vfs::inode::{Attributes, Ino, Overrides};
use crate::vfs::stale::{Announcer, Stale};

/// All that a folder can reach outside itself.
pub struct Shared {
    pub store: Store,
    pub dropped: DroppedEdits,
    values: Values,
    announcer: Announcer,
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

pub type Locked<'a> = MutexGuard<'a, Contents>;

pub struct Folder {
    id: u32,
    path: Arc<OsStr>,
    shared: Arc<Shared>,
    /// The kernel's count of references.
    lookups: AtomicU64,
    /// Held across anything that may save, waiting included. Taken first.
    saving: Mutex<()>,
    /// Taken last, after the store's lock files, so that readers never wait for those.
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
            contents: Mutex::new(Contents::new(id, stamp)),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(&*self.path)
    }

    pub fn ino(&self) -> Ino {
        Ino::new(self.id, 0)
    }

    pub fn count_lookup(&self) {
        self.lookups.fetch_add(1, Ordering::Relaxed);
    }

    /// Slot 0 is the folder itself, here and below.
    pub fn forget(&self, slot: u32, count: u64) {
        match slot {
            0 => _ = self.lookups.fetch_sub(count, Ordering::Relaxed),
            _ => self.lock().forget(slot, count),
        }
    }

    pub fn is_known_to_kernel(&self) -> bool {
        self.lookups.load(Ordering::Relaxed) > 0
    }

    pub fn attributes(&self, slot: u32) -> Result<Attributes> {
        let mut attributes = self.lock().attributes(slot)?;
        if slot == 0 && self.shared.subdirectory.is_some() {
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
        Ok((opened, contents.version().1))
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
        let contents = Some(self.lock()).filter(|it| it.shows(Some(opened.stamp())));
        contents.ok_or_else(changed_meanwhile)
    }

    pub(super) fn lock_saving(&self) -> MutexGuard<'_, ()> {
        self.saving.lock()
    }

    /// Locks the contents, once they show the package as it is now. Usually costs one `stat`.
    pub(super) fn refreshed(&self) -> Locked<'_> {
        let (stamp, contents) = (Stamp::of(self.path()).ok(), self.lock());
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
            permit.covers(&contents.version().0)?;
            Ok((contents, seen))
        })
    }

    /// Saves an edit with the rights of all `callers`, and makes the matching `update` to the
    /// contents before anyone can look. `update` is given what `edit` returned, and returns the
    /// slot that has the saved value, if any.
    pub(super) fn save<T: Default>(
        &self,
        _saving: &MutexGuard<'_, ()>,
        (author, callers): (Author, &[&Caller]),
        mut edit: impl FnMut(&mut Draft) -> Result<T>,
        update: impl FnOnce(&mut Contents, T) -> Option<u32>,
    ) -> Result<()> {
        let mut foreign = callers.iter().copied().filter(|it| it.is_foreign());
        let (caller, mut outcome) = (foreign.next_back(), T::default());
        foreign.try_for_each(|other| self.check_writable(other).map(drop))?;
        let origin = Origin {
            author,
            ..Origin::default()
        };
        self.values().make_room_for_saves();
        let edit = |draft: &mut Draft| edit(draft).map(|it| outcome = it);
        let (saver, path) = (self.saver(), self.path());
        let (saved, mut contents) = saver.save_as(caller, path, &origin, edit, || self.lock())?;
        let writer = update(&mut contents, outcome);
        self.announce(contents.follow_save(&saved, writer));
        drop(contents);
        self.notice(Some(saved.after));
        Ok(())
    }

    pub(super) fn note_dropped(&self, name: &[u8], errno: Errno) {
        let file = self.describe(name);
        self.shared.dropped.note(self.ino(), &file, errno);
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
        (stale.into_iter()).for_each(|stale| self.shared.announcer.announce(stale));
    }

    /// Has the contents show the package at the folder's path, which is `opened` if it was read.
    fn follow(&self, opened: Option<&Opened<'_>>) -> Result<()> {
        let mut contents = self.lock();
        if !contents.shows(opened.map(Opened::stamp)) {
            let claims = contents.claims();
            let compare = |opened| -> Result<HashSet<_>> {
                let holding = claims.iter().filter(|claim| holds(opened, claim)).collect();
                opened.consistent(Ok(holding))
            };
            let holding = MutexGuard::unlocked(&mut contents, || opened.map(compare).transpose())?;
            // Saves swap the file under this lock, so the contents never go back in time.
            let (stamp, edition) = (Stamp::of(self.path()).ok(), contents.version().1);
            if opened.is_some_and(|opened| Some(opened.stamp()) != stamp) {
                return Err(changed_meanwhile());
            }
            if !contents.shows(stamp) {
                let holds = holding.map(|all| move |claim: &Claim| all.contains(claim));
                self.announce(contents.follow(stamp, holds));
            }
            let (parent, name) = (self.ino(), self.shared.subdirectory);
            let name = name.filter(|_| contents.version().1 > edition);
            self.announce(name.map(|name| Stale::Doubtful { parent, name }));
        }
        if let Some(Opened { package, .. }) = opened {
            contents.note_package(package, self.saver().protection(package).is_some());
        }
        Ok(())
    }
}

fn holds(opened: &Opened<'_>, Claim(key, seen): &Claim) -> bool {
    let is_real = |name: &[u8]| opened.package.position(name).is_some();
    let entry = |name: &[u8]| is_real(name).then(|| opened.value(name).ok()?)?;
    match *seen {
        Seen::Fingerprint(seen) => fingerprint(key, entry) == seen,
        Seen::Len(len) => opened.value_len(key).ok() == Some(Some(len)),
    }
}
