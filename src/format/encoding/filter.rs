//! Running another program as a filter, for what no crate does: lzop, and the user's gpg.

use std::io::{self, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::thread;

use crate::error::{Errno, Error, Result};
use crate::format::limits::{MAX_METADATA, ensure_readable};

/// Returns the program's standard output and its standard error, if it succeeds.
pub fn pipe_through(
    command: &mut Command,
    input: &mut (dyn Read + Send),
) -> Result<(Vec<u8>, String)> {
    let (status, output, messages) = run_filter(command, input)?;
    if !status.success() {
        let program = command.get_program().display();
        let last_line = messages.trim().lines().last().unwrap_or_default();
        return Err(Error::new(
            Errno::IO,
            format_args!("{program} failed ({status}): {last_line}"),
        ));
    }
    Ok((output, messages))
}

/// Returns the program's status, its standard output and its standard error.
pub fn run_filter(
    command: &mut Command,
    input: &mut (dyn Read + Send),
) -> Result<(ExitStatus, Vec<u8>, String)> {
    let program = command.get_program().display().to_string();
    let (child_stdin, mut stdin) = io::pipe()?;
    let (stdout, child_stdout) = io::pipe()?;
    let (stderr, child_stderr) = io::pipe()?;
    let child = command
        .stdin(child_stdin)
        .stdout(child_stdout)
        .stderr(child_stderr)
        .spawn();
    // The command holds the child's ends of the pipes until it is given others.
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut child = child.map_err(|error| {
        Error::new(
            Errno::IO,
            format_args!("cannot run {program}: {error}; is it installed?"),
        )
    })?;

    let (mut fed, mut messages) = (Ok(0), Vec::new());
    let mut output = Vec::new();
    let read = thread::scope(|scope| {
        let fed = &mut fed;
        scope.spawn(move || *fed = io::copy(input, &mut stdin));
        scope.spawn(|| stderr.take(1 << 20).read_to_end(&mut messages));
        stdout.take(MAX_METADATA + 1).read_to_end(&mut output)
    });
    let status = child.wait()?;
    ensure_readable(read? as u64, 0)?;
    // A program that fails need not read all of its input.
    if status.success() {
        fed?;
    }
    Ok((status, output, String::from_utf8_lossy(&messages).into()))
}
