//! `xpakfs undo`.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use super::options::Options;
use super::output::{self, BOLD, complain};
use super::{arguments, history, status};
use crate::error::Result;
use crate::store::history::History;
use crate::store::undo::{Undone, by_package};
use crate::store::{Source, Store};
use crate::text::Printable;

pub fn run(arguments: &arguments::Undo) -> Result<ExitCode> {
    let (source, options) = (
        Source::new(&arguments.source)?,
        Options::new(&arguments.options),
    );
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

    let mut is_complete = true;
    for (path, saves) in by_package(&saves) {
        let (verb, undone) = if arguments.dry_run {
            ("would restore", store.plan_undo(path, &saves))
        } else {
            ("restored", store.undo(path, &saves))
        };
        let package = output::package(&source, path);
        match undone {
            Ok(Undone {
                changes,
                passed_over,
            }) => {
                if !changes.is_empty() {
                    // A reader who has stopped listening must not stop the undo halfway.
                    writeln!(
                        anstream::stdout(),
                        "{verb} {BOLD}{package}{BOLD:#}: {}",
                        output::summary(&changes)
                    )
                    .ok();
                }
                for name in &passed_over {
                    complain(format_args!(
                        "{package}: passed over {}, which has changed since",
                        Printable(name)
                    ));
                }
                is_complete &= passed_over.is_empty();
            }
            Err(error) => {
                complain(format_args!(
                    "passed over: {}",
                    Printable(error.to_string().as_bytes())
                ));
                is_complete = false;
            }
        }
    }
    store.close()?;
    Ok(status(is_complete))
}
