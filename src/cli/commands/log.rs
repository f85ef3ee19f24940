//! `xpakfs log`.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use crate::cli::options::Options;
use crate::cli::output::{self, BOLD};
use crate::cli::{arguments, patch, source};
use crate::error::Result;
use crate::store::Source;
use crate::store::history::{self, Record};

pub fn run(arguments: &arguments::Log) -> Result<ExitCode> {
    let source = source::resolve(&arguments.source)?;
    let mut out = output::stdout();
    for save in saves(&Options::new(&arguments.options), &source, arguments.since)? {
        let time = humantime::format_rfc3339_seconds(save.time);
        let package = output::package(&source, &save.package).to_string();
        let summary = output::summary(&save.changes);
        writeln!(out, "{time}  {BOLD}{package}{BOLD:#}  {summary}")?;
        if arguments.patch {
            for change in &save.changes {
                patch::write(&mut out, &package, change)?;
            }
            writeln!(out)?;
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// The recorded saves in SOURCE that are no older than `age`, newest first.
pub fn saves(options: &Options, source: &Source, age: Option<Duration>) -> Result<Vec<Record>> {
    let mut saves = history::read(&options.history_dir()?, source.path())?;
    saves.retain(|save| age.is_none_or(|age| save.time.elapsed().unwrap_or_default() <= age));
    Ok(saves)
}
