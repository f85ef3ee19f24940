//! `xpakfs log`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain};
use crate::cli::{arguments, patch, source};
use crate::error::Result;
use crate::format::Change;
use crate::store::Source;
use crate::store::history::{self, Record};

pub fn run(arguments: &arguments::Log) -> Result<ExitCode> {
    let mut options = Options::new(&arguments.options);
    let source = source::resolve(&arguments.source, &mut options)?;
    let records = history::read(&options.history_dir()?, source.path())?;
    if records.is_empty() {
        complain(no_history(&options, &source)?);
    }
    let mut out = output::stdout();
    if arguments.commands {
        let commands = history::commands(&records);
        for command in commands
            .iter()
            .filter(|it| is_recent(it.time, arguments.since))
        {
            writeln!(out, "{}", output::command(command))?;
            if arguments.patch {
                for (package, changes) in command.net_changes() {
                    write_patches(&mut out, &source, package, &changes)?;
                }
                writeln!(out)?;
            }
        }
    } else {
        for save in saves(&records, arguments.since) {
            let (time, summary) = (output::time(save.time), output::summary(&save.changes));
            let package = output::package(&source, &save.package);
            writeln!(out, "{time}  {BOLD}{package}{BOLD:#}  {summary}")?;
            if arguments.patch {
                write_patches(&mut out, &source, &save.package, &save.changes)?;
                writeln!(out)?;
            }
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// The records of saves that are no older than `age`.
pub fn saves(records: &[Record], age: Option<Duration>) -> impl Iterator<Item = &Record> {
    let is_wanted = move |save: &&Record| !save.changes.is_empty() && is_recent(save.time, age);
    records.iter().filter(is_wanted)
}

/// History is easily looked for as another user, or in another directory, than it was kept.
pub fn no_history(options: &Options, source: &Source) -> Result<String> {
    let dir = options.history_dir()?;
    let (source, dir) = (output::path(source.path()), output::path(&dir));
    Ok(format!("no history of {source} in {dir}"))
}

fn is_recent(time: SystemTime, age: Option<Duration>) -> bool {
    age.is_none_or(|age| time.elapsed().unwrap_or_default() <= age)
}

fn write_patches(
    out: &mut impl Write,
    source: &Source,
    package: &Path,
    changes: &[Change],
) -> io::Result<()> {
    let package = output::package(source, package).to_string();
    changes
        .iter()
        .try_for_each(|change| patch::write(out, &package, change))
}
