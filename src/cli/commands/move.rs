//! `xpakfs move`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use indicatif::ProgressBar;
use parking_lot::Mutex;

use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain, count};
use crate::cli::signals::Stop;
use crate::cli::{arguments, source};
use crate::error::{Error, Result};
use crate::moves::{self, Rules};
use crate::parallel;
use crate::store::disk::dir::remove_empty_parents;
use crate::store::history::{Author, History, Job, Origin};
use crate::store::recover::recover;
use crate::store::save::Run;
use crate::store::source::Binhost;
use crate::store::{Source, Store};
use crate::text::Printable;

/// Carries out steps, and tells the user of each.
struct Runner<'a> {
    source: &'a Source,
    progress: ProgressBar,
    stop: Stop,
    passed_over: BTreeSet<&'a Path>,
}

pub fn run(arguments: &arguments::Move) -> Result<ExitCode> {
    let mut options = Options::new(&arguments.options);
    let source = source::resolve(&arguments.source, &mut options)?;
    let rules = Rules::read(&arguments.repo, &arguments.rule)?;
    for fault in &rules.faults {
        complain(Printable(fault.as_bytes()));
    }
    let history = (!arguments.dry_run).then(|| history(&options)).flatten();
    let store = Store::new(options.for_saving(history)?);
    let origin = Origin {
        author: Author::of_this_run(Job::Run),
        ..Origin::default()
    };
    let (run, [moved, updated]) = match arguments.dry_run {
        true => (Run::Dry, ["would move", "would update"]),
        false => (Run::Real(&origin), ["moved", "updated"]),
    };

    let binhost = Binhost::read(&source);
    let left_out = binhost.left_out();
    let progress = ProgressBar::new(binhost.packages().len() as u64);
    let mut plan = moves::plan(&store, &rules, binhost.packages(), || progress.inc(1));
    progress.inc_length((plan.copies.len() + plan.updates.len()) as u64);
    let mut runner = Runner {
        source: &source,
        progress,
        stop: Stop::at_first_signal()?,
        passed_over: plan.signed.iter().copied().collect(),
    };
    if !arguments.dry_run {
        plan.leftovers
            .retain(|leftover| !leftover.target.starts_with(source.path()));
        recover(
            &store.indexes,
            &[binhost.leftovers(), &plan.leftovers].concat(),
        );
        store.indexes.share_writes();
    }
    for (path, error) in &left_out {
        runner.pass_over(path, error);
    }
    for (package, error) in &plan.failures {
        runner.pass_over(package, error);
    }

    let shown = |path| format!("{BOLD}{}{BOLD:#}", output::package(&source, path));
    let copies = runner.run(
        &plan.copies,
        |copy| copy.original,
        |copy| {
            let from = output::package(&source, copy.original);
            let to = shown(&copy.path);
            let made = copy.make(&store.saver, &rules, run);
            made.map(|()| Some(format!("{moved} {from} to {to}")))
        },
    );
    let updates = runner.run(
        &plan.updates,
        |&package| package,
        |&package| {
            moves::update(&store.saver, &rules, package, run).map(|changes| {
                let summary = output::summary(&changes);
                (!changes.is_empty()).then(|| format!("{updated} {}: {summary}", shown(package)))
            })
        },
    );
    runner.progress.finish_and_clear();
    let closed = store.saver.close();
    if !arguments.dry_run && copies < plan.copies.len() {
        for copy in &plan.copies {
            remove_empty_parents(&copy.path, copy.original);
        }
    }

    let is_interrupted = runner.stop.is_asked();
    if is_interrupted {
        complain("interrupted; run it again to do the rest");
    }
    if !plan.signed.is_empty() {
        complain(format!(
            "passed over {}; run this again with -o sign=KEY before emerge, which deletes signed \
             packages that are out of date",
            count(plan.signed.len(), "signed package")
        ));
    }
    let copies = count(copies, "package");
    let passed_over = runner.passed_over.len();
    let total = format!("{moved} {copies}, {updated} {updates}; {passed_over} passed over");
    writeln!(anstream::stdout(), "{total}").ok();
    closed.map(|()| output::status(passed_over == 0 && rules.faults.is_empty() && !is_interrupted))
}

/// A run that cannot be undone is better than one that leaves the packages to Portage.
fn history(options: &Options) -> Option<History> {
    if options.has_no_history {
        return None;
    }
    let history = options.history_dir().and_then(|dir| History::new(&dir));
    let warn = |error: &Error| {
        log::warn!("this run cannot be undone, because history cannot be written: {error}");
    };
    history.inspect_err(warn).ok()
}

/// The package that a step is about, and the line that says what was done to it, if anything was.
type Outcome<'a> = (&'a Path, Result<Option<String>>);

impl<'a> Runner<'a> {
    /// Takes the steps on all cores and reports them in their order. Returns how many did
    /// something.
    fn run<'s, T: Sync>(
        &mut self,
        steps: &'s [T],
        package_of: impl Fn(&'s T) -> &'a Path + Sync,
        take: impl Fn(&'s T) -> Result<Option<String>> + Sync,
    ) -> usize {
        let stop = self.stop.clone();
        let mut waiting = BTreeMap::new();
        let mut next = 0;
        let mut done = 0;
        let report = Mutex::new(|number, outcome: Option<Outcome<'a>>| {
            self.progress.inc(1);
            waiting.insert(number, outcome);
            while let Some(outcome) = waiting.remove(&next) {
                next += 1;
                done += usize::from(outcome.is_some_and(|outcome| self.report(outcome)));
            }
        });
        let numbered: Vec<_> = steps.iter().enumerate().collect();
        parallel::for_each(&numbered, |&(number, step)| {
            let taken = stop.unless_asked(|| take(step));
            let outcome = taken.map(|line| (package_of(step), line));
            report.lock()(number, outcome);
        });
        done
    }

    /// Returns whether the step did something.
    fn report(&mut self, (package, outcome): Outcome<'a>) -> bool {
        match &outcome {
            // A reader who has stopped listening must not stop the run halfway.
            Ok(Some(line)) => drop(
                self.progress
                    .suspend(|| writeln!(anstream::stdout(), "{line}")),
            ),
            Ok(None) => {}
            Err(error) => self.pass_over(package, error),
        }
        matches!(outcome, Ok(Some(_)))
    }

    fn pass_over(&mut self, path: &'a Path, error: &Error) {
        self.passed_over.insert(path);
        self.progress
            .suspend(|| output::pass_over(self.source, path, error));
    }
}
