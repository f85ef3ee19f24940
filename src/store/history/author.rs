//! Who made a save.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use rustix::process::geteuid;

use crate::store::disk::access::Caller;
use crate::store::disk::process::{self, Activity};

/// How much of a command line is kept. Each record repeats it, and its start tells commands apart.
const MAX_COMMAND_LINE: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Author {
    pub uid: Option<u32>,
    pub job: Job,
    /// The program and its first arguments, each ended by NUL unless it was cut short.
    pub command_line: Arc<[u8]>,
    /// Tells whether a pause ends the command. It is not recorded.
    pub activity: Option<Activity>,
}

/// What the saves of one command have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Job {
    #[default]
    Unknown,
    /// A process group: one job of a shell, or a whole script.
    Group(u32),
    /// One run of a command of xpakfs, such as `move`.
    Run(u64),
    /// One run of `undo` with no count, which the next such run passes over.
    StepBack(u64),
}

impl Job {
    /// Whether it is a run of xpakfs, which is one command however long it pauses.
    pub fn is_run(self) -> bool {
        matches!(self, Self::Run(_) | Self::StepBack(_))
    }
}

impl Author {
    /// The caller of a request, while it waits for the answer.
    pub fn of(caller: &Caller) -> Self {
        let activity = caller.pid.and_then(Activity::of);
        let group = activity
            .map(|activity| activity.group)
            .filter(|&group| group != 0);
        let job = group.map_or(Job::Unknown, Job::Group);
        Self {
            activity,
            ..Self::new(caller.uid, job, caller.pid)
        }
    }

    /// This process. `job` is [`Job::Run`] or [`Job::StepBack`], and is given a random id.
    pub fn of_this_run(job: fn(u64) -> Job) -> Self {
        let job = job(RandomState::new().hash_one(()));
        Self::new(geteuid().as_raw(), job, Some(std::process::id()))
    }

    fn new(uid: u32, job: Job, pid: Option<u32>) -> Self {
        let line = pid.map(process::command_line).unwrap_or_default();
        let command_line = line[..line.len().min(MAX_COMMAND_LINE)].into();
        Self {
            uid: Some(uid),
            job,
            command_line,
            activity: None,
        }
    }
}
