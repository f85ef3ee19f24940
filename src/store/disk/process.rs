//! What can be learnt of the process behind a request, while that waits for its answer.

use std::fs::{self, File};
use std::io::Read;

use nix::unistd::{Pid, getpgid};

/// A mass edit names every file on its command line. The start says enough.
const MAX_COMMAND_LINE: u64 = 1 << 10;

/// The program and its first arguments, each ended by NUL. Empty if the process cannot be seen.
pub fn command_line(pid: u32) -> Vec<u8> {
    let mut line = Vec::with_capacity(MAX_COMMAND_LINE as usize);
    File::open(format!("/proc/{pid}/cmdline"))
        .and_then(|file| file.take(MAX_COMMAND_LINE).read_to_end(&mut line))
        .ok();
    line
}

pub fn is_program(pid: u32, name: &str) -> bool {
    let line = command_line(pid);
    let program = line.split(|&byte| byte == 0).next().unwrap_or_default();
    program.rsplit(|&byte| byte == b'/').next() == Some(name.as_bytes())
}

/// The supplementary groups.
pub fn groups(pid: u32) -> Vec<u32> {
    numbers(&status(pid), "Groups:").collect()
}

/// Empty if the process cannot be seen.
fn status(pid: u32) -> String {
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    String::from_utf8_lossy(&status).into()
}

/// The numbers on the line of a status that starts with `key`.
fn numbers(status: &str, key: &str) -> impl Iterator<Item = u32> {
    let line = status.lines().find_map(|line| line.strip_prefix(key));
    let words = line.unwrap_or_default().split_whitespace();
    words.filter_map(|word| word.parse().ok())
}

/// This does not read `/proc/PID/stat`, which would wait for an `exec` that is waiting for us to
/// close its files.
pub fn group(pid: u32) -> Option<u32> {
    let group = getpgid(Some(Pid::from_raw(pid.try_into().ok()?))).ok()?;
    group.as_raw().try_into().ok().filter(|&group| group != 0)
}
