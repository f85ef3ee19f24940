//! The command line: arguments, the commands, and the exit status.

mod arguments;
#[path = "commands/check.rs"]
mod check;
#[path = "commands/generate/completions.rs"]
mod completions;
mod daemon;
#[path = "commands/log.rs"]
mod history;
mod logging;
#[path = "commands/generate/man.rs"]
mod man;
#[path = "commands/mount.rs"]
mod mount;
#[path = "source.rs"]
mod mounts;
mod options;
mod output;
mod patch;
#[path = "commands/undo.rs"]
mod undo;

use std::io::{self, Write};
use std::process::ExitCode;

use self::arguments::{Arguments, Command, Generated};
use crate::error::{Errno, Result};
use crate::text::Printable;

/// Runs the `xpakfs` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::read();
    let outcome = match &arguments.command {
        None => mount::run(&arguments.mount),
        Some(command) => logging::start(0, None, false).and_then(|()| match command {
            Command::Check(check) => check::run(check),
            Command::Log(log) => history::run(log),
            Command::Undo(undo) => undo::run(undo),
            Command::Generate { what } => generate(*what),
        }),
    };
    match outcome {
        Ok(status) => status,
        Err(error) if error.errno() == Errno::PIPE => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(Printable(error.to_string().as_bytes()));
            ExitCode::FAILURE
        }
    }
}

fn generate(what: Generated) -> Result<ExitCode> {
    let mut text = Vec::new();
    match what {
        Generated::Man => man::write(&mut text)?,
        Generated::Bash => text = completions::bash().into(),
        Generated::Zsh => text = completions::zsh().into(),
        Generated::Fish => text = completions::fish().into(),
    }
    io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}

fn status(is_success: bool) -> ExitCode {
    if is_success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
