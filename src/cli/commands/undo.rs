//! `xpakfs undo`.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use super::log::{no_history, saves};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain};
use crate::cli::{arguments, source};
use crate::error::{Errno, Result};
use crate::format::{Change, Draft};
use crate::store::history::undo::{by_package, rewind};
use crate::store::history::{self, Author, Command, History, Job, Origin, Record};
use crate::store::{Saver, Store};
use crate::text::Printable;

struct Undone {
    changes: Vec<Change>,
    /// The entries that have changed since.
    passed_over: BTreeSet<Vec<u8>>,
}

pub fn run(arguments: &arguments::Undo) -> Result<ExitCode> {
    let mut options = Options::new(&arguments.options);
    let source = source::resolve(&arguments.source, &mut options)?;
    let records = history::read(&options.history_dir()?, source.path())?;
    let (saves, author) = choose(arguments, &records);
    if saves.is_empty() {
        if records.is_empty() {
            complain(format!(
                "nothing to undo: {}",
                no_history(&options, &source)?
            ));
        } else {
            complain("nothing to undo");
        }
        return Ok(ExitCode::SUCCESS);
    }
    let history = (!arguments.dry_run)
        .then(|| History::new(&options.history_dir()?))
        .transpose()?;
    let store = Store::new(options.for_saving(history)?);
    store.indexes.share_writes();

    let (mut is_complete, mut is_needless) = (true, true);
    for (path, saves) in by_package(saves) {
        let verb = if arguments.dry_run {
            "would restore"
        } else {
            "restored"
        };
        let undone = undo(&store.saver, path, &saves, &author);
        is_needless &= undone
            .as_ref()
            .is_ok_and(|undone| undone.changes.is_empty());
        is_complete &= report(verb, &output::package(&source, path), undone);
    }
    if is_complete && is_needless {
        complain("nothing to undo: every value is already as it was before those saves");
    }
    store.saver.close()?;
    Ok(output::status(is_complete))
}

/// The saves to take back, newest first, and who is recorded as doing so.
fn choose<'a>(arguments: &arguments::Undo, records: &'a [Record]) -> (Vec<&'a Record>, Author) {
    if arguments.last.is_some() || arguments.since.is_some() {
        let saves = saves(records, arguments.since).take(arguments.last.unwrap_or(usize::MAX));
        return (saves.collect(), Author::of_this_run(Job::Run));
    }
    let command = history::commands(records)
        .into_iter()
        .find(Command::is_undoable);
    if let Some(command) = &command {
        let verb = if arguments.dry_run {
            "would undo"
        } else {
            "undoing"
        };
        writeln!(anstream::stdout(), "{verb} {}", output::command(command)).ok();
    }
    let saves = command.map(|command| command.standing).unwrap_or_default();
    (saves, Author::of_this_run(Job::StepBack))
}

/// Takes back saves of one package in a single save. With no history, it is a dry run.
fn undo(saver: &Saver, package: &Path, saves: &[&Record], author: &Author) -> Result<Undone> {
    let mut passed_over = BTreeSet::new();
    let edit = |draft: &mut Draft| {
        passed_over = rewind(draft, saves);
        Ok(())
    };
    let Some(history) = saver.history() else {
        let changes = saver.plan(package, edit)?;
        return Ok(Undone {
            changes,
            passed_over,
        });
    };
    let mut origin = Origin {
        author: author.clone(),
        undoes: saves.iter().map(|save| save.time).collect(),
        has_passed_over: false,
    };
    let saved = saver.save(package, &origin, edit, || ());
    // Other failures can be put right, so the next undo tries again and does not go further back.
    origin.has_passed_over = match &saved {
        Ok(_) => !passed_over.is_empty(),
        Err(error) => error.is_damage() || error.errno() == Errno::NOENT,
    };
    if origin.has_passed_over {
        history.begin(package, &origin).record(&[]);
    }
    let changes = saved?.0.changes;
    Ok(Undone {
        changes,
        passed_over,
    })
}

/// Returns whether everything was restored.
fn report(verb: &str, package: &Printable<'_>, undone: Result<Undone>) -> bool {
    let undone = match undone {
        Ok(undone) => undone,
        Err(error) => {
            complain(Printable(format!("passed over: {error}").as_bytes()));
            return false;
        }
    };
    if !undone.changes.is_empty() {
        let (mut out, summary) = (anstream::stdout(), output::summary(&undone.changes));
        // A reader who has stopped listening must not stop the undo halfway.
        writeln!(out, "{verb} {BOLD}{package}{BOLD:#}: {summary}").ok();
    }
    for name in &undone.passed_over {
        let name = Printable(name);
        complain(format!(
            "{package}: passed over {name}, which has changed since"
        ));
    }
    undone.passed_over.is_empty()
}
