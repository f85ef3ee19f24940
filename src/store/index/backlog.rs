//! The stanzas that are pending, and when to write them. Rewriting a whole index for each of a
//! thousand saves would be quadratic, so the saves of a long run share their index writes.
//!
//! A stanza stays here until clients can get it, also while it is being written, so `sync` cannot
//! miss it. It has a marker on disk too, so a crash cannot lose it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::marker;
use super::pending::{Pending, PendingStanzas};
use crate::store::times::{Timing, until_next_second};

/// A run is this many saves and more, each within `RUN_GAP` of the last.
const RUN_LENGTH: u32 = 10;
const RUN_GAP: Duration = Duration::from_secs(1);
/// The index is written once a run has paused for this long.
const PAUSE: Duration = Duration::from_millis(150);
/// During a run, the wait between index writes is this many times as long as the last write took.
const SHARE: u32 = 10;
const MIN_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    has_pending: Condvar,
}

#[derive(Default)]
struct State {
    /// By the directory of the index. An index's stanzas change only under its lock.
    pending: BTreeMap<PathBuf, PendingStanzas>,
    shares_writes: bool,
    /// While the index cannot be written, each save tries the write itself, so that the save
    /// fails before it has changed the package.
    is_failing: bool,
    run: u32,
    last_save: Option<Instant>,
    /// When the last stanza since the last flush was added. A pause is measured from here. Measured
    /// from the last finished save, each index write would delay the next save for long enough to
    /// look like another pause.
    last_added: Option<Instant>,
}

/// The pending stanzas.
impl Backlog {
    pub fn add(&self, index: &Path, package: &Path, mut pending: Pending) {
        let mut state = self.state.lock();
        if state.pending.is_empty() {
            self.has_pending.notify_one();
        }
        state.last_added = Some(Instant::now());
        let stanzas = state.pending.entry(index.to_owned()).or_default();
        if let Some(earlier) = stanzas.remove(package) {
            pending.absorb(earlier);
        }
        stanzas.insert(package.to_owned(), pending);
    }

    /// Notes that the index with this mtime has the package's stanza.
    pub fn note_written(&self, index: &Path, package: &Path, mtime: SystemTime) {
        if let Some(pending) = self.state.lock().find(index, package) {
            pending.written = Some(mtime);
        }
    }

    /// Removes the markers of a stanza that needs no more writing, and forgets it.
    pub fn settle(&self, index: &Path, package: &Path) {
        let settled = self.state.lock().find(index, package).cloned();
        if let Some(settled) = settled {
            marker::remove(package, &settled.markers);
        }
        let mut state = self.state.lock();
        if let Some(stanzas) = state.pending.get_mut(index) {
            stanzas.remove(package);
            if stanzas.is_empty() {
                state.pending.remove(index);
            }
        }
    }

    /// A copy of an index's pending stanzas, for a flush.
    pub fn begin_flush(&self, index: &Path) -> PendingStanzas {
        let mut state = self.state.lock();
        state.last_added = None;
        state.pending.get(index).cloned().unwrap_or_default()
    }

    /// Forgets an index's pending stanzas, and leaves their markers.
    pub fn give_up(&self, index: &Path) -> PendingStanzas {
        self.state.lock().pending.remove(index).unwrap_or_default()
    }

    /// Since when the oldest stanza has been pending.
    pub fn oldest(&self) -> Option<Instant> {
        let state = self.state.lock();
        let all = state.pending.values().flat_map(PendingStanzas::values);
        all.map(|pending| pending.since).min()
    }

    /// The directory of the index that lacks the package's latest stanza, if one does.
    pub fn index_behind(&self, package: &Path) -> Option<PathBuf> {
        let is_unwritten = |pending: &Pending| pending.written.is_none();
        let lacks = |stanzas: &PendingStanzas| stanzas.get(package).is_some_and(is_unwritten);
        let state = self.state.lock();
        let found = state.pending.iter().find(|(_, stanzas)| lacks(stanzas));
        found.map(|(index, _)| index.clone())
    }

    /// The directories of the indexes that have pending stanzas.
    pub fn indexes(&self) -> Vec<PathBuf> {
        self.state.lock().pending.keys().cloned().collect()
    }
}

/// When to write them.
impl Backlog {
    /// From now on the saves of a run may leave their stanzas for later.
    pub fn share_writes(&self) {
        self.state.lock().shares_writes = true;
    }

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

    pub fn set_failing(&self, is_failing: bool) {
        self.state.lock().is_failing = is_failing;
    }

    /// Returns when it is time to flush: the run has paused, or has gone on for long enough given
    /// what the last write took, or what the last flush left pending has its new second.
    pub fn wait_until_due(&self, last_write: Duration) -> Timing {
        let mut state = self.state.lock();
        self.has_pending
            .wait_while(&mut state, |state| state.pending.is_empty());
        let deadline = Instant::now() + (last_write * SHARE).max(MIN_INTERVAL);
        let next_second = Instant::now() + until_next_second();
        loop {
            let due = match state.last_added {
                _ if state.is_failing => deadline,
                Some(last) => deadline.min(last + PAUSE),
                None => next_second,
            };
            let Some(rest) = due.checked_duration_since(Instant::now()) else {
                return match state.last_added {
                    Some(last) if last.elapsed() < PAUSE => Timing::MidRun,
                    _ => Timing::Final,
                };
            };
            MutexGuard::unlocked(&mut state, || thread::sleep(rest));
        }
    }
}

impl State {
    fn find(&mut self, index: &Path, package: &Path) -> Option<&mut Pending> {
        self.pending.get_mut(index)?.get_mut(package)
    }

    fn is_in_run(&self, started: Instant) -> bool {
        self.last_save
            .is_some_and(|last| started.saturating_duration_since(last) <= RUN_GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_one_stanza() -> Backlog {
        let backlog = Backlog::default();
        let pending = Pending::new(Vec::new());
        backlog.add("/".as_ref(), "/foo-1.xpak".as_ref(), pending);
        backlog
    }

    #[test]
    fn a_save_that_was_held_up_is_not_taken_for_a_pause() {
        let now = Instant::now();
        let backlog = with_one_stanza();
        backlog.state.lock().last_save = Some(now - 2 * PAUSE);
        backlog.wait_until_due(Duration::ZERO);
        assert!(now.elapsed() >= PAUSE);
    }

    #[test]
    fn a_stanza_stays_visible_while_it_is_written_and_saved_again() {
        let backlog = with_one_stanza();
        let index = "/".as_ref();
        let package = "/foo-1.xpak".as_ref();
        let since = backlog.oldest().unwrap();
        assert_eq!(backlog.begin_flush(index).len(), 1);
        assert_eq!(backlog.oldest(), Some(since));
        backlog.note_written(index, package, SystemTime::now());
        backlog.add(index, package, Pending::new(Vec::new()));
        assert_eq!(backlog.oldest(), Some(since));
        backlog.settle(index, package);
        assert_eq!(backlog.oldest(), None);
    }
}
