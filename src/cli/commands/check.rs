//! `xpakfs check`.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use indicatif::ProgressBar;

use crate::check::deps::{Survey, Unmet};
use crate::check::{Finding, Report, check, scan_when_settled};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, CYAN, complain};
use crate::cli::{arguments, source};
use crate::error::{Errno, Error, Result};
use crate::store::recover::recover;
use crate::store::save::Settings;
use crate::store::save::gpg::Keyring;
use crate::store::{Reader, Source, Store};
use crate::text::Printable;

/// On a terminal, more like findings than this are folded into the first few and a count.
const LONG_RUN: usize = 10;
const SHOWN_OF_RUN: usize = 3;
/// The same for unmet dependencies, of which one binhost may have hundreds of runs.
const LONG_RUN_OF_NEEDS: usize = SHOWN_OF_RUN + 1;

/// Counts the files that have like findings. A file's findings come together.
#[derive(Default)]
struct Fold {
    files: usize,
    last: PathBuf,
}

impl Fold {
    /// The file's number in the run, or `None` if it has been counted already.
    fn count(&mut self, path: &Path) -> Option<usize> {
        (self.last != path).then(|| {
            path.clone_into(&mut self.last);
            self.files += 1;
            self.files
        })
    }
}

pub fn run(arguments: &arguments::Check) -> Result<ExitCode> {
    let source = source::resolve(&arguments.source, &mut Options::default())?;
    let store = Store::new(Settings::default());
    let survey = || survey(&store.reader, &source, &arguments.with);
    let survey = arguments.deps.then(survey).transpose()?;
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
        &|path, entries, pkgdir| {
            if let Some(survey) = &survey {
                survey.add(path, entries, pkgdir);
            }
        },
    );
    let unmet = survey.map(|survey| survey.finish(&report));
    progress.finish_and_clear();
    let unmet = unmet.transpose()?;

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
    match print(&source, &replaced, &report, unmet.as_ref()).map_err(Error::from) {
        Err(error) if error.errno() != Errno::PIPE => return Err(error),
        _ => {}
    }
    if arguments.with.is_empty() && unmet.as_ref().is_some_and(Unmet::lacks_base_system) {
        complain(
            "much is missing; if clients get the base system elsewhere, give it as \
             --with /var/db/pkg, or --with another binhost's Packages",
        );
    }
    let is_clean = report.findings.is_empty() && unmet.is_none_or(|unmet| unmet.is_empty());
    Ok(output::status(is_clean))
}

/// A path in a mount stands for the packages that the mount shows, as it does for SOURCE.
fn survey<'a>(reader: &'a Reader, source: &'a Source, with: &[PathBuf]) -> Result<Survey<'a>> {
    let resolve = |path: &PathBuf| match source::Mounted::at(path) {
        Some(_) => source::resolve(path, &mut Options::default()).map(|it| it.path().to_owned()),
        None => Ok(path.clone()),
    };
    let with: Result<Vec<_>> = with.iter().map(resolve).collect();
    with.and_then(|with| Survey::new(reader, source, &with))
        .map_err(|error| error.about("bad --with"))
}

fn print(
    source: &Source,
    replaced: &[PathBuf],
    report: &Report,
    unmet: Option<&Unmet>,
) -> io::Result<()> {
    let mut out = output::stdout();
    for path in replaced {
        let path = output::package(source, path);
        writeln!(
            out,
            "{BOLD}{path}{BOLD:#}: replaced its digests in the index"
        )?;
    }
    print_findings(&mut out, source, LONG_RUN, || report.findings.iter())?;
    if let Some(unmet) = unmet {
        print_findings(&mut out, source, LONG_RUN_OF_NEEDS, || unmet.findings())?;
    }
    out.flush()
}

/// On a terminal this goes through the findings twice, first to count those that are alike.
fn print_findings<I: Iterator<Item: Borrow<Finding>>>(
    out: &mut impl Write,
    source: &Source,
    long_run: usize,
    findings: impl Fn() -> I,
) -> io::Result<()> {
    let (mut totals, mut passed) = (HashMap::<_, Fold>::new(), HashMap::<_, Fold>::new());
    if io::stdout().is_terminal() {
        for finding in findings() {
            let finding: &Finding = finding.borrow();
            totals
                .entry(gist(finding))
                .or_default()
                .count(&finding.path);
        }
        totals.retain(|_, run| run.files > long_run);
    }
    for finding in findings() {
        let finding: &Finding = finding.borrow();
        let gist = gist(finding);
        let mut subject = output::package(source, &finding.path).to_string();
        let mut problem = &finding.problem;
        if let Some((key, total)) = totals.get_key_value(&gist) {
            match passed.entry(key).or_default().count(&finding.path) {
                Some(..=SHOWN_OF_RUN) => {}
                Some(number) if number == SHOWN_OF_RUN + 1 => {
                    subject = format!("and {} more", total.files - SHOWN_OF_RUN);
                    problem = &gist.0;
                }
                _ => continue,
            }
        }
        let [problem, remedy] = [problem, &gist.1].map(|text| Printable(text.as_bytes()));
        writeln!(
            out,
            "{BOLD}{subject}{BOLD:#}: {problem}; {CYAN}{remedy}{CYAN:#}"
        )?;
    }
    Ok(())
}

/// The problem and the remedy that like findings share. Unmet dependencies are alike if they ask
/// for the same package, by whatever atom.
fn gist(finding: &Finding) -> (String, String) {
    let need = finding.missing().map(|missing| format!("need {missing}"));
    let problem = need.unwrap_or_else(|| finding.problem.clone());
    (problem, finding.remedy.to_string())
}
