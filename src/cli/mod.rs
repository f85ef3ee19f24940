//! The command line: arguments, the commands, and the exit status.

mod arguments;
mod commands;
mod daemon;
mod logging;
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
mod nss;
mod options;
mod output;
mod parse;
mod patch;
mod signals;
mod source;

use std::process::ExitCode;

use self::arguments::Command;
use crate::error::Errno;
use crate::text::Printable;

/// Runs the `xpakfs` command with this process's arguments.
pub fn run() -> ExitCode {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    nss::use_files_only();
    let arguments = parse::arguments();
    let outcome = match &arguments.command {
        None => commands::mount::run(&arguments.mount),
        Some(command) => logging::start_for_command().and_then(|()| match command {
            Command::Check(check) => commands::check::run(check),
            Command::Log(log) => commands::log::run(log),
            Command::Undo(undo) => commands::undo::run(undo),
            Command::Sign(sign) => commands::sign::run(sign),
            Command::Move(moves) => commands::r#move::run(moves),
            Command::Generate { what } => commands::generate::run(*what),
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
