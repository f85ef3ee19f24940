//! The signals that end a mount or a command. The first lets it finish the index. That may wait for
//! a lock, so a second one exits at once, which is as safe as a crash.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{process, thread};

use nix::sys::signal::{SigSet, Signal};

use crate::error::{Errno, Result};
use crate::store::disk::interrupt::Interruption;

/// Different signals within this time count as one. A service manager may send SIGTERM and SIGHUP.
const TOGETHER: Duration = Duration::from_millis(250);

/// After a signal, how long a command's saves get to finish, and programs to close their files.
pub const GRACE: Duration = Duration::from_millis(500);

pub struct Signals(SigSet);

/// Whether a command has been asked to stop.
#[derive(Clone)]
pub struct Stop {
    is_asked: Arc<AtomicBool>,
    /// Of the saves that are under way.
    interruption: Arc<Interruption>,
}

impl Signals {
    /// Holds the signals back, in this thread and all that it starts. Doing so before mounting
    /// leaves no moment at which one could kill the process and strand the mount.
    pub fn block() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        // Under `ulimit -f` a save is to fail with EFBIG, not to end the daemon.
        SigSet::from(Signal::SIGXFSZ).thread_block()?;
        Ok(Self(signals))
    }

    /// Has a thread call `begin_to_end` at the first signal.
    pub fn watch(self, begin_to_end: impl FnOnce() + Send + 'static) {
        thread::spawn(move || {
            let mut seen = vec![self.0.wait()];
            let first = Instant::now();
            begin_to_end();
            loop {
                let next = self.0.wait();
                if seen.contains(&next) || first.elapsed() > TOGETHER {
                    process::exit(1);
                }
                seen.push(next);
            }
        });
    }
}

impl Stop {
    /// Must be called before any thread is started that is to outlive the first signal.
    pub fn at_first_signal() -> Result<Self> {
        let stop = Self {
            is_asked: Arc::default(),
            interruption: Arc::new(Interruption::new(None)),
        };
        let asked = stop.clone();
        Signals::block()?.watch(move || {
            asked.is_asked.store(true, Ordering::Relaxed);
            thread::spawn(move || {
                thread::sleep(GRACE);
                asked.interruption.interrupt();
            });
        });
        Ok(stop)
    }

    pub fn is_asked(&self) -> bool {
        self.is_asked.load(Ordering::Relaxed)
    }

    /// Makes one save. `None` if the command is asked to stop before that, or while it waits.
    pub fn unless_asked<T>(&self, save: impl FnOnce() -> Result<T>) -> Option<Result<T>> {
        if self.is_asked() {
            return None;
        }
        match self.interruption.during(save) {
            Err(error) if error.errno() == Errno::CANCELED => None,
            saved => Some(saved),
        }
    }
}
