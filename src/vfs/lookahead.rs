//! Working ahead of a program that walks through the folders. `*/RDEPEND` and `*/image/usr/bin/foo`
//! visit one folder after another and wait for each, so other threads can read the next meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

use super::inode::Ino;
use super::tree::Tree;

/// How many steps in one direction make a walk.
const STEPS: usize = 2;
/// How far a step may go. A shell's order is not quite the listing's, and skips some folders.
const STRIDE: usize = 4;

pub struct Lookahead {
    tree: Arc<Tree>,
    /// How many folders are worked on ahead of the walk, at most.
    lead: usize,
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    last_folder: Option<Ino>,
    /// bash goes through a listing backwards.
    is_backwards: bool,
    steps: usize,
    /// The name that the program asks for in each folder.
    name: Arc<[u8]>,
    queue: VecDeque<Ino>,
    last_taken: Option<Ino>,
}

impl Lookahead {
    pub fn new(tree: Arc<Tree>, lead: usize) -> Arc<Self> {
        Arc::new(Self {
            tree,
            lead,
            state: Mutex::default(),
            has_work: Condvar::new(),
        })
    }

    /// Starts threads that call `work` with each folder that a walk is coming to, and the name.
    pub fn start(
        self: &Arc<Self>,
        threads: usize,
        work: impl Fn(Ino, &[u8]) + Clone + Send + 'static,
    ) {
        for _ in 0..threads {
            let lookahead = Arc::clone(self);
            let work = work.clone();
            thread::spawn(move || {
                loop {
                    let (folder, name) = lookahead.next();
                    work(folder, &name);
                }
            });
        }
    }

    /// Notes that a program asks for `name` in a folder.
    pub fn note_visit(&self, folder: Ino, name: &[u8]) {
        let state = &mut *self.state.lock();
        let Some(last) = state
            .last_folder
            .replace(folder)
            .filter(|&last| last != folder)
        else {
            return;
        };
        let leads_here = |backwards| {
            self.tree
                .neighbours(last, backwards, STRIDE)
                .contains(&folder)
        };
        if leads_here(state.is_backwards) {
            state.steps += 1;
        } else {
            state.is_backwards = !state.is_backwards;
            state.steps = leads_here(state.is_backwards).into();
            (state.queue, state.last_taken) = Default::default();
        }
        // The queue is filled in batches, because waking the threads costs as much as a request.
        let since = state.steps.checked_sub(STEPS);
        if since.is_some_and(|since| since.is_multiple_of(self.lead.div_ceil(2))) {
            let mut ahead = self.tree.neighbours(folder, state.is_backwards, self.lead);
            let done = ahead
                .iter()
                .position(|&next| Some(next) == state.last_taken);
            state.queue = ahead.split_off(done.map_or(0, |at| at + 1)).into();
            state.name = name.into();
            self.has_work.notify_all();
        }
    }

    fn next(&self) -> (Ino, Arc<[u8]>) {
        let mut state = self.state.lock();
        loop {
            if let Some(folder) = state.queue.pop_front() {
                state.last_taken = Some(folder);
                return (folder, Arc::clone(&state.name));
            }
            self.has_work.wait(&mut state);
        }
    }
}
