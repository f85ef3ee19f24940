//! Stanzas that are owed to an index. Rewriting a whole index for each of a thousand saves
//! would be quadratic, so the saves of a long run share their index writes.
//!
//! Whatever is owed also has a marker on disk, so a crash loses none of it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::update::Update;
use crate::format::index::PackedFields;
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::Marker;
use crate::store::times::{Turn, until_next_second};

/// A run is this many saves and more, each within `RUN_GAP` of the last.
const RUN_LENGTH: u32 = 10;
const RUN_GAP: Duration = Duration::from_secs(1);
/// The index is written once a run has paused for this long.
const PAUSE: Duration = Duration::from_millis(150);
/// During a run, the wait between index writes is this many times as long as the last write took.
const SHARE: u32 = 10;
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// What is owed to one index, by package.
pub type Debts = BTreeMap<PathBuf, Debt>;

pub struct Debt {
    /// The markers that stand beside the package for this debt.
    pub markers: Vec<Marker>,
    /// The version that was saved last, and its stanza. Unknown for a dead process's debt.
    pub last: Option<(Stamp, PackedFields)>,
    /// The mtime of an index that has the stanza already, but that HTTP clients cannot tell from
    /// the version before it. Any later mtime pays the debt.
    pub written: Option<SystemTime>,
    since: Instant,
}

impl Debt {
    pub fn new(markers: Vec<Marker>) -> Self {
        Self {
            markers,
            last: None,
            written: None,
            since: Instant::now(),
        }
    }

    /// Whether the package is being added to the index or dropped from it.
    pub fn changes_listing(&self) -> bool {
        self.markers
            .iter()
            .any(|it| matches!(it, Marker::Listing(_)))
    }

    /// The update that pays this debt for a package with these fields.
    pub fn update_with<'a>(&self, fields: &'a PackedFields) -> Update<'a> {
        if self.changes_listing() {
            Update::Add(fields)
        } else {
            Update::Refresh(fields)
        }
    }

    /// Takes in an earlier debt for the same package.
    pub fn absorb(&mut self, earlier: Self) {
        self.markers.retain(|it| !earlier.markers.contains(it));
        self.markers.extend(earlier.markers);
        self.last = self.last.take().or(earlier.last);
        self.since = self.since.min(earlier.since);
    }
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    has_debts: Condvar,
}

#[derive(Default)]
struct State {
    /// By the directory of the index.
    debts: BTreeMap<PathBuf, Debts>,
    shares_writes: bool,
    /// While the index cannot be written, each save tries the write itself, so that the save
    /// fails before it has changed the package.
    is_failing: bool,
    run: u32,
    last_save: Option<Instant>,
    /// A pause is measured from the newest debt. Measured from the last finished save, each index
    /// write would delay the next save for long enough to look like another pause.
    last_debt: Option<Instant>,
}

impl Backlog {
    /// Whether a save that began at `started` may leave its stanza for later.
    pub fn may_defer(&self, started: Instant) -> bool {
        let state = self.state.lock();
        state.shares_writes
            && !state.is_failing
            && state.run >= RUN_LENGTH
            && state.is_in_run(started)
    }

    pub fn count_save(&self, started: Instant) {
        let mut state = self.state.lock();
        state.run = if state.is_in_run(started) {
            state.run.saturating_add(1)
        } else {
            1
        };
        state.last_save = Some(Instant::now());
    }

    pub fn owe(&self, index: &Path, package: &Path, mut debt: Debt) {
        let mut state = self.state.lock();
        if state.debts.is_empty() {
            self.has_debts.notify_one();
        }
        state.last_debt = Some(Instant::now());
        let debts = state.debts.entry(index.to_owned()).or_default();
        if let Some(earlier) = debts.remove(package) {
            debt.absorb(earlier);
        }
        debts.insert(package.to_owned(), debt);
    }

    /// When the oldest debt arose.
    pub fn oldest(&self) -> Option<Instant> {
        let state = self.state.lock();
        let debts = state.debts.values().flat_map(Debts::values);
        debts.map(|debt| debt.since).min()
    }

    /// The directory of the index that lacks the package's latest stanza, if one does.
    pub fn index_behind(&self, package: &Path) -> Option<PathBuf> {
        let state = self.state.lock();
        let lacks = |debts: &Debts| debts.get(package).is_some_and(|it| it.written.is_none());
        let found = state.debts.iter().find(|(_, debts)| lacks(debts));
        found.map(|(index, _)| index.clone())
    }

    /// The directories of the indexes that something is owed to.
    pub fn indexes(&self) -> Vec<PathBuf> {
        self.state.lock().debts.keys().cloned().collect()
    }

    pub fn take(&self, index: &Path) -> Debts {
        self.state.lock().debts.remove(index).unwrap_or_default()
    }

    pub fn take_one(&self, index: &Path, package: &Path) -> Option<Debt> {
        let mut state = self.state.lock();
        let debts = state.debts.get_mut(index)?;
        let debt = debts.remove(package);
        if debts.is_empty() {
            state.debts.remove(index);
        }
        debt
    }

    /// Takes back debts that have to wait for the next second, or for the index to be writable.
    pub fn put_back(&self, index: &Path, debts: Debts) {
        for (package, debt) in debts {
            self.owe(index, &package, debt);
        }
        self.state.lock().last_debt = None;
    }

    pub fn set_failing(&self, is_failing: bool) {
        self.state.lock().is_failing = is_failing;
    }

    /// From now on the saves of a run may leave their stanzas for later.
    pub fn share_writes(&self) {
        self.state.lock().shares_writes = true;
    }

    /// Returns when it is time to pay: the run has paused, or has gone on for long enough given
    /// what the last write took, or the debts that were put back have their new second.
    pub fn wait_until_due(&self, last_write: Duration) -> Turn {
        let mut state = self.state.lock();
        self.has_debts
            .wait_while(&mut state, |state| state.debts.is_empty());
        let deadline = Instant::now() + (last_write * SHARE).max(MIN_INTERVAL);
        let next_second = Instant::now() + until_next_second();
        loop {
            let due = match state.last_debt {
                _ if state.is_failing => deadline,
                Some(last) => deadline.min(last + PAUSE),
                None => next_second,
            };
            let Some(rest) = due.checked_duration_since(Instant::now()) else {
                let is_in_run = state.last_debt.is_some_and(|last| last.elapsed() < PAUSE);
                return if is_in_run { Turn::Interim } else { Turn::Last };
            };
            MutexGuard::unlocked(&mut state, || thread::sleep(rest));
        }
    }
}

impl State {
    fn is_in_run(&self, started: Instant) -> bool {
        self.last_save
            .is_some_and(|last| started.saturating_duration_since(last) <= RUN_GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_save_that_was_held_up_is_not_taken_for_a_pause() {
        let (backlog, now) = (Backlog::default(), Instant::now());
        backlog.state.lock().last_save = Some(now - 2 * PAUSE);
        backlog.owe("/".as_ref(), "/foo-1.xpak".as_ref(), Debt::new(Vec::new()));
        backlog.wait_until_due(Duration::ZERO);
        assert!(now.elapsed() >= PAUSE);
    }
}
