//! Keeping a key unlocked. gpg-agent forgets a passphrase that has not been used for a while.

use std::io;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow};

use crate::error::Result;
use crate::format::pipe_through;

const FIRST_PAUSE: Duration = Duration::from_millis(300);
/// A third of the time for which the agent remembers a passphrase by default.
const LONGEST_PAUSE: Duration = Duration::from_secs(200);

/// A thread that runs until this is dropped.
pub struct Keepalive {
    _stop: Sender<()>,
}

impl Keepalive {
    /// Calls `use_key` often enough for the agent that `gpgconf` describes. No thread survives a
    /// fork, so a daemon must call this afterwards.
    pub fn start(mut gpgconf: Command, use_key: impl Fn() + Send + 'static) -> Result<Self> {
        gpgconf.args(["--list-options", "gpg-agent"]);
        let (stop, stopped) = mpsc::channel();
        let wait = move |pause| stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout);
        let run = move || {
            // A command that ends sooner than this never has to run gpgconf.
            if wait(FIRST_PAUSE) {
                while wait(pause(&mut gpgconf)) {
                    use_key();
                }
            }
        };
        // The thread inherits this mask, and so never takes a signal that another thread waits for.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let spawned = thread::Builder::new().spawn(run);
        mask.thread_set_mask()?;
        spawned?;
        Ok(Self { _stop: stop })
    }
}

/// A third of the agent's `default-cache-ttl`.
fn pause(gpgconf: &mut Command) -> Duration {
    /// The field of gpgconf's line that holds the value which the user has set.
    const VALUE: usize = 9;
    let (options, _messages) = pipe_through(gpgconf, &mut io::empty()).unwrap_or_default();
    let options = String::from_utf8_lossy(&options);
    let line = options
        .lines()
        .find(|line| line.starts_with("default-cache-ttl:"));
    let configured = line.and_then(|line| line.split(':').nth(VALUE)?.parse().ok());
    // With 0 the agent remembers nothing, so there is nothing to keep.
    match configured.filter(|&seconds| seconds > 0) {
        Some(seconds) => (Duration::from_secs(seconds) / 3).min(LONGEST_PAUSE),
        None => LONGEST_PAUSE,
    }
}
