//! Stanzas that are owed to an index. Rewriting a whole index for each of a thousand saves
//! would be quadratic, so the saves of a long run share their index writes.
//!
//! Whatever is owed also has a marker on disk, so a crash loses none of it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::format::index::PackedFields;
use crate::store::disk::file::Stamp;
use crate::store::times::IndexTime;

/// A run is this many saves and more, each within `RUN_GAP` of the last.
const RUN_LENGTH: u32 = 10;
const RUN_GAP: Duration = Duration::from_secs(1);
/// The index is written once a run has paused for this long.
const PAUSE: Duration = Duration::from_millis(150);
/// It is also written during a run, as often as takes up one part in `SHARE` of the time.
const SHARE: u32 = 10;
const MIN_INTERVAL: Duration = IndexTime::PATIENCE;

/// What is owed to one index, by package.
pub type Debts = BTreeMap<PathBuf, Debt>;

#[derive(Default)]
pub struct Debt {
    /// The digest of each version that we saved, and so left a marker for.
    pub md5s: Vec<String>,
    /// The last of them and its stanza, unless the debt is a dead process's.
    pub last: Option<(Stamp, PackedFields)>,
}

impl Debt {
    pub fn for_marker(md5: String) -> Self {
        Self {
            md5s: vec![md5],
            last: None,
        }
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
    has_writer: bool,
    /// While the index cannot be written, each save tries it for itself and so fails whole.
    is_failing: bool,
    run: u32,
    last_save: Option<Instant>,
    /// A pause counts from here. Were it to count from the last finished save, each index write
    /// would hold the next save up for long enough to call for another.
    last_debt: Option<Instant>,
}

impl Backlog {
    /// Whether a save that began at `started` may leave its stanza for later.
    pub fn may_defer(&self, started: Instant) -> bool {
        let state = self.state.lock();
        state.has_writer && !state.is_failing && state.run >= RUN_LENGTH && state.is_in_run(started)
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

    pub fn owe(&self, index: &Path, package: &Path, debt: Debt) {
        let mut state = self.state.lock();
        if state.debts.is_empty() {
            self.has_debts.notify_one();
        }
        state.last_debt = Some(Instant::now());
        let debts = state.debts.entry(index.to_owned()).or_default();
        let owed = debts.entry(package.to_owned()).or_default();
        owed.md5s.extend(debt.md5s);
        owed.last = debt.last.or(owed.last.take());
    }

    /// The directories of the indexes that something is owed to.
    pub fn indexes(&self) -> Vec<PathBuf> {
        self.state.lock().debts.keys().cloned().collect()
    }

    pub fn take(&self, index: &Path) -> Debts {
        self.state.lock().debts.remove(index).unwrap_or_default()
    }

    /// Takes back debts that have to be tried again, after a whole interval.
    pub fn put_back(&self, index: &Path, debts: Debts) {
        for (package, debt) in debts {
            self.owe(index, &package, debt);
        }
        self.state.lock().last_debt = None;
    }

    pub fn set_failing(&self, is_failing: bool) {
        self.state.lock().is_failing = is_failing;
    }

    /// From now on a thread waits for debts, so saves may leave some.
    pub fn set_has_writer(&self) {
        self.state.lock().has_writer = true;
    }

    /// Returns when there are debts and either the run has paused or it is time for another
    /// write, given what the last one took.
    pub fn wait_until_due(&self, last_write: Duration) {
        let mut state = self.state.lock();
        self.has_debts
            .wait_while(&mut state, |state| state.debts.is_empty());
        let deadline = Instant::now() + (last_write * SHARE).max(MIN_INTERVAL);
        loop {
            let due = match state.last_debt {
                Some(last) if !state.is_failing => deadline.min(last + PAUSE),
                _ => deadline,
            };
            let Some(rest) = due.checked_duration_since(Instant::now()) else {
                return;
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
        backlog.owe("/".as_ref(), "/foo-1.xpak".as_ref(), Debt::default());
        backlog.wait_until_due(Duration::ZERO);
        assert!(now.elapsed() >= PAUSE);
    }
}
