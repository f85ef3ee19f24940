//! `xpakfs check`.

use std::io::Write;
use std::process::ExitCode;

use indicatif::ProgressBar;

use crate::check::{check, scan_when_settled};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, CYAN};
use crate::cli::{arguments, source};
use crate::error::{Errno, Error, Result};
use crate::store::Store;
use crate::store::recover::recover;
use crate::store::save::Settings;
use crate::text::Printable;

pub fn run(arguments: &arguments::Check) -> Result<ExitCode> {
    let (source, store) = (
        source::resolve(&arguments.source, &mut Options::default())?,
        Store::new(Settings::default()),
    );
    if arguments.fix {
        recover(&store.indexes, &source.scan().leftovers);
    }
    let scan = scan_when_settled(&source);
    let progress = ProgressBar::new(scan.packages.len() as u64);
    let findings = check(&store.reader, &source, &scan, || progress.inc(1));
    progress.finish_and_clear();

    let mut out = output::stdout();
    let printed = findings.iter().try_for_each(|finding| {
        let path = output::package(&source, &finding.path);
        let (problem, remedy) = (Printable(finding.problem.as_bytes()), finding.remedy);
        writeln!(
            out,
            "{BOLD}{path}{BOLD:#}: {problem}; {CYAN}{remedy}{CYAN:#}"
        )
    });
    match printed.and_then(|()| out.flush()).map_err(Error::from) {
        Err(error) if error.errno() != Errno::PIPE => Err(error),
        _ => Ok(output::status(findings.is_empty())),
    }
}
