//! What can be learnt of a calling process, while it waits for the answer to its request.

use std::fs::{self, DirEntry, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;

use nix::unistd::{Pid, getpgid};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

/// A mass edit names every file on its command line, so only the start of that is read.
const MAX_COMMAND_LINE: u64 = 1 << 10;

/// The program and its first arguments, each ended by NUL. Empty if the process cannot be seen.
/// Hold no lock across this: it waits for an `munmap`, which may be waiting for a write to us.
pub fn command_line(pid: u32) -> Vec<u8> {
    let mut line = Vec::with_capacity(MAX_COMMAND_LINE as usize);
    File::open(format!("/proc/{pid}/cmdline"))
        .and_then(|file| file.take(MAX_COMMAND_LINE).read_to_end(&mut line))
        .ok();
    line
}

/// A process, found through one of its threads. Two threads of one process give equal values.
#[derive(Clone, Copy)]
pub struct Process {
    id: u32,
    parent: u32,
    seen_as: u32,
}

impl PartialEq for Process {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Process {
    pub fn of(thread: u32) -> Self {
        let status = status(thread);
        Self {
            id: numbers(&status, "Tgid:").next().unwrap_or(thread),
            parent: numbers(&status, "PPid:").next().unwrap_or_default(),
            seen_as: thread,
        }
    }

    pub fn was_seen_as(&self, thread: u32) -> bool {
        [self.id, self.seen_as].contains(&thread)
    }

    pub fn parent(&self) -> Self {
        Self::of(self.parent)
    }

    /// Whether the process has the file with this inode number open for writing, under a descriptor
    /// numbered `highest` or lower. `None` if the process cannot be inspected.
    pub fn writes(&self, inode: u64, highest: u32) -> Option<bool> {
        let descriptors = match fs::read_dir(format!("/proc/{}/fd", self.id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Some(false),
            descriptors => descriptors.ok()?,
        };
        // The mode of the link tells how the file is open.
        let is_wanted = |link: &DirEntry| {
            let number = link.file_name().to_str().and_then(|it| it.parse().ok());
            number <= Some(highest) && link.metadata().is_ok_and(|it| it.mode() & 0o200 != 0)
        };
        let mut links = descriptors.flatten().filter(is_wanted).peekable();
        // A process has no command line during `exec`. Following its links could then wait for that
        // `exec`, which may be waiting for us to close its files.
        if links.peek().is_some() && command_line(self.id).is_empty() {
            return None;
        }
        Some(links.any(|link| {
            let file = statx(CWD, link.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO);
            file.is_ok_and(|file| file.stx_ino == inode)
        }))
    }
}

/// Whether a signal is pending that will end the thread as soon as it has its answer.
pub fn is_killed(thread: u32) -> bool {
    use libc::{SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    const HARMLESS_BY_DEFAULT: u128 = signal_set(&[
        SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH,
    ]);
    let status = status(thread);
    let set = |key| u128::from_str_radix(field(&status, key).trim(), 16).unwrap_or(0);
    let pending = set("SigPnd:") | set("ShdPnd:");
    pending & !(set("SigBlk:") | set("SigIgn:") | set("SigCgt:") | HARMLESS_BY_DEFAULT) != 0
}

/// Signals as the bits that /proc shows. MIPS has 128 of them.
const fn signal_set(signals: &[libc::c_int]) -> u128 {
    match signals {
        [] => 0,
        [first, rest @ ..] => 1 << (*first - 1) | signal_set(rest),
    }
}

/// The supplementary groups.
pub fn groups(pid: u32) -> Vec<u32> {
    numbers(&status(pid), "Groups:").collect()
}

/// Empty if the process cannot be seen.
fn status(pid: u32) -> String {
    let mut status = Vec::with_capacity(4 << 10);
    let file = File::open(format!("/proc/{pid}/status"));
    // With a limit, reading does not first ask for the size, which /proc does not know.
    file.and_then(|file| file.take(u64::MAX).read_to_end(&mut status))
        .ok();
    String::from_utf8_lossy(&status).into()
}

/// The numbers on the line of a status that starts with `key`.
fn numbers(status: &str, key: &str) -> impl Iterator<Item = u32> {
    let words = field(status, key).split_whitespace();
    words.filter_map(|word| word.parse().ok())
}

fn field<'a>(status: &'a str, key: &str) -> &'a str {
    let line = status.lines().find_map(|line| line.strip_prefix(key));
    line.unwrap_or_default()
}

/// This does not read `/proc/PID/stat`, which would wait for an `exec` that is waiting for us to
/// close its files.
pub fn group(pid: u32) -> Option<u32> {
    let group = getpgid(Some(Pid::from_raw(pid.try_into().ok()?))).ok()?;
    group.as_raw().try_into().ok().filter(|&group| group != 0)
}
