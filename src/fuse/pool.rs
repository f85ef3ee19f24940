//! The threads for requests that can take long. Each kind of waiting has a lane of its own with a
//! bound, so saves that wait for a lock leave room for reads, and the daemon's threads and
//! descriptors do not grow with the load. A request beyond the bound is queued.
//!
//! A receiver that runs such a request takes no others meanwhile, so one receiver never does.

use std::collections::VecDeque;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::store::disk::interrupt::Interruption;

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
    /// Looks at the caller in /proc, which may wait for that process.
    Inspect,
    /// May wait for a lock, a disk or gpg, and for the caller as `Inspect` does.
    Save,
}

const LANES: usize = 4;

struct Job {
    lane: Lane,
    interruption: Arc<Interruption>,
    work: Box<dyn FnOnce() + Send>,
}

#[derive(Default)]
pub struct Pool {
    state: Mutex<State>,
    has_job: Condvar,
}

#[derive(Default)]
struct State {
    lanes: [Traffic; LANES],
    /// Jobs that have a place in their lane, and no thread yet.
    ready: VecDeque<Job>,
    busy_receivers: usize,
    idle_threads: usize,
}

#[derive(Default)]
struct Traffic {
    /// How many jobs have a place in the lane.
    running: usize,
    queued: VecDeque<Job>,
}

impl Pool {
    /// Runs a job: on this receiver if it can be spared, because waking a thread takes as long as
    /// most requests, and otherwise on a thread of the pool. A job that is interrupted before it
    /// starts is dropped.
    pub fn run(
        self: &Arc<Self>,
        lane: Lane,
        interruption: Arc<Interruption>,
        work: impl FnOnce() + Send + 'static,
    ) {
        let job = Job {
            lane,
            interruption,
            work: Box::new(work),
        };
        let mut state = self.state.lock();
        let traffic = &mut state.lanes[lane as usize];
        if traffic.running == LANE_WIDTH {
            return traffic.queued.push_back(job);
        }
        traffic.running += 1;
        let kept_free = if lane == Lane::Read { 1 } else { 2 };
        if state.busy_receivers + kept_free >= RECEIVERS {
            state.ready.push_back(job);
            return self.wake(state);
        }
        state.busy_receivers += 1;
        let is_followed = complete(&mut state, job);
        state.busy_receivers -= 1;
        if is_followed {
            self.wake(state);
        }
    }

    /// Drops the queued jobs of killed callers, which could otherwise pile up behind a lock.
    pub fn drop_interrupted(&self) {
        let mut interrupted = Vec::new();
        for traffic in &mut self.state.lock().lanes {
            for job in mem::take(&mut traffic.queued) {
                if job.interruption.is_interrupted() {
                    interrupted.push(job);
                } else {
                    traffic.queued.push_back(job);
                }
            }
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
            while let Some(job) = state.ready.pop_front() {
                complete(&mut state, job);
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
fn complete(state: &mut MutexGuard<'_, State>, job: Job) -> bool {
    let lane = job.lane;
    let run = move || {
        if !job.interruption.is_interrupted() {
            job.interruption.during(job.work);
        }
    };
    // A panic drops the job's reply, which fuser then sends as EIO.
    MutexGuard::unlocked(state, || catch_unwind(AssertUnwindSafe(run)).ok());
    let traffic = &mut state.lanes[lane as usize];
    let Some(next) = traffic.queued.pop_front() else {
        traffic.running -= 1;
        return false;
    };
    state.ready.push_back(next);
    true
}
