//! Running another program as a filter, where no crate does the job: lzop, and the user's gpg.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::thread::{self, JoinHandle};

use crate::error::{Errno, Error, Result};
use crate::format::limits::{MAX_METADATA, ensure_readable};

/// Returns the program's standard output and its standard error, if it succeeds.
pub fn pipe_through(
    command: &mut Command,
    input: &mut (dyn Read + Send),
) -> Result<(Vec<u8>, String)> {
    Started::new(command)?.pipe_through(input)
}

/// Returns the program's status, its standard output and its standard error.
pub fn run_filter(
    command: &mut Command,
    input: &mut (dyn Read + Send),
) -> Result<(ExitStatus, Vec<u8>, String)> {
    Started::new(command)?.finish(input)
}

/// A program that is waiting for its input. Dropping it closes the pipes and waits for its end.
pub struct Started {
    program: String,
    stdin: PipeWriter,
    stdout: PipeReader,
    stderr: PipeReader,
    /// Last, so that it is dropped after the pipes.
    child: Awaited,
}

struct Awaited(Child);

impl Drop for Awaited {
    fn drop(&mut self) {
        self.0.wait().ok();
    }
}

impl Started {
    pub fn new(command: &mut Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let (child_stdin, stdin) = io::pipe()?;
        let (stdout, child_stdout) = io::pipe()?;
        let (stderr, child_stderr) = io::pipe()?;
        let child = command
            .stdin(child_stdin)
            .stdout(child_stdout)
            .stderr(child_stderr)
            .spawn();
        // `command` keeps the child's ends of the pipes open, so no reader would see them close.
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Ok(Self {
            child: Awaited(child.map_err(|error| cannot_run(&program, &error))?),
            program,
            stdin,
            stdout,
            stderr,
        })
    }

    /// Like [`pipe_through`], for a program that runs already.
    pub fn pipe_through(self, input: &mut (dyn Read + Send)) -> Result<(Vec<u8>, String)> {
        let program = self.program.clone();
        let (status, output, messages) = self.finish(input)?;
        if !status.success() {
            let last_line = messages.trim().lines().last().unwrap_or_default();
            return Err(Error::new(
                Errno::IO,
                format_args!("{program} failed ({status}): {last_line}"),
            ));
        }
        Ok((output, messages))
    }

    fn finish(self, input: &mut (dyn Read + Send)) -> Result<(ExitStatus, Vec<u8>, String)> {
        let mut child = self.child;
        let mut stdin = self.stdin;
        let stdout = self.stdout;
        let stderr = self.stderr;
        let mut fed = Ok(0);
        let mut messages = Vec::new();
        let mut output = Vec::new();
        let read = thread::scope(|scope| {
            let fed = &mut fed;
            scope.spawn(move || *fed = io::copy(input, &mut stdin));
            scope.spawn(|| stderr.take(1 << 20).read_to_end(&mut messages));
            stdout.take(MAX_METADATA + 1).read_to_end(&mut output)
        });
        let status = child.0.wait()?;
        ensure_readable(read? as u64, 0)?;
        match fed {
            // A program that fails need not read all of its input.
            Err(error) if status.success() || error.kind() != io::ErrorKind::BrokenPipe => {
                Err(error.into())
            }
            _ => Ok((status, output, String::from_utf8_lossy(&messages).into())),
        }
    }
}

/// A program's output as a stream. If the program fails, the last read returns an error.
pub struct Filter {
    program: &'static str,
    child: Child,
    output: ChildStdout,
    feeder: Option<JoinHandle<io::Result<u64>>>,
}

impl Filter {
    pub fn start(
        program: &'static str,
        flags: &str,
        mut input: impl Read + Send + 'static,
    ) -> Result<Self> {
        let (child_stdin, mut stdin) = io::pipe()?;
        let feeder = thread::Builder::new().spawn(move || io::copy(&mut input, &mut stdin))?;
        let mut child = Command::new(program)
            .arg(flags)
            .stdin(child_stdin)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .map_err(|error| cannot_run(program, &error))?;
        Ok(Self {
            program,
            output: child.stdout.take().expect("the output is piped"),
            child,
            feeder: Some(feeder),
        })
    }
}

impl Read for Filter {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.output.read(buffer)?;
        if len == 0 && !buffer.is_empty() {
            let status = self.child.wait()?;
            if let Some(Ok(Err(error))) = self.feeder.take().map(JoinHandle::join)
                && error.kind() != io::ErrorKind::BrokenPipe
            {
                return Err(error);
            }
            if !status.success() {
                let cause = format!("{} failed ({status})", self.program);
                return Err(io::Error::other(cause));
            }
        }
        Ok(len)
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

fn cannot_run(program: &str, error: &io::Error) -> Error {
    let cause = format!("cannot run {program}: {error}; is it installed?");
    Error::new(Errno::IO, cause)
}
