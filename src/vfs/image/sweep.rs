//! Looking ahead. `*/image/usr/bin/foo` enters one image after another and waits for each, so the
//! next ones can be unpacked on the other cores meanwhile.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use crate::parallel;
use crate::vfs::inode::Ino;

/// How many steps in one direction make a sweep.
const SWEEP: u32 = 2;
/// How far a step may go. A shell's order is not quite the listing's, and skips bare blobs.
const STRIDE: usize = 4;

#[derive(Default)]
pub struct Sweep {
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    last_folder: Option<Ino>,
    /// bash goes through a listing backwards.
    is_backwards: bool,
    steps: u32,
    queue: VecDeque<Ino>,
}

impl Sweep {
    /// `neighbours` gives so many of the folders after a folder, or before it, nearest first.
    pub fn note_look(&self, folder: Ino, neighbours: impl Fn(Ino, bool, usize) -> Vec<Ino>) {
        let state = &mut *self.state.lock();
        let Some(last) = state
            .last_folder
            .replace(folder)
            .filter(|&last| last != folder)
        else {
            return;
        };
        state.queue.clear();
        let leads_here = |&backwards: &bool| neighbours(last, backwards, STRIDE).contains(&folder);
        match [false, true].into_iter().find(leads_here) {
            Some(is_backwards) if is_backwards == state.is_backwards => state.steps += 1,
            Some(is_backwards) => (state.is_backwards, state.steps) = (is_backwards, 1),
            None => state.steps = 0,
        }
        if state.steps >= SWEEP {
            state.queue = neighbours(folder, state.is_backwards, parallel::cores()).into();
            self.has_work.notify_all();
        }
    }

    /// Waits for a folder that a sweep is coming to.
    pub fn next(&self) -> Ino {
        let mut state = self.state.lock();
        loop {
            if let Some(folder) = state.queue.pop_front() {
                return folder;
            }
            self.has_work.wait(&mut state);
        }
    }
}
