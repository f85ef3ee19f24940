//! What can be learnt of a calling process, while it waits for the answer to its request.
//!
//! [`command_line`], [`Activity::of`] and [`Process::has_open`] can wait for that process: for an
//! `munmap` or an `exec`, which may in turn be waiting for a request to us. Call them in a lane of
//! the pool, and with no lock held that such a request needs. The rest never waits.

use std::fs::{self, DirEntry, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;

use libc::{SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::process::{Pid, test_kill_process};

use crate::error::Errno;

/// A mass edit names every file on its command line, so only the start of that is read.
const MAX_COMMAND_LINE: usize = 1 << 10;
/// More than any file of /proc that is read here holds, unless a process has thousands of groups.
const USUAL_LEN: usize = 4 << 10;

/// The program and its first arguments, each ended by NUL. Empty if the process cannot be seen.
pub fn command_line(pid: u32) -> Vec<u8> {
    let mut line = vec![0; MAX_COMMAND_LINE];
    let read = File::open(format!("/proc/{pid}/cmdline")).and_then(|mut file| file.read(&mut line));
    line.truncate(read.unwrap_or(0));
    line
}

/// A process, found through one of its threads. Two threads of one process give equal values.
#[derive(Clone, Copy, Default)]
pub struct Process {
    pub id: u32,
    parent: u32,
    pub group: u32,
    pub session: u32,
    seen_as: u32,
}

/// Which of a process's descriptors a question is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Descriptors {
    All,
    Writable,
    /// The writable ones among standard input, output and error.
    Streams,
}

impl PartialEq for Process {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Process {
    pub fn of(thread: u32) -> Self {
        let status = read(thread, "status");
        let number = |key| numbers(&status, key).next();
        Self {
            id: number("Tgid:").unwrap_or(thread),
            parent: number("PPid:").unwrap_or_default(),
            group: number("NSpgid:").unwrap_or_default(),
            session: number("NSsid:").unwrap_or_default(),
            seen_as: thread,
        }
    }

    /// Takes the thread for a process of its own, without a look at it.
    pub fn assumed(thread: u32) -> Self {
        Self {
            id: thread,
            seen_as: thread,
            ..Self::default()
        }
    }

    pub fn was_seen_as(&self, thread: u32) -> bool {
        [self.id, self.seen_as].contains(&thread)
    }

    pub fn parent(&self) -> Option<Self> {
        (self.parent != 0).then(|| Self::of(self.parent))
    }

    /// Whether the process has the file with this inode number open. `None` if the process cannot
    /// be inspected.
    pub fn has_open(&self, inode: u64, wanted: Descriptors) -> Option<bool> {
        let descriptors = match fs::read_dir(format!("/proc/{}/fd", self.id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Some(false),
            descriptors => descriptors.ok()?,
        };
        // The mode of the link tells how the file is open.
        let is_writable =
            |link: &DirEntry| link.metadata().is_ok_and(|link| link.mode() & 0o200 != 0);
        let is_stream =
            |link: &DirEntry| matches!(link.file_name().to_str(), Some("0" | "1" | "2"));
        let is_wanted = |link: &DirEntry| match wanted {
            Descriptors::All => true,
            Descriptors::Writable => is_writable(link),
            Descriptors::Streams => is_stream(link) && is_writable(link),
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

/// What tells whether a thread is still at the work that it was at earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    pub thread: u32,
    pub group: u32,
    /// A shell at its prompt or an editor, which waits for its user between commands.
    pub is_interactive: bool,
    /// Tells the thread from a later one with its id.
    start_time: u64,
    /// Rises with each program that the process has run and waited for.
    page_faults_of_children: u64,
}

impl Activity {
    /// `None` if the thread cannot be seen.
    pub fn of(thread: u32) -> Option<Self> {
        let stat = read(thread, "stat");
        // The fields are numbered as in proc_pid_stat(5). The second is a name in parentheses.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let (ignored, caught) = (u128::from(field(33)?), u128::from(field(34)?));
        let has_terminal = field(7) != Some(0);
        Some(Self {
            thread,
            group: field(5)?.try_into().ok()?,
            is_interactive: caught & signal_set(&[SIGTSTP, SIGWINCH]) != 0
                || (has_terminal && ignored & signal_set(&[SIGTSTP]) != 0),
            start_time: field(22)?,
            page_faults_of_children: field(11)?,
        })
    }
}

pub fn has_ended(pid: u32) -> bool {
    let pid = pid.try_into().ok().and_then(Pid::from_raw);
    pid.is_none_or(|pid| test_kill_process(pid) == Err(Errno::SRCH))
}

/// What signals have done to a thread that waits for an answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Alive,
    /// A signal is pending that will end it as soon as it has its answer.
    Killed,
    /// A signal has ended its program, and the kernel is closing its files.
    Exiting,
}

pub fn fate(thread: u32) -> Fate {
    const HARMLESS_BY_DEFAULT: u128 = signal_set(&[
        SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH,
    ]);
    let status = read(thread, "status");
    let set = |key| u128::from_str_radix(line(&status, key).trim(), 16).unwrap_or(0);
    let pending = set("SigPnd:") | set("ShdPnd:");
    let harmless = set("SigBlk:") | set("SigIgn:") | set("SigCgt:") | HARMLESS_BY_DEFAULT;
    if pending & !harmless == 0 {
        Fate::Alive
    } else if line(&status, "VmSize:").is_empty() {
        // A process gives up its memory before its files.
        Fate::Exiting
    } else {
        Fate::Killed
    }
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
    numbers(&read(pid, "status"), "Groups:").collect()
}

/// One of a process's files in /proc. Empty if the process cannot be seen.
fn read(pid: u32, name: &str) -> String {
    let mut content = vec![0; USUAL_LEN];
    let read = File::open(format!("/proc/{pid}/{name}")).and_then(|mut file| {
        // The kernel gives all that fits, so a short read is the end.
        let len = file.read(&mut content)?;
        content.truncate(len);
        if len == USUAL_LEN {
            file.read_to_end(&mut content)?;
        }
        Ok(String::from_utf8_lossy(&content).into_owned())
    });
    read.unwrap_or_default()
}

/// The numbers on the line of a status that starts with `key`.
fn numbers(status: &str, key: &str) -> impl Iterator<Item = u32> {
    let words = line(status, key).split_whitespace();
    words.filter_map(|word| word.parse().ok())
}

fn line<'a>(status: &'a str, key: &str) -> &'a str {
    let found = status.lines().find_map(|line| line.strip_prefix(key));
    found.unwrap_or_default()
}
