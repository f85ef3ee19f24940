//! The process of a mount: leaving the terminal, its descriptors and its heap.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::process::ExitCode;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::error::{Errno, Error, Result};

/// Which process this is after `split`.
pub enum Side {
    /// The parent process and its exit status, once the daemon is ready or has reported a failure.
    Command(ExitCode),
    Daemon(Starting),
}

/// A daemon that still has the terminal, and that the command is waiting for.
pub struct Starting(PipeWriter);

/// Forks the daemon. Must be called before any thread is started.
#[allow(unsafe_code)]
pub fn split() -> Result<Side> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        close_inherited();
        return Ok(Side::Daemon(Starting(writer)));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Side::Command(ExitCode::SUCCESS));
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(..) => Ok(Side::Command(ExitCode::FAILURE)),
        status => Err(Error::new(
            Errno::IO,
            format_args!("the daemon died while starting: {status:?}"),
        )),
    }
}

/// Closes what the command has inherited beside its standard streams, or `flock LOCK xpakfs ...`
/// would hold LOCK until the unmount. Only an inherited descriptor lacks FD_CLOEXEC.
#[allow(unsafe_code)]
fn close_inherited() {
    let links = fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten();
    let numbers = links.filter_map(|link| link.file_name().to_str()?.parse::<RawFd>().ok());
    for number in numbers.filter(|&number| number > libc::STDERR_FILENO) {
        // SAFETY: the calls take only integers, and nothing in this process owns such a descriptor.
        unsafe {
            if libc::fcntl(number, libc::F_GETFD) == 0 {
                libc::close(number);
            }
        }
    }
}

impl Starting {
    pub fn detach(mut self) -> Result<()> {
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        // The streams are redirected and not closed, or a package might be opened as standard
        // error.
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&null)
            .and(dup2_stdout(&null))
            .and(dup2_stderr(&null))?;
        Ok(self.0.write_all(&[0])?)
    }
}

/// Makes all threads allocate from one heap. glibc would give each its own, and the memory that
/// start-up has freed would never be used for requests.
/// Must be called before any thread is started.
#[allow(unsafe_code)]
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes two integers, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Raises the soft limit on descriptors to the hard limit. The daemon stays below the usual 1,024
/// even if this fails.
pub fn allow_more_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).ok();
}
