//! Ending work whose caller has been killed, or whose command has been asked to stop.
//!
//! A thread that does such work has a current [`Interruption`]. Waits call [`check`], and a save
//! calls [`commit`] just before it replaces the package. On any other thread both always succeed.

use std::cell::RefCell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::process::{self, Fate};
use crate::error::{Errno, Error, Result};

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

#[derive(Default)]
struct State {
    is_interrupted: bool,
    /// A save has begun to replace its package.
    is_committed: bool,
}

impl Interruption {
    pub fn new(caller: Option<u32>) -> Self {
        Self {
            caller,
            arrived: Instant::now(),
            state: Mutex::default(),
        }
    }

    /// Runs `work` with this as the thread's current interruption.
    pub fn during<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Arc<Interruption>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(Arc::clone(self))));
        work()
    }

    /// Quick requests are spared the look in /proc.
    pub fn fate_of_caller(&self) -> Fate {
        match self.caller {
            Some(thread) if self.arrived.elapsed() > CHECK_INTERVAL => process::fate(thread),
            _ => Fate::Alive,
        }
    }

    pub fn caller(&self) -> Option<u32> {
        self.caller
    }

    /// Makes the work fail at its next check. Returns false if it is too late to stop its save.
    pub fn interrupt(&self) -> bool {
        let mut state = self.state.lock();
        state.is_interrupted = true;
        !state.is_committed
    }

    pub fn is_interrupted(&self) -> bool {
        self.state.lock().is_interrupted
    }
}

/// Whether this thread's work can be interrupted.
pub fn is_possible() -> bool {
    CURRENT.with_borrow(Option::is_some)
}

/// Fails if the current work has been interrupted.
pub fn check() -> Result<()> {
    require(|current| !current.is_interrupted())
}

/// Like [`check`], and an interruption that comes after this is too late for the save.
pub fn commit() -> Result<()> {
    require(|current| {
        let is_killed = current.fate_of_caller() == Fate::Killed;
        let mut state = current.state.lock();
        state.is_committed = !state.is_interrupted && !is_killed;
        state.is_committed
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

/// The errno is not EINTR, to which a program that hears of it from `sync` would just try again.
pub fn interrupted() -> Error {
    Error::new(Errno::CANCELED, "the program that asked was killed")
}

fn require(may_go_on: impl FnOnce(&Interruption) -> bool) -> Result<()> {
    if CURRENT.with_borrow(|current| current.as_deref().is_none_or(may_go_on)) {
        Ok(())
    } else {
        Err(interrupted())
    }
}
