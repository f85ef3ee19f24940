//! Applying package moves to SOURCE: first a plan, from reading every package, then its steps.
//!
//! A plan depends only on what is on disk, so the next run finishes a run that was cut short.

mod copies;
mod rules;

use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use self::copies::{Planner, Wanted};
pub use self::rules::Rules;
use crate::error::{Errno, Error, Result};
use crate::format::metadata::Form;
use crate::format::{Change, Draft, PackageKind};
use crate::parallel;
use crate::store::disk::leftover::Leftover;
use crate::store::save::Run;
use crate::store::{Saver, Stamp, Store, retry_if_stale};

/// Each list is sorted by package.
#[derive(Default)]
pub struct Plan<'a> {
    /// These come first. A copy is made from the original as it was, and a client should find it
    /// before any package depends on it.
    pub copies: Vec<Move<'a>>,
    /// The packages whose entries change in place.
    pub updates: Vec<&'a Path>,
    /// The packages that would move or change, but are signed when there is no key.
    pub signed: Vec<&'a Path>,
    pub failures: Vec<(&'a Path, Error)>,
    /// What killed processes have left where the copies go.
    pub leftovers: Vec<Leftover>,
}

/// A copy that is to be made.
pub struct Move<'a> {
    pub original: &'a Path,
    pub path: PathBuf,
    form: Form,
}

/// What the lines ask of one package.
#[derive(Default)]
struct Needs<'a> {
    is_outdated: bool,
    is_protected: bool,
    copies: Vec<Result<Wanted<'a>>>,
}

/// Reads each package, and calls `progress` after each.
pub fn plan<'a>(
    store: &Store,
    rules: &Rules,
    packages: &'a [(PathBuf, Stamp)],
    progress: impl Fn() + Sync,
) -> Plan<'a> {
    let found = Mutex::new((Plan::default(), Vec::new(), Vec::new()));
    let paths: Vec<&Path> = packages.iter().map(|(path, _)| &**path).collect();
    parallel::for_each(&paths, |&path| {
        let needs = retry_if_stale(|| needs(store, rules, path));
        progress();
        let (plan, wanted, protected) = &mut *found.lock();
        let needs = match needs {
            Ok(needs) => needs,
            Err(error) if error.errno() == Errno::NOENT => return,
            Err(error) => return plan.failures.push((path, error)),
        };
        if needs.is_outdated && needs.is_protected {
            plan.signed.push(path);
        } else if needs.is_outdated {
            plan.updates.push(path);
        }
        for copy in needs.copies {
            match copy {
                Ok(copy) => wanted.push(copy),
                Err(error) => return plan.failures.push((path, error)),
            }
            protected.extend(needs.is_protected.then_some(path));
        }
    });

    let (mut plan, wanted, mut protected) = found.into_inner();
    protected.sort_unstable();
    let mut planner = Planner::new(&store.reader);
    for (Wanted { original, form, .. }, path) in planner.plan(wanted) {
        match path {
            Ok(_) if protected.binary_search(&original).is_ok() => plan.signed.push(original),
            Ok(path) => plan.copies.push(Move {
                original,
                path,
                form,
            }),
            Err(error) => plan.failures.push((original, error)),
        }
    }
    plan.leftovers = planner.leftovers().collect();
    plan.copies.sort_by_key(|copy| copy.original);
    plan.updates.sort_unstable();
    plan.signed.sort_unstable();
    plan.signed.dedup();
    plan.failures.sort_by_key(|&(path, _)| path);
    plan
}

fn needs<'a>(store: &Store, rules: &Rules, path: &'a Path) -> Result<Needs<'a>> {
    if path.extension().is_some_and(|extension| extension == "rpm") {
        return Ok(Needs::default());
    }
    let opened = store.reader.open(path)?;
    let kind = opened.package.kind();
    let mut draft = opened.draft()?;
    if kind == PackageKind::Rpm {
        return Ok(Needs::default());
    }
    let forms = rules.of(&draft).apply(&mut draft).into_iter();
    Ok(Needs {
        is_outdated: !draft.changes().is_empty(),
        is_protected: store.saver.protection(&opened.package).is_some(),
        copies: forms
            .map(|form| Wanted::new(path, kind, &draft, form))
            .collect(),
    })
}

impl Move<'_> {
    pub fn make(&self, saver: &Saver, rules: &Rules, run: Run<'_>) -> Result<()> {
        saver.copy(self.original, &self.path, run, |draft| {
            if !rules.of(draft).apply_to_copy(draft, &self.form) {
                let cause = "its original has changed meanwhile; run the command again";
                return Err(Error::new(Errno::AGAIN, cause));
            }
            if let Some(id) = copies::build_id(&self.path).map(|id| id.to_string())
                && draft.text("BUILD_ID") != id
            {
                // Unlike its other entries, Portage writes this one with no newline.
                draft.write(b"BUILD_ID", id.as_bytes())?;
            }
            Ok(())
        })
    }
}

/// Applies all the lines to a package under its own name, in one save.
pub fn update(saver: &Saver, rules: &Rules, package: &Path, run: Run<'_>) -> Result<Vec<Change>> {
    saver.edit(package, run, |draft: &mut Draft| {
        rules.of(draft).apply(draft);
        Ok(())
    })
}
