//! The threads for requests that can take long. Each kind of waiting has a lane of its own with a
//! bound, so saves that wait for a lock leave room for reads, and the daemon's threads and
//! descriptors do not grow with the load. A request beyond the bound waits its turn.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// The threads that take requests from the kernel.
pub const RECEIVERS: usize = 4;
/// How many requests of one lane run at once.
pub const LANE_WIDTH: usize = 16;
/// A thread with nothing to do ends after this long.
const IDLE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Reads a package's entries.
    Read,
    /// Unpacks a payload or a saved environment.
    Unpack,
    /// May wait for a lock, a disk or gpg.
    Save,
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Pool {
    state: Mutex<State>,
    has_job: Condvar,
}

#[derive(Default)]
struct State {
    /// For each lane, how many jobs have a place in it, and the jobs that wait for a place.
    lanes: [(usize, VecDeque<Job>); 3],
    /// Jobs that have a place, and no thread yet.
    ready: VecDeque<(Lane, Job)>,
    busy_receivers: usize,
    idle_threads: usize,
}

impl Pool {
    /// Runs a job: on this receiver if it can be spared, because waking a thread takes as long as
    /// most requests, and otherwise on a thread of the pool.
    pub fn run(self: &Arc<Self>, lane: Lane, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        let (running, waiting) = &mut state.lanes[lane as usize];
        if *running == LANE_WIDTH {
            return waiting.push_back(Box::new(job));
        }
        *running += 1;
        let kept_free = if lane == Lane::Read { 1 } else { 2 };
        if state.busy_receivers + kept_free >= RECEIVERS {
            state.ready.push_back((lane, Box::new(job)));
            return self.wake(state);
        }
        state.busy_receivers += 1;
        let is_followed = complete(&mut state, lane, job);
        state.busy_receivers -= 1;
        if is_followed {
            self.wake(state);
        }
    }

    /// Finds a thread for the job that has just become ready.
    fn wake(self: &Arc<Self>, state: MutexGuard<'_, State>) {
        if state.idle_threads >= state.ready.len() {
            self.has_job.notify_one();
            return;
        }
        drop(state);
        let pool = Arc::clone(self);
        if let Err(error) = thread::Builder::new().spawn(move || pool.work(IDLE)) {
            log::warn!("cannot start a thread: {error}");
            self.work(Duration::ZERO);
        }
    }

    fn work(&self, patience: Duration) {
        let mut state = self.state.lock();
        loop {
            while let Some((lane, job)) = state.ready.pop_front() {
                complete(&mut state, lane, job);
            }
            state.idle_threads += 1;
            let waited = self.has_job.wait_for(&mut state, patience);
            state.idle_threads -= 1;
            if waited.timed_out() && state.ready.is_empty() {
                return;
            }
        }
    }
}

/// Runs a job, and gives its place to the next in its lane. Returns whether there is one.
fn complete(state: &mut MutexGuard<'_, State>, lane: Lane, job: impl FnOnce()) -> bool {
    // A panic drops the job's reply, which fuser then sends as EIO.
    MutexGuard::unlocked(state, || catch_unwind(AssertUnwindSafe(job)).ok());
    let State { lanes, ready, .. } = &mut **state;
    let (running, waiting) = &mut lanes[lane as usize];
    let next = waiting.pop_front().map(|job| ready.push_back((lane, job)));
    *running -= usize::from(next.is_none());
    next.is_some()
}
