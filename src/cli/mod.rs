//! The command line: arguments, one module for each command, and the exit status.

mod arguments;
mod check;
mod daemon;
mod generate;
mod history;
mod logging;
mod mount;
mod options;
mod output;
mod patch;
mod undo;

use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command};
use crate::error::Errno;
use crate::text::Printable;

/// Runs the `xpakfs` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match &arguments.command {
        None => mount::run(&arguments.mount),
        Some(command) => logging::start(0, None, false).and_then(|()| match command {
            Command::Check(check) => check::run(check),
            Command::Log(log) => history::run(log),
            Command::Undo(undo) => undo::run(undo),
            Command::Generate { what } => generate::run(*what),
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

fn status(is_success: bool) -> ExitCode {
    if is_success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
