//! `xpakfs check`.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::ProgressBar;

use crate::check::{Finding, check, scan_when_settled};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, CYAN, complain};
use crate::cli::{arguments, source};
use crate::error::{Errno, Error, Result};
use crate::store::recover::recover;
use crate::store::save::Settings;
use crate::store::save::gpg::Keyring;
use crate::store::{Source, Store};
use crate::text::Printable;

/// On a terminal, more like findings than this are folded into the first few and a count.
const LONG_RUN: usize = 10;
const SHOWN_OF_RUN: usize = 3;

pub fn run(arguments: &arguments::Check) -> Result<ExitCode> {
    let source = source::resolve(&arguments.source, &mut Options::default())?;
    let store = Store::new(Settings::default());
    if arguments.fix {
        recover(&store.indexes, &source.scan().leftovers);
    }
    let scan = scan_when_settled(&source);
    let progress = ProgressBar::new(scan.packages.len() as u64);
    let keyring = arguments.signatures.then(Keyring::of_user);
    let mut report = check(
        &store.reader,
        &source,
        &scan,
        arguments.reindex,
        keyring.as_ref(),
        || progress.inc(1),
        &|_, _, _| {},
    );
    progress.finish_and_clear();

    if io::stderr().is_terminal() {
        // Neither is a finding, but silence would pass for a clean binhost.
        if scan.packages.is_empty() {
            complain("SOURCE has no packages");
        } else if !report.has_index && !arguments.reindex {
            complain("SOURCE has no index, which emerge needs; --reindex makes one");
        }
    }

    let replaced = if arguments.reindex {
        report.reindex(&store.indexes, &source)
    } else {
        Vec::new()
    };
    match print(&source, &replaced, &report.findings).map_err(Error::from) {
        Err(error) if error.errno() != Errno::PIPE => Err(error),
        _ => Ok(output::status(report.findings.is_empty())),
    }
}

fn print(source: &Source, replaced: &[PathBuf], findings: &BTreeSet<Finding>) -> io::Result<()> {
    let mut out = output::stdout();
    for path in replaced {
        let path = output::package(source, path);
        writeln!(
            out,
            "{BOLD}{path}{BOLD:#}: replaced its digests in the index"
        )?;
    }

    let (mut totals, mut counts) = (HashMap::new(), HashMap::new());
    for finding in findings {
        *totals.entry(finding.message()).or_insert(0) += 1;
    }
    let folds = io::stdout().is_terminal();
    for finding in findings {
        let message @ (problem, remedy) = finding.message();
        let (total, seen) = (totals[&message], counts.entry(message).or_insert(0));
        *seen += 1;
        let subject = if !folds || total <= LONG_RUN || *seen <= SHOWN_OF_RUN {
            output::package(source, &finding.path).to_string()
        } else if *seen == SHOWN_OF_RUN + 1 {
            format!("and {} more", total - SHOWN_OF_RUN)
        } else {
            continue;
        };
        let remedy = remedy.to_string();
        let [problem, remedy] = [problem, &*remedy].map(|text| Printable(text.as_bytes()));
        writeln!(
            out,
            "{BOLD}{subject}{BOLD:#}: {problem}; {CYAN}{remedy}{CYAN:#}"
        )?;
    }
    out.flush()
}
