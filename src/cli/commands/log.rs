//! `xpakfs log`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, GREEN, RED, complain};
use crate::cli::{arguments, patch, source};
use crate::error::Result;
use crate::format::Change;
use crate::store::Source;
use crate::store::history::{self, Net, Save, by_package};

pub fn run(arguments: &arguments::Log) -> Result<ExitCode> {
    let mut options = Options::new(&arguments.options);
    let source = source::resolve(&arguments.source, &mut options)?;
    let all = history::read(&options.history_dir()?, source.path())?;
    if all.is_empty() {
        complain(no_history(&options, &source)?);
    }
    let mut out = output::stdout();
    if arguments.commands {
        let commands = history::commands(&all);
        for command in commands
            .iter()
            .filter(|command| is_recent(command.time, arguments.since))
        {
            writeln!(out, "{}", output::command(command))?;
            if arguments.patch {
                for (package, saves) in by_package(&command.saves) {
                    let mut net = Net::new();
                    for save in saves {
                        net.add_earlier(save.changes()?);
                    }
                    write_patches(&mut out, &source, package, net.changes())?;
                }
                writeln!(out)?;
            }
        }
    } else {
        for save in recent(&all, arguments.since) {
            let time = output::time(save.record.time);
            let package = &save.record.package;
            let shown = output::package(&source, package);
            let summary = summary(&source, save);
            writeln!(out, "{time}  {BOLD}{shown}{BOLD:#}  {summary}")?;
            if arguments.patch {
                write_patches(&mut out, &source, package, save.changes()?)?;
                writeln!(out)?;
            }
        }
    }
    out.flush()?;
    for save in recent(&all, arguments.since).filter(|save| save.follows_loss) {
        complain(lost_start(save));
    }
    Ok(ExitCode::SUCCESS)
}

/// The saves that changed something and are no older than `age`.
pub fn recent(all: &[Save], age: Option<Duration>) -> impl Iterator<Item = &Save> {
    all.iter()
        .filter(move |save| !save.outline.is_empty() && is_recent(save.record.time, age))
}

/// Says that history has dropped what the command of `save` did before it.
pub fn lost_start(save: &Save) -> String {
    let line = output::command_line(&save.record.origin.author);
    let time = output::time(save.record.time);
    format!("history has lost the start of \"{line}\", its saves before {time}")
}

fn summary(source: &Source, save: &Save) -> String {
    let Some(copy) = &save.record.copy else {
        return output::summary(&save.outline);
    };
    let original = output::package(source, &copy.original);
    if copy.is_removed {
        format!("{RED}removed{RED:#}, as a copy of {original}")
    } else {
        format!("{GREEN}moved{GREEN:#} from {original}")
    }
}

/// Names the directory, since history may have been kept by another user or in another place.
pub fn no_history(options: &Options, source: &Source) -> Result<String> {
    let dir = options.history_dir()?;
    let source = output::path(source.path());
    let dir = output::path(&dir);
    Ok(format!("no history of {source} in {dir}"))
}

fn is_recent(time: SystemTime, age: Option<Duration>) -> bool {
    age.is_none_or(|age| time.elapsed().unwrap_or_default() <= age)
}

fn write_patches(
    out: &mut impl Write,
    source: &Source,
    package: &Path,
    changes: impl IntoIterator<Item = Change>,
) -> io::Result<()> {
    let package = output::package(source, package).to_string();
    changes
        .into_iter()
        .try_for_each(|change| patch::write(out, &package, &change))
}
