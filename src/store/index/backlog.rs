//! Stanzas that are owed to an index. Rewriting a whole index for each of a thousand saves
//! would be quadratic, so the saves of a long run share their index writes.
//!
//! Whatever is owed also has a marker on disk, so a crash loses none of it.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::digest::Digests;
use super::dir::Dir;
use super::file::Stamp;
use super::index::{self, StagedIndex};
use super::leftover::remove_markers;
use super::lock::Lock;
use super::times::{IndexTime, Urgency};
use super::{Store, retry_if_stale};
use crate::error::{At, Errno, Result};
use crate::format::index::Fields;

/// A run is this many saves and more, each within `RUN_GAP` of the last.
const RUN_LENGTH: u32 = 10;
const RUN_GAP: Duration = Duration::from_secs(1);
/// The index is written once a run has paused for this long.
const PAUSE: Duration = Duration::from_millis(150);
/// It is also written during a run, as often as takes up one part in `SHARE` of the time.
const SHARE: u32 = 10;
const MIN_INTERVAL: Duration = IndexTime::PATIENCE;

/// What is owed to one index, by package.
type Debts = BTreeMap<PathBuf, Debt>;

#[derive(Default)]
pub struct Debt {
    /// The digest of each version that we saved, and so left a marker for.
    pub md5s: Vec<String>,
    /// The last of them and its stanza, unless the debt is a dead process's.
    pub last: Option<(Stamp, Fields)>,
}

impl Debt {
    pub fn for_marker(md5: String) -> Self {
        Self {
            md5s: vec![md5],
            last: None,
        }
    }
}

struct Paid {
    /// How long the indexes were locked.
    took: Duration,
    /// Whether clients can tell the new indexes from the old. If not, the debts remain.
    is_news: bool,
}

impl Paid {
    const NOTHING: Self = Self {
        took: Duration::ZERO,
        is_news: true,
    };
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    has_debts: Condvar,
    /// Held while debts are being paid, so that `sync` waits for those too.
    paying: Mutex<()>,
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

    fn take(&self, index: &Path) -> Debts {
        self.state.lock().debts.remove(index).unwrap_or_default()
    }

    /// Returns when there are debts and either the run has paused or `interval` has passed.
    fn wait_until_due(&self, interval: Duration) {
        let mut state = self.state.lock();
        self.has_debts
            .wait_while(&mut state, |state| state.debts.is_empty());
        let deadline = Instant::now() + interval;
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

impl Store {
    /// Starts the thread that lets saves share index writes. Without it each save writes its own.
    pub fn share_index_writes(self: &Arc<Self>) {
        self.backlog.state.lock().has_writer = true;
        let store = Arc::clone(self);
        thread::spawn(move || {
            let (mut interval, mut was_failing) = (MIN_INTERVAL, false);
            loop {
                store.backlog.wait_until_due(interval);
                let outcome = store.pay_backlog(Urgency::Usual).map(|paid| paid.took);
                interval = (*outcome.as_ref().unwrap_or(&Duration::ZERO) * SHARE).max(MIN_INTERVAL);
                if let (Err(error), false) = (&outcome, was_failing) {
                    log::error!("the index is behind, and will be tried again: {error}");
                }
                was_failing = outcome.is_err();
            }
        });
    }

    /// Returns once the index shows every save so far, to clients too.
    pub fn sync(&self) -> Result<()> {
        while !self.pay_backlog(Urgency::Awaited)?.is_news {
            thread::sleep(IndexTime::PATIENCE);
        }
        Ok(())
    }

    fn pay_backlog(&self, urgency: Urgency) -> Result<Paid> {
        let _paying = self.backlog.paying.lock();
        let indexes: Vec<PathBuf> = self.backlog.state.lock().debts.keys().cloned().collect();
        let outcomes: Vec<_> = indexes
            .iter()
            .map(|index| self.pay(index, urgency))
            .collect();
        let mut state = self.backlog.state.lock();
        state.is_failing = outcomes.iter().any(Result::is_err);
        outcomes.into_iter().try_fold(Paid::NOTHING, |all, paid| {
            paid.map(|paid| Paid {
                took: all.took + paid.took,
                is_news: all.is_news && paid.is_news,
            })
        })
    }

    fn pay(&self, index: &Path, urgency: Urgency) -> Result<Paid> {
        let dir = match Dir::open(index) {
            Err(error) if error.errno() == Errno::NOENT => {
                // The markers went with the directory, and will bring the debts back with it.
                let count = self.backlog.take(index).len();
                log::warn!("{count} stanzas are left unwritten: {error}");
                return Ok(Paid::NOTHING);
            }
            dir => dir?,
        };
        let lock = Lock::acquire(&dir, index::PLAIN.as_ref())?;
        let started = Instant::now();
        let mut debts = self.backlog.take(index);
        let is_news = self.write_stanzas(&lock, &mut debts, urgency);
        for (package, debt) in debts {
            match is_news {
                Ok(true) => remove_markers(&package, &debt.md5s),
                _ => self.backlog.owe(index, &package, debt),
            }
        }
        if matches!(is_news, Ok(false)) {
            // The content is right, and only time will help.
            self.backlog.state.lock().last_debt = None;
        }
        Ok(Paid {
            took: started.elapsed(),
            is_news: is_news?,
        })
    }

    fn write_stanzas(&self, lock: &Lock<'_>, debts: &mut Debts, urgency: Urgency) -> Result<bool> {
        let mut updates = HashMap::new();
        for (package, debt) in debts {
            let is_current =
                |(stamp, _): &(Stamp, Fields)| Stamp::of(package).is_ok_and(|now| now == *stamp);
            debt.last = match mem::take(&mut debt.last).filter(is_current) {
                None => self.stanza_if_ours(package, &debt.md5s)?,
                current => current,
            };
            if let Some((_, fields)) = &debt.last {
                updates.insert(index::stanza_path(lock.dir().path(), package), fields);
            }
        }
        if updates.is_empty() {
            Ok(true)
        } else {
            StagedIndex::new(lock, &updates, urgency)?.commit()
        }
    }

    /// The stanza for a package whose bytes are ones that we saved. To describe any other file
    /// in the index would be to vouch for what may be a corrupt download.
    fn stanza_if_ours(&self, package: &Path, md5s: &[String]) -> Result<Option<(Stamp, Fields)>> {
        let stanza = retry_if_stale(|| {
            let opened = self.open(package)?;
            let digests = Digests::of_file(&opened.file).at(package)?;
            let fields = digests.stanza(&opened.stamp(), &opened.draft()?);
            let is_ours = md5s.contains(&digests.md5);
            Ok(is_ours.then_some((opened.stamp(), fields)))
        });
        let is_gone = || !Stamp::of(package).is_ok_and(|now| now.kind().is_file());
        match stanza {
            Err(error) if error.is_damage() || is_gone() => Ok(None),
            stanza => stanza,
        }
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
        backlog.wait_until_due(MIN_INTERVAL);
        assert!(now.elapsed() >= PAUSE);
    }
}
