//! The commands that are saving now, as far as this process can see them.
//!
//! A pause ends a command, unless the process that saved last simply goes on, as a `sed` does that
//! was stopped with Ctrl-Z. A shell or an editor that has waited for its user does not count as
//! going on, and neither does a script that has run other programs meanwhile.

use std::collections::HashMap;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::process::{Pid, test_kill_process_group};

use super::author::{Author, Job};
use super::command::PAUSE;
use crate::error::Errno;
use crate::store::disk::process::{self, Activity};

#[derive(Default)]
pub struct RunningCommands(Mutex<HashMap<Job, Running>>);

struct Running {
    start: SystemTime,
    /// When its latest save ended.
    end: SystemTime,
    saves_under_way: usize,
    first_record: Option<SystemTime>,
    /// The process that may go on after a pause.
    resumable: Option<Activity>,
}

impl RunningCommands {
    /// Notes that a save by `author` begins, and returns the start of its command.
    pub fn enter(&self, author: &Author) -> SystemTime {
        let (now, mut commands) = (SystemTime::now(), self.0.lock());
        let resumable = author.activity.filter(|activity| !activity.is_interactive);
        let goes_on = commands.get(&author.job).is_some_and(|command| {
            !command.is_paused(author.job)
                || (resumable.is_some() && command.resumable == resumable)
        });
        if !goes_on {
            commands.remove(&author.job);
            commands.retain(|&job, command| !command.is_paused(job) || command.may_resume());
        }
        let command = commands.entry(author.job).or_insert(Running {
            start: now,
            end: now,
            saves_under_way: 0,
            first_record: None,
            resumable,
        });
        command.saves_under_way += 1;
        command.resumable = resumable;
        command.start
    }

    pub fn leave(&self, job: Job) {
        if let Some(command) = self.0.lock().get_mut(&job) {
            command.saves_under_way -= 1;
            command.end = SystemTime::now();
        }
    }

    /// Notes that `job` writes a record at `time`, and returns the time of its command's first
    /// record.
    pub fn note_record(&self, job: Job, time: SystemTime) -> SystemTime {
        let mut commands = self.0.lock();
        let command = commands.get_mut(&job);
        command.map_or(time, |command| *command.first_record.get_or_insert(time))
    }

    /// The earliest record of a command that is about to save again, and so may yet be the latest.
    /// A paused one is left out, or it could keep history from being trimmed for months.
    pub fn oldest_running(&self) -> Option<SystemTime> {
        let commands = self.0.lock();
        let running = commands.iter().filter(|&(&job, command)| {
            command.saves_under_way > 0 || !(command.is_paused(job) || has_exited(job))
        });
        running
            .filter_map(|(_, command)| command.first_record)
            .min()
    }
}

impl Running {
    fn is_paused(&self, job: Job) -> bool {
        self.saves_under_way == 0 && !job.is_run() && SystemTime::now() > self.end + PAUSE
    }

    fn may_resume(&self) -> bool {
        self.resumable
            .is_some_and(|activity| !process::has_ended(activity.thread))
    }
}

fn has_exited(job: Job) -> bool {
    let Job::Group(group) = job else {
        return false;
    };
    Pid::from_raw(group as i32).is_some_and(|id| test_kill_process_group(id) == Err(Errno::SRCH))
}
