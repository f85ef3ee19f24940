//! The signals that end a mount or a command. The first lets it finish what is under way. That may
//! wait for a lock, so a second one exits at once, which is as safe as a crash.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{process, thread};

use nix::sys::signal::{SigSet, Signal};

use crate::error::Result;

/// Different signals within this time count as one. A service manager may send SIGTERM and SIGHUP.
const TOGETHER: Duration = Duration::from_millis(250);

pub struct Signals(SigSet);

/// Whether a command has been asked to stop.
#[derive(Clone)]
pub struct Stop(Arc<AtomicBool>);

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
            let (mut seen, first) = (vec![self.0.wait()], Instant::now());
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
        let stop = Self(Arc::default());
        let flag = Arc::clone(&stop.0);
        Signals::block()?.watch(move || flag.store(true, Ordering::Relaxed));
        Ok(stop)
    }

    pub fn is_asked(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
