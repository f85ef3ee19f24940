//! Looking ahead. `*/RDEPEND` asks for one name in each folder in the order of the listing, and
//! waits for each answer, so the next folders can be parsed on the other cores meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

use super::entries;
use super::inode::Ino;
use super::tree::Tree;
use crate::parallel;

/// How many folders in a row make a sweep.
const SWEEP: u32 = 4;
/// How many folders are asked for at a time. Up to twice as many are ahead of the sweep.
const BATCH: u32 = 32;
const MAX_THREADS: usize = 4;

#[derive(Default)]
pub struct Prefetch {
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    last_folder: u32,
    /// 1 or -1 in a sweep: bash goes through a listing backwards.
    direction: i32,
    length: u32,
    name: Arc<[u8]>,
    queue: VecDeque<u32>,
}

impl Prefetch {
    pub fn start(self: &Arc<Self>, tree: &Arc<Tree>) {
        for _ in 0..parallel::cores().min(MAX_THREADS) {
            let (prefetch, tree) = (Arc::clone(self), Arc::clone(tree));
            thread::spawn(move || {
                loop {
                    let (id, name) = prefetch.next();
                    if let Ok(folder) = tree.folder(Ino::new(id, 0)) {
                        entries::prefetch(&folder, &name);
                    }
                }
            });
        }
    }

    pub fn note_lookup(&self, folder: u32, name: &[u8]) {
        let state = &mut *self.state.lock();
        let step = folder.wrapping_sub(state.last_folder).cast_signed();
        state.last_folder = folder;
        if step == 0 {
            return;
        }
        if step.unsigned_abs() != 1 || step != state.direction {
            (state.direction, state.length) = (step, 0);
            state.queue.clear();
            return;
        }
        state.length += 1;
        let ahead = match state.length.checked_sub(SWEEP) {
            Some(0) => 1..=2 * BATCH,
            Some(since) if since.is_multiple_of(BATCH) => BATCH + 1..=2 * BATCH,
            _ => return,
        };
        state.name = name.into();
        state.queue.extend(
            ahead.filter_map(|distance| folder.checked_add_signed(step * distance.cast_signed())),
        );
        // What the sweep has overtaken is of no use any more.
        state
            .queue
            .drain(..state.queue.len().saturating_sub(2 * BATCH as usize));
        self.has_work.notify_all();
    }

    fn next(&self) -> (u32, Arc<[u8]>) {
        let mut state = self.state.lock();
        loop {
            if let Some(folder) = state.queue.pop_front() {
                return (folder, Arc::clone(&state.name));
            }
            self.has_work.wait(&mut state);
        }
    }
}
