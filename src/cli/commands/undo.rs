//! `xpakfs undo`.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use super::options::Options;
use super::output::{self, BOLD, complain};
use super::{arguments, history, mounts, status};
use crate::error::Result;
use crate::store::Store;
use crate::store::history::History;
use crate::store::undo::{Undone, by_package};
use crate::text::Printable;

pub fn run(arguments: &arguments::Undo) -> Result<ExitCode> {
    let source = mounts::source(&arguments.source)?;
    let options = Options::new(&arguments.options);
    let mut saves = history::saves(&options, &source, arguments.since)?;
    saves.truncate(arguments.last.unwrap_or(usize::MAX));
    if saves.is_empty() {
        complain("nothing to undo");
        return Ok(ExitCode::SUCCESS);
    }
    let history = (!arguments.dry_run)
        .then(|| History::new(&options.history_dir()?))
        .transpose()?;
    let store = Arc::new(Store::new(options.gpg()?, history));
    store.share_index_writes();

    let (mut is_complete, mut is_needless) = (true, true);
    for (path, saves) in by_package(&saves) {
        let (verb, undone) = if arguments.dry_run {
            ("would restore", store.plan_undo(path, &saves))
        } else {
            ("restored", store.undo(path, &saves))
        };
        is_needless &= undone
            .as_ref()
            .is_ok_and(|undone| undone.changes.is_empty());
        is_complete &= report(verb, &output::package(&source, path), undone);
    }
    if is_complete && is_needless {
        complain("nothing to undo: every value is already as it was before those saves");
    }
    store.close()?;
    Ok(status(is_complete))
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
