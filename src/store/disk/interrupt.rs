//! Ending work whose caller has been killed.
//!
//! A thread that serves a request of the mount has a current [`Interruption`]. Waits call [`check`],
//! and a save calls [`commit`] just before it replaces the package. On any other thread both
//! always succeed.

use std::cell::RefCell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::process;
use crate::error::{Errno, Result};

/// How long a wait may go without calling [`check`].
pub const CHECK_INTERVAL: Duration = Duration::from_millis(50);

thread_local! {
    static CURRENT: RefCell<Option<Arc<Interruption>>> = const { RefCell::new(None) };
}

/// Decides the race between one request's work and the death of its caller.
pub struct Interruption {
    /// The calling thread, if the daemon can see it.
    caller: Option<u32>,
    arrived: Instant,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Undecided,
    Interrupted,
    Committed,
}

impl Interruption {
    pub fn new(caller: Option<u32>) -> Self {
        Self {
            caller,
            arrived: Instant::now(),
            state: Mutex::new(State::Undecided),
        }
    }

    /// Runs `work` with this as the thread's current interruption.
    pub fn during(self: &Arc<Self>, work: impl FnOnce()) {
        struct Restore(Option<Arc<Interruption>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(Arc::clone(self))));
        work();
    }

    /// Whether the caller has a fatal signal pending. Quick requests are spared the look in /proc.
    pub fn is_caller_killed(&self) -> bool {
        self.arrived.elapsed() > CHECK_INTERVAL && self.caller.is_some_and(process::is_killed)
    }

    /// Makes the work fail at its next check. Returns false if it is too late for that.
    pub fn interrupt(&self) -> bool {
        self.decide(State::Interrupted)
    }

    pub fn is_interrupted(&self) -> bool {
        *self.state.lock() == State::Interrupted
    }

    /// The first decision stands. Returns whether that is `wanted`.
    fn decide(&self, wanted: State) -> bool {
        let mut state = self.state.lock();
        if *state == State::Undecided {
            *state = wanted;
        }
        *state == wanted
    }
}

/// Whether this thread serves a request.
pub fn is_possible() -> bool {
    CURRENT.with_borrow(Option::is_some)
}

/// Fails with EINTR if the current request has been interrupted.
pub fn check() -> Result<()> {
    require(|current| !current.is_interrupted())
}

/// Like [`check`], and from now on the current request runs to its end.
pub fn commit() -> Result<()> {
    require(|current| {
        if current.is_caller_killed() {
            current.interrupt();
        }
        current.decide(State::Committed)
    })
}

pub fn sleep(time: Duration) -> Result<()> {
    let end = Instant::now() + time;
    while let Some(rest) = end.checked_duration_since(Instant::now()) {
        check()?;
        thread::sleep(rest.min(CHECK_INTERVAL));
    }
    Ok(())
}

/// Waits for a mutex that may be held for long.
pub fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    loop {
        check()?;
        if let Some(guard) = mutex.try_lock_for(CHECK_INTERVAL) {
            return Ok(guard);
        }
    }
}

fn require(may_go_on: impl FnOnce(&Interruption) -> bool) -> Result<()> {
    if CURRENT.with_borrow(|current| current.as_deref().is_none_or(may_go_on)) {
        Ok(())
    } else {
        Err(Errno::INTR.into())
    }
}
