//! `xpakfs generate`.

mod completions;
mod man;

use std::io::{self, Write};
use std::process::ExitCode;

use crate::cli::arguments::Generated;
use crate::error::Result;

pub fn run(what: Generated) -> Result<ExitCode> {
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
