//! `xpakfs undo`.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use super::log::{lost_start, no_history, recent};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain};
use crate::cli::signals::Stop;
use crate::cli::{arguments, source};
use crate::error::{At, Errno, Error, Result};
use crate::store::disk::dir::remove_empty_parents;
use crate::store::history::{self, Author, Command, History, Job, Save};
use crate::store::recover::recover;
use crate::store::undo::{Obstacle, Undone, steps};
use crate::store::{Source, Store};
use crate::text::Printable;

pub fn run(arguments: &arguments::Undo) -> Result<ExitCode> {
    let mut options = Options::new(&arguments.options);
    let source = source::resolve(&arguments.source, &mut options)?;
    let all = history::read(&options.history_dir()?, source.path())?;
    let (saves, author, after_loss) = choose(arguments, &all);
    let Some(earliest) = saves.last() else {
        if all.is_empty() {
            let cause = no_history(&options, &source)?;
            if source.scan().packages.is_empty() {
                let cause = format!(
                    "there are no packages here, and {cause}; is the path right, and still mounted?"
                );
                return Err(Error::new(Errno::NOENT, cause)).at(&arguments.source);
            }
            complain(format!("nothing to undo: {cause}"));
        } else {
            complain("nothing to undo");
        }
        return Ok(ExitCode::SUCCESS);
    };
    let history = (!arguments.dry_run)
        .then(|| History::new(&options.history_dir()?))
        .transpose()?
        .map(|history| history.keeping_since(earliest.record.time));
    let store = Store::new(options.for_saving(history)?);
    let stop = Stop::at_first_signal()?;
    let has_copies = saves.iter().any(|save| save.record.copy.is_some());
    if has_copies && !arguments.dry_run {
        // A move that was killed may have left files and stanzas that history knows nothing of.
        recover(&store.indexes, &source.scan().leftovers);
    }
    store.indexes.share_writes();

    let mut is_complete = true;
    let mut is_needless = true;
    for step in steps(&saves) {
        let Some(undone) = stop.unless_asked(|| step.take(&store, &author)) else {
            // A count would now include the saves of this undo.
            complain(match author.job {
                Job::StepBack(_) => "interrupted; run it again to undo the rest",
                _ => "interrupted; xpakfs log shows what it has undone",
            });
            is_complete = false;
            break;
        };
        is_needless &= matches!(&undone, Ok(Undone::Entries { changes, .. }) if changes.is_empty());
        is_complete &= report(&source, step.package, undone, arguments.dry_run);
    }
    if is_complete && is_needless {
        complain("nothing to undo: every value is already as it was before those saves");
    }
    if let Some(save) = after_loss {
        complain(format!("{}; those cannot be taken back", lost_start(save)));
    }
    store.saver.close()?;
    if !arguments.dry_run {
        for Save { record, .. } in &saves {
            if let Some(copy) = &record.copy {
                remove_empty_parents(&record.package, &copy.original);
            }
        }
    }
    Ok(output::status(is_complete && after_loss.is_none()))
}

/// The saves to take back, newest first, and who is recorded as doing so. If history has dropped
/// saves that were asked for too, the save that followed them comes last.
fn choose<'a>(
    arguments: &arguments::Undo,
    all: &'a [Save],
) -> (Vec<&'a Save>, Author, Option<&'a Save>) {
    if arguments.last.is_some() || arguments.since.is_some() {
        let count = arguments.last.unwrap_or(usize::MAX);
        let saves: Vec<_> = recent(all, arguments.since).take(count).collect();
        let mut before_last = saves.iter().copied().take(count.saturating_sub(1));
        let after_loss = before_last.find(|save| save.follows_loss);
        return (saves, Author::of_this_run(Job::Run), after_loss);
    }
    let author = Author::of_this_run(Job::StepBack);
    let mut commands = history::commands(all).into_iter();
    let Some(command) = commands.find(Command::is_undoable) else {
        return (Vec::new(), author, None);
    };
    let verb = if arguments.dry_run {
        "would undo"
    } else {
        "undoing"
    };
    writeln!(anstream::stdout(), "{verb} {}", output::command(&command)).ok();
    let after_loss = command.after_loss();
    (command.standing, author, after_loss)
}

/// Returns whether everything was taken back.
fn report(source: &Source, path: &Path, undone: Result<Undone<'_>>, is_dry_run: bool) -> bool {
    let package = output::package(source, path);
    let [restored, removed] = match is_dry_run {
        true => ["would restore", "would remove"],
        false => ["restored", "removed"],
    };
    let say = |verb: &str, what: String| {
        // A reader who has stopped listening must not stop the undo halfway.
        writeln!(anstream::stdout(), "{verb} {BOLD}{package}{BOLD:#}: {what}").ok();
    };
    let copy_of = |original| format!("a copy of {}", output::package(source, original));
    match undone {
        Ok(Undone::Removed(original)) => say(removed, copy_of(original)),
        Ok(Undone::Copied(original)) => say(restored, copy_of(original)),
        Ok(Undone::Entries {
            changes,
            passed_over,
        }) => {
            if !changes.is_empty() {
                say(restored, output::summary(&changes));
            }
            for (name, obstacle) in &passed_over {
                let cause = match obstacle {
                    Obstacle::ChangedSince => "which has changed since",
                    Obstacle::OtherBuild => "which was edited in another build of the package",
                };
                complain(format!(
                    "{package}: passed over {}, {cause}",
                    Printable(name)
                ));
            }
            return passed_over.is_empty();
        }
        Err(error) => {
            complain(Printable(format!("passed over: {error}").as_bytes()));
            return false;
        }
    }
    true
}
