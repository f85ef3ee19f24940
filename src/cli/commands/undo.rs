//! `xpakfs undo`.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use super::log::saves;
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain};
use crate::cli::{arguments, source};
use crate::error::Result;
use crate::format::{Change, Draft};
use crate::store::history::undo::{by_package, rewind};
use crate::store::history::{History, Record};
use crate::store::{Saver, Store};
use crate::text::Printable;

struct Undone {
    changes: Vec<Change>,
    /// The entries that have changed since.
    passed_over: BTreeSet<Vec<u8>>,
}

pub fn run(arguments: &arguments::Undo) -> Result<ExitCode> {
    let source = source::resolve(&arguments.source)?;
    let options = Options::new(&arguments.options);
    let mut saves = saves(&options, &source, arguments.since)?;
    saves.truncate(arguments.last.unwrap_or(usize::MAX));
    if saves.is_empty() {
        complain("nothing to undo");
        return Ok(ExitCode::SUCCESS);
    }
    let history = (!arguments.dry_run)
        .then(|| History::new(&options.history_dir()?))
        .transpose()?;
    let store = Store::new(options.for_saving(history)?);
    store.indexes.share_writes();

    let (mut is_complete, mut is_needless) = (true, true);
    for (path, saves) in by_package(&saves) {
        let verb = if arguments.dry_run {
            "would restore"
        } else {
            "restored"
        };
        let undone = undo(&store.saver, path, &saves, arguments.dry_run);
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

/// Takes back saves of one package, given newest first, in a single save.
fn undo(saver: &Saver, package: &Path, saves: &[&Record], is_dry_run: bool) -> Result<Undone> {
    let mut passed_over = BTreeSet::new();
    let edit = |draft: &mut Draft| {
        passed_over = rewind(draft, saves);
        Ok(())
    };
    let changes = if is_dry_run {
        saver.plan(package, edit)?
    } else {
        saver.save(package, edit, || ())?.0.changes
    };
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
