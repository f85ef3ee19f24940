//! Saves as people think of them: by the command that made them.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::author::{Author, Job};
use super::record::Record;
use super::undo::by_package;
use crate::format::Change;

/// A longer pause ends a command, since a shell or an editor stays the same job all day.
pub const PAUSE: Duration = Duration::from_secs(3);

pub struct Command<'a> {
    /// Of its first save.
    pub author: &'a Author,
    /// Of its last save.
    pub time: SystemTime,
    /// Newest first.
    pub saves: Vec<&'a Record>,
    /// Those that no undo has dealt with.
    pub standing: Vec<&'a Record>,
    /// An undo has had to leave some of it as it was.
    pub was_passed_over: bool,
}

/// Groups records, which are given newest first, into commands in the same order.
pub fn commands(records: &[Record]) -> Vec<Command<'_>> {
    let undone = undone(records);
    let (mut commands, mut open) = (Vec::<Command<'_>>::new(), HashMap::new());
    // For each entry, the commands that have changed it since, newest first.
    let mut changers = HashMap::<_, Vec<usize>>::new();
    for save in records.iter().filter(|record| !record.changes.is_empty()) {
        let author = &save.origin.author;
        let entries = || {
            save.changes
                .iter()
                .map(|change| (&save.package, &change.name))
        };
        // No undo could take back saves on both sides of another command's save of their entry.
        let is_unbroken = |at: &usize| {
            let mut since = entries().filter_map(|entry| changers.get(&entry));
            since.all(|since| since.last() == Some(at) || !since.contains(at))
        };
        // The command's earliest save so far, which is the one that came next after this.
        let is_continued = |&at: &usize| {
            let next = commands[at].saves.last();
            matches!(author.job, Job::Run(_) | Job::StepBack(_))
                || next.is_some_and(|next| next.busy_since <= save.time + PAUSE)
        };
        let at = open
            .get(&author.job)
            .copied()
            .filter(is_continued)
            .filter(is_unbroken);
        let at = at.unwrap_or_else(|| {
            commands.push(Command {
                author,
                time: save.time,
                saves: Vec::new(),
                standing: Vec::new(),
                was_passed_over: false,
            });
            commands.len() - 1
        });
        open.insert(author.job, at);
        entries().for_each(|entry| changers.entry(entry).or_default().push(at));
        let command = &mut commands[at];
        command.author = author;
        command.saves.push(save);
        match undone.get(&(&*save.package, save.time)) {
            Some(was_passed_over) => command.was_passed_over |= was_passed_over,
            None => command.standing.push(save),
        }
    }
    commands
}

/// The saves that an undo has dealt with, and whether it passed over any of them. An undo that has
/// been taken back in turn does not count.
fn undone(records: &[Record]) -> HashMap<(&Path, SystemTime), bool> {
    let mut undone = HashMap::new();
    for Record {
        package,
        time,
        origin,
        ..
    } in records
    {
        if !undone.contains_key(&(&**package, *time)) {
            for &save in &origin.undoes {
                *undone.entry((&**package, save)).or_default() |= origin.has_passed_over;
            }
        }
    }
    undone
}

impl<'a> Command<'a> {
    /// Whether `undo` with no count may take it back.
    pub fn is_undoable(&self) -> bool {
        !self.standing.is_empty() && !matches!(self.author.job, Job::StepBack(_))
    }

    /// What it made of each package that it saved, without the steps in between.
    pub fn net_changes(&self) -> BTreeMap<&'a Path, Vec<Change>> {
        let net = |saves: Vec<&Record>| {
            let mut by_name = BTreeMap::<&[u8], Change>::new();
            for change in saves.iter().flat_map(|save| &save.changes) {
                let later = by_name
                    .entry(&change.name)
                    .or_insert_with(|| change.clone());
                later.old.clone_from(&change.old);
            }
            by_name
                .into_values()
                .filter(|net| net.old != net.new)
                .collect()
        };
        let packages = by_package(self.saves.iter().copied()).into_iter();
        packages.map(|(path, saves)| (path, net(saves))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::history::Origin;

    /// The times of each command's saves, given each save's job, time, and start of its busy spell.
    fn grouped(saves: &[(Job, u64, u64)]) -> Vec<Vec<u64>> {
        let time = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let record = |&(job, at, busy_since): &(Job, u64, u64)| {
            let mut origin = Origin::default();
            origin.author.job = job;
            let change = Change {
                name: at.to_string().into(),
                old: None,
                new: Some(Vec::new()),
                position: 0,
            };
            Record {
                time: time(at),
                package: "/a.xpak".into(),
                origin,
                busy_since: time(busy_since),
                changes: vec![change],
            }
        };
        let records: Vec<_> = saves.iter().map(record).collect();
        let seconds = |save: &&Record| save.time.duration_since(time(0)).unwrap().as_secs();
        let times = |command: &Command<'_>| command.saves.iter().map(seconds).collect();
        commands(&records).iter().map(times).collect()
    }

    #[test]
    fn a_pause_ends_a_command_unless_it_is_ours_or_was_busy() {
        for job in [Job::Unknown, Job::Group(1)] {
            let saves = [(job, 20, 20), (job, 10, 10), (job, 8, 8)];
            assert_eq!(grouped(&saves), [vec![20], vec![10, 8]]);
            assert_eq!(grouped(&[(job, 60, 9), (job, 10, 9)]), [[60, 10]]);
        }
        let job = Job::Run(1);
        assert_eq!(grouped(&[(job, 60, 60), (job, 10, 10)]), [[60, 10]]);
    }

    #[test]
    fn jobs_that_run_at_once_stay_apart() {
        let (one, two) = (Job::Group(1), Job::Group(2));
        let saves = [(one, 4, 1), (two, 3, 2), (two, 2, 2), (one, 1, 1)];
        assert_eq!(grouped(&saves), [[4, 1], [3, 2]]);
    }
}
