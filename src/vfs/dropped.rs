//! Edits that were dropped where no program was likely to notice, kept for `sync` to report.
//!
//! Each user's first `sync` reports a dropped edit. So does a later one that is more closely
//! related to the writer, so another script cannot use up the failure of the script that wrote.

use std::collections::BTreeMap;
use std::iter;

use parking_lot::Mutex;

use super::inode::Ino;
use crate::error::{Errno, Error, Result};
use crate::store::disk::access::Caller;
use crate::store::disk::process::{self, Process};

/// How far up a process's ancestors are followed.
const MAX_ANCESTORS: usize = 64;

/// By folder. Of the edits that the same live processes have to hear of, only the last is kept.
#[derive(Default)]
pub struct DroppedEdits(Mutex<BTreeMap<Ino, Vec<DroppedEdit>>>);

struct DroppedEdit {
    error: Error,
    writer: Ancestry,
    /// For each user, the closest kin of the writer that has been told.
    told: BTreeMap<u32, Kinship>,
}

/// Empty for a process that the daemon cannot see.
#[derive(Default)]
struct Ancestry {
    /// The process, its parent, and so on.
    processes: Vec<u32>,
    session: u32,
    group: u32,
}

/// Greater is closer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Kinship {
    common_ancestors: usize,
    is_same_session: bool,
    is_same_group: bool,
}

impl DroppedEdits {
    pub fn note(&self, folder: Ino, file: &str, errno: Errno, writer: Option<Process>) {
        let mut new = DroppedEdit {
            error: Error::new(errno, "sync fails, because an edit was dropped").about(file),
            writer: Ancestry::of(writer),
            told: BTreeMap::new(),
        };
        new.writer.forget_ended();
        let mut all = self.0.lock();
        let mut kept = vec![new];
        for mut earlier in all.remove(&folder).unwrap_or_default() {
            earlier.writer.forget_ended();
            let has_same_hearers =
                |later: &DroppedEdit| later.writer.processes == earlier.writer.processes;
            if !kept.iter().any(has_same_hearers) {
                kept.push(earlier);
            }
        }
        all.insert(folder, kept);
    }

    /// Fails if a `wanted` folder has dropped an edit that the caller is to be told of.
    pub fn report(&self, caller: &Caller, wanted: impl Fn(Ino) -> bool) -> Result<()> {
        if self.0.lock().is_empty() {
            return Ok(());
        }
        let asker = Ancestry::of(caller.pid.map(Process::of));
        let mut all = self.0.lock();
        let mut outcome = Ok(());
        let folders = all.iter_mut().filter(|&(&folder, _)| wanted(folder));
        for dropped in folders.flat_map(|(_, edits)| edits) {
            let kinship = dropped.writer.kinship(&asker);
            if dropped.told.get(&caller.uid) < Some(&kinship) {
                dropped.told.insert(caller.uid, kinship);
                outcome = outcome.and(Err(dropped.error.clone()));
            }
        }
        outcome
    }
}

impl Ancestry {
    fn of(process: Option<Process>) -> Self {
        let Some(process) = process else {
            return Self::default();
        };
        let ancestors = iter::successors(Some(process), Process::parent).take(MAX_ANCESTORS);
        Self {
            processes: ancestors.map(|ancestor| ancestor.id).collect(),
            session: process.session,
            group: process.group,
        }
    }

    fn forget_ended(&mut self) {
        self.processes.retain(|&pid| !process::has_ended(pid));
    }

    fn kinship(&self, other: &Self) -> Kinship {
        let is_common = |pid: &&u32| other.processes.contains(pid);
        Kinship {
            common_ancestors: self.processes.iter().filter(is_common).count(),
            is_same_session: self.session == other.session,
            is_same_group: self.group == other.group,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_edits_of_writers_that_have_ended_do_not_pile_up() {
        let dropped = DroppedEdits::default();
        for _ in 0..20 {
            let mut writer = std::process::Command::new("true").spawn().unwrap();
            dropped.note(
                Ino::ROOT,
                "USE",
                Errno::INVAL,
                Some(Process::of(writer.id())),
            );
            writer.wait().unwrap();
        }
        assert_eq!(dropped.0.lock()[&Ino::ROOT].len(), 2);
    }
}
