//! `xpakfs check`.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use indicatif::ProgressBar;

use crate::check::deps::{Survey, Unmet};
use crate::check::{Finding, Reindexed, Report, StanzaChange, check, namesakes, read_when_settled};
use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, CYAN, LONG_RUN, SHOWN_OF_RUN, complain, complain_of_each};
use crate::cli::{arguments, source};
use crate::error::{Errno, Error, Result};
use crate::store::recover::recover;
use crate::store::save::Settings;
use crate::store::save::gpg::Keyring;
use crate::store::source::Binhost;
use crate::store::{Reader, Source, Store};
use crate::text::Printable;

/// Unmet dependencies are folded sooner, because one binhost may have hundreds of runs of them.
const LONG_RUN_OF_NEEDS: usize = SHOWN_OF_RUN + 1;

/// What like findings share.
#[derive(PartialEq, Eq, Hash)]
struct Gist {
    problem: String,
    remedy: String,
}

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
    let mut binhost = read_when_settled(&source);
    let total = binhost.packages().len() + binhost.unreachable().count();
    let progress = ProgressBar::new(total as u64);
    let keyring = arguments.signatures.then(Keyring::of_user);
    let mut report = check(
        &store.reader,
        &mut binhost,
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

    warn(&binhost, arguments);
    let reindexed = match (arguments.reindex, arguments.dry_run) {
        (false, _) => Reindexed::default(),
        (true, true) => report.plan_reindex(),
        (true, false) => report.reindex(&store.indexes, &source),
    };
    name_changes(&source, &reindexed, arguments);
    match print(&source, &reindexed, &report, unmet.as_ref(), arguments).map_err(Error::from) {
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

/// Says what is no finding, but must not pass in silence for a clean binhost.
fn warn(binhost: &Binhost<'_>, arguments: &arguments::Check) {
    let shown = |path: &Path| output::package(binhost.source(), path).to_string();
    let has_index = binhost.pkgdirs().next().is_some();
    if !binhost.has_packages() {
        complain("SOURCE has no packages");
    } else if !has_index && !arguments.reindex && io::stderr().is_terminal() {
        complain("SOURCE has no index, which emerge needs; --reindex makes one");
    }
    let strays = binhost.stray_indexes().iter().map(|index| shown(index));
    complain_of_each(
        strays.map(|index| format!("{index} has no packages of its own, and is left alone")),
        |more| format!("and {more} more such indexes"),
    );
    let pairs = namesakes::find(binhost).into_iter().map(|[one, other]| {
        format!(
            "{} has the file name, size and mtime of {}, so before Portage 3.0.83 emaint and \
             eclean-pkg drop one from the index; touch it and run xpakfs check --reindex",
            shown(&other),
            shown(&one)
        )
    });
    complain_of_each(pairs, |more| format!("and {more} more such pairs"));
}

/// Names each stanza that has been added or dropped, or that would be.
fn name_changes(source: &Source, reindexed: &Reindexed, arguments: &arguments::Check) {
    let [added, dropped] = match arguments.dry_run {
        true => ["would add", "would drop"],
        false => ["added", "dropped"],
    };
    for (change, verb, stanza) in [
        (StanzaChange::Added, added, "the stanza"),
        (StanzaChange::Dropped, dropped, "the stanza"),
        (StanzaChange::RepeatDropped, dropped, "a repeated stanza"),
    ] {
        let line = |package| format!("{verb} {stanza} of {}", output::package(source, package));
        let lines = reindexed.packages(change).map(line);
        complain_of_each(lines, |more| format!("{verb} {more} more stanzas"));
    }
    if arguments.dry_run {
        for index in &reindexed.indexes {
            complain(format!("would write {}", output::package(source, index)));
        }
    }
}

/// A path in a mount stands for the packages that the mount shows, as it does for SOURCE.
fn survey<'a>(reader: &'a Reader, source: &'a Source, with: &[PathBuf]) -> Result<Survey<'a>> {
    let resolve = |path: &PathBuf| match source::Mounted::at(path) {
        Some(_) => {
            source::resolve(path, &mut Options::default()).map(|shown| shown.path().to_owned())
        }
        None => Ok(path.clone()),
    };
    let with: Result<Vec<_>> = with.iter().map(resolve).collect();
    with.and_then(|with| Survey::new(reader, source, &with))
        .map_err(|error| error.about("bad --with"))
}

fn print(
    source: &Source,
    reindexed: &Reindexed,
    report: &Report,
    unmet: Option<&Unmet>,
    arguments: &arguments::Check,
) -> io::Result<()> {
    let mut out = output::stdout();
    let replaced = match arguments.dry_run {
        true => "would replace",
        false => "replaced",
    };
    for path in reindexed.packages(StanzaChange::DigestsReplaced) {
        let path = output::package(source, path);
        writeln!(
            out,
            "{BOLD}{path}{BOLD:#}: {replaced} its digests in the index"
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
                    problem = &gist.problem;
                }
                _ => continue,
            }
        }
        let [problem, remedy] = [problem, &gist.remedy].map(|text| Printable(text.as_bytes()));
        writeln!(
            out,
            "{BOLD}{subject}{BOLD:#}: {problem}; {CYAN}{remedy}{CYAN:#}"
        )?;
    }
    Ok(())
}

/// Unmet dependencies are alike if they ask for the same package, by whatever atom.
fn gist(finding: &Finding) -> Gist {
    let need = finding.missing().map(|missing| format!("need {missing}"));
    Gist {
        problem: need.unwrap_or_else(|| finding.problem.clone()),
        remedy: finding.remedy.to_string(),
    }
}
