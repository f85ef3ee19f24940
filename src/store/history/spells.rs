//! Which jobs are saving now. A spell is the saves of one job up to a pause: a command, as far as
//! this process can see it.

use std::collections::HashMap;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::process::{Pid, test_kill_process_group};

use super::author::Job;
use super::command::PAUSE;
use crate::error::Errno;

#[derive(Default)]
pub struct Spells(Mutex<HashMap<Job, Spell>>);

struct Spell {
    start: SystemTime,
    /// When its latest save ended.
    end: SystemTime,
    saves_under_way: usize,
    first_record: Option<SystemTime>,
}

impl Spells {
    /// Notes that a save of `job` begins, and returns the start of its spell.
    pub fn enter(&self, job: Job) -> SystemTime {
        let (now, mut spells) = (SystemTime::now(), self.0.lock());
        spells.retain(|job, spell| {
            spell.saves_under_way > 0 || job.is_run() || now <= spell.end + PAUSE
        });
        let spell = spells.entry(job).or_insert(Spell {
            start: now,
            end: now,
            saves_under_way: 0,
            first_record: None,
        });
        spell.saves_under_way += 1;
        spell.start
    }

    pub fn leave(&self, job: Job) {
        if let Some(spell) = self.0.lock().get_mut(&job) {
            spell.saves_under_way -= 1;
            spell.end = SystemTime::now();
        }
    }

    /// Notes that `job` writes a record at `time`, and returns the time of its spell's first
    /// record.
    pub fn note_record(&self, job: Job, time: SystemTime) -> SystemTime {
        let mut spells = self.0.lock();
        let spell = spells.get_mut(&job);
        spell.map_or(time, |spell| *spell.first_record.get_or_insert(time))
    }

    /// The earliest record of a command that may save again, and so may yet be the latest.
    pub fn oldest_running(&self) -> Option<SystemTime> {
        let spells = self.0.lock();
        let running = spells
            .iter()
            .filter(|&(&job, spell)| spell.saves_under_way > 0 || !has_exited(job));
        running.filter_map(|(_, spell)| spell.first_record).min()
    }
}

fn has_exited(job: Job) -> bool {
    let Job::Group(group) = job else {
        return false;
    };
    Pid::from_raw(group as i32).is_some_and(|id| test_kill_process_group(id) == Err(Errno::SRCH))
}
