//! Writing the stanzas that saves have left pending: in the background, or for whoever waits.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::pending::Pending;
use super::write::{IndexWrite, Wanted};
use super::{Indexes, PLAIN, file, namesakes};
use crate::error::{Errno, Result};
use crate::store::disk::dir::Dir;
use crate::store::disk::interrupt;
use crate::store::disk::lock::Lock;
use crate::store::times::{Timing, until_next_second};

impl Indexes {
    /// Lets the saves of a run share index writes. Without this each save writes its own.
    pub fn share_writes(self: &Arc<Self>) {
        self.backlog.share_writes();
        self.flush_in_background();
    }

    /// Starts the thread that writes pending stanzas as they fall due. Without it they wait for
    /// `sync`.
    pub fn flush_in_background(self: &Arc<Self>) {
        let indexes = Arc::clone(self);
        thread::spawn(move || {
            let mut was_failing = false;
            loop {
                let last_write = *indexes.flushing.lock();
                let timing = indexes.backlog.wait_until_due(last_write);
                let outcome = indexes.flush_all(timing);
                if let Err(error) = &outcome
                    && !was_failing
                {
                    log::error!("the index is behind, and will be tried again: {error}");
                }
                was_failing = outcome.is_err();
            }
        });
    }

    /// Whether any save is not yet visible to clients.
    pub fn has_pending(&self) -> bool {
        !self.backlog.indexes().is_empty()
    }

    /// Returns once the index on disk shows the package's last save. It never waits for the clock.
    pub fn catch_up(&self, package: &Path) -> Result<()> {
        let mut took = interrupt::lock(&self.flushing)?;
        match self.backlog.index_behind(package) {
            Some(index) => self.flush_one(&index, Timing::Final, &mut took),
            None => Ok(()),
        }
    }

    /// Returns once the indexes on disk show every save so far. It never waits for the clock.
    pub fn flush(&self) -> Result<()> {
        self.flush_all(Timing::Final)
    }

    /// Like `flush`, but returns once HTTP clients can get those saves too. That may mean waiting
    /// for the next second.
    pub fn sync(&self) -> Result<()> {
        let called = Instant::now();
        let is_behind = || self.backlog.oldest().is_some_and(|since| since <= called);
        self.flush()?;
        while is_behind() {
            interrupt::sleep(until_next_second())?;
            self.flush()?;
        }
        Ok(())
    }

    fn flush_all(&self, timing: Timing) -> Result<()> {
        let mut took = interrupt::lock(&self.flushing)?;
        *took = Duration::ZERO;
        let mut outcome = Ok(());
        for index in self.backlog.indexes() {
            outcome = outcome.and(self.flush_one(&index, timing, &mut took));
        }
        // An interrupted flush says nothing of whether the index can be written.
        interrupt::check()?;
        self.backlog.set_failing(outcome.is_err());
        outcome
    }

    /// Adds to `took` the time for which the index was locked.
    fn flush_one(&self, index: &Path, timing: Timing, took: &mut Duration) -> Result<()> {
        let dir = match Dir::open(index) {
            Err(error) if error.errno() == Errno::NOENT => {
                // The markers are in the missing directory. If it comes back, recovery finds them.
                let mut lost = self.backlog.give_up(index);
                lost.retain(|_, pending| pending.written.is_none());
                if !lost.is_empty() {
                    log::warn!("{} stanzas are left unwritten: {error}", lost.len());
                }
                return Ok(());
            }
            dir => dir?,
        };
        let lock = Lock::acquire(&dir, PLAIN.as_ref())?;
        let started = Instant::now();
        let outcome = self.write_pending(&lock, timing);
        *took += started.elapsed();
        outcome
    }

    /// Writes all that is pending for the locked index, in one write.
    fn write_pending(&self, lock: &Lock<'_>, timing: Timing) -> Result<()> {
        let index = lock.dir().path();
        let mut stanzas = self.backlog.begin_flush(index);
        let present = file::next_time(index, timing)?;
        let needs_no_write = |pending: &Pending| match &present {
            Some((stamp, _)) => pending.written.is_some_and(|mtime| mtime < stamp.mtime()),
            None => true,
        };
        for (package, _) in stanzas.extract_if(.., |_, pending| needs_no_write(pending)) {
            self.backlog.settle(index, &package);
        }
        let has_new_second = present.is_some_and(|(_, next)| next.is_new);
        if !has_new_second && stanzas.values().all(|pending| pending.written.is_some()) {
            return Ok(());
        }

        namesakes::set_pending_apart(&self.offsets, &self.reader, index, &mut stanzas)?;
        let mut wanted = Vec::new();
        for (package, pending) in &mut stanzas {
            let update = pending.update_now(&self.reader, index, package)?;
            wanted.push(Wanted { package, update });
        }
        IndexWrite::stage(lock, &wanted, timing)?.commit(&self.backlog)
    }
}
