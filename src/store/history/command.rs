//! Saves as people think of them: by the command that made them.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::author::{Author, Job};
use super::past::Save;
use crate::format::Change;

/// A longer pause ends a command, since a shell or an editor stays the same job all day.
pub const PAUSE: Duration = Duration::from_secs(3);

pub struct Command<'a> {
    /// The author of its first save.
    pub author: &'a Author,
    /// The time of its last save.
    pub time: SystemTime,
    /// Newest first.
    pub saves: Vec<&'a Save>,
    /// The saves that no undo has dealt with.
    pub standing: Vec<&'a Save>,
    /// An undo could not take back all of its changes.
    pub was_passed_over: bool,
}

/// Groups saves, which are given newest first, into commands in the same order.
pub fn commands(saves: &[Save]) -> Vec<Command<'_>> {
    let undone = undone(saves);
    let (mut commands, mut open) = (Vec::<Command<'_>>::new(), HashMap::new());
    // For each entry, the commands that have changed it since, newest first.
    let mut changers = HashMap::<_, Vec<usize>>::new();
    for save in saves.iter().filter(|save| !save.outline.is_empty()) {
        let (record, author) = (&save.record, &save.record.origin.author);
        let entries = || {
            save.outline
                .iter()
                .map(|change| (&record.package, &change.name))
        };
        // A command ends where another has changed one of its entries, since no undo could take
        // back the saves on both sides of that change.
        let is_unbroken = |at: &usize| {
            let mut since = entries().filter_map(|entry| changers.get(&entry));
            since.all(|since| since.last() == Some(at) || !since.contains(at))
        };
        let is_continued = |&at: &usize| {
            // Going back in time, the save that was added last is the one that followed `save`.
            let next = commands[at].saves.last();
            author.job.is_run()
                || next.is_some_and(|next| next.record.busy_since <= record.time + PAUSE)
        };
        let at = open
            .get(&author.job)
            .copied()
            .filter(is_continued)
            .filter(is_unbroken);
        let at = at.unwrap_or_else(|| {
            commands.push(Command {
                author,
                time: record.time,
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
        match undone.get(&(&*record.package, record.time)) {
            Some(was_passed_over) => command.was_passed_over |= was_passed_over,
            None => command.standing.push(save),
        }
    }
    commands
}

/// The saves that an undo has dealt with, and whether it passed over any of them. An undo that has
/// been taken back in turn does not count.
fn undone(saves: &[Save]) -> HashMap<(&Path, SystemTime), bool> {
    let mut undone = HashMap::new();
    for Save { record, .. } in saves {
        let (package, origin) = (&*record.package, &record.origin);
        if !undone.contains_key(&(package, record.time)) {
            for &time in &origin.undoes {
                *undone.entry((package, time)).or_default() |= origin.has_passed_over;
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

    /// If history has dropped its first saves, the earliest that is left.
    pub fn after_loss(&self) -> Option<&'a Save> {
        self.saves.iter().copied().find(|save| save.follows_loss)
    }
}

/// Groups saves by package, keeping their order.
pub fn by_package<'a>(saves: &[&'a Save]) -> BTreeMap<&'a Path, Vec<&'a Save>> {
    let mut packages: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &save in saves {
        let package = &*save.record.package;
        packages.entry(package).or_default().push(save);
    }
    packages
}

/// What changes to one package come to, without the steps in between.
pub struct Net<V>(BTreeMap<Vec<u8>, Change<V>>);

impl<V: PartialEq> Net<V> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// Adds changes that came before all those added so far.
    pub fn add_earlier(&mut self, changes: Vec<Change<V>>) {
        for change in changes {
            match self.0.get_mut(&change.name) {
                Some(later) => later.old = change.old,
                None => drop(self.0.insert(change.name.clone(), change)),
            }
        }
    }

    pub fn changes(self) -> impl Iterator<Item = Change<V>> {
        self.0.into_values().filter(|net| net.old != net.new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::history::past::Spot;
    use crate::store::history::record::{Origin, Record};

    /// The times of each command's saves, given each save's job, time, and the time since which it was busy.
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
            let record = Record {
                time: time(at),
                package: "/a.xpak".into(),
                origin,
                busy_since: time(busy_since),
                first: time(at),
                copy: None,
                build: None,
            };
            Save::new(record, vec![change], Spot::default())
        };
        let records: Vec<_> = saves.iter().map(record).collect();
        let seconds = |save: &&Save| save.record.time.duration_since(time(0)).unwrap().as_secs();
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
