//! One request, from its arrival to its answer.
//!
//! The kernel keeps a killed process until its request is answered, and fuser passes on no
//! interrupts. So a thread looks at the callers that are waiting, and answers for those that have
//! been killed. Their work stops at its next [check](crate::store::disk::interrupt::check), or
//! finishes with nobody to tell.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fuser::{Errno, ReplyEmpty, Request};
use parking_lot::{Condvar, Mutex};

use super::convert::{Refuse, caller, errno};
use super::invalidation::Hold;
use super::pool::{Lane, Pool};
use crate::error::{Error, Result};
use crate::store::disk::interrupt::Interruption;
use crate::store::disk::process::Fate;
use crate::vfs::{Caller, Handle, Vfs};

/// How often the waiting callers are looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(400);

/// What all calls of a mount share.
pub struct Calls {
    vfs: Arc<Vfs>,
    pool: Arc<Pool>,
    /// The calls that are in a lane or wait for one, by the kernel's number for the request.
    waiting: Mutex<HashMap<u64, Arc<dyn Waiting>>>,
    has_waiting: Condvar,
}

/// A request that is to be answered with a reply of the type `R`.
pub struct Call<R> {
    pub caller: Caller,
    number: u64,
    calls: Arc<Calls>,
    shared: Arc<Shared<R>>,
}

/// The part of a call that its work and the watching thread share.
struct Shared<R> {
    interruption: Arc<Interruption>,
    /// Whoever takes this gives the answer.
    unanswered: Mutex<Option<Unanswered<R>>>,
}

struct Unanswered<R> {
    reply: R,
    hold: Option<Hold>,
    edit_of: Option<Arc<Handle>>,
}

/// A call as the watching thread sees it, whatever its type of reply.
trait Waiting: Send + Sync {
    /// Returns whether the caller was killed.
    fn answer_if_killed(&self) -> bool;
}

impl Calls {
    /// Starts the watching thread.
    pub fn start(vfs: Arc<Vfs>) -> Arc<Self> {
        let calls = Arc::new(Self {
            vfs,
            pool: Arc::default(),
            waiting: Mutex::default(),
            has_waiting: Condvar::new(),
        });
        let watched = Arc::clone(&calls);
        thread::spawn(move || watched.watch());
        calls
    }

    pub fn begin<R>(self: &Arc<Self>, request: &Request, reply: R) -> Call<R> {
        let caller = caller(request);
        let unanswered = Unanswered {
            reply,
            hold: None,
            edit_of: None,
        };
        Call {
            number: request.unique().0,
            calls: Arc::clone(self),
            shared: Arc::new(Shared {
                interruption: Arc::new(Interruption::new(caller.pid)),
                unanswered: Mutex::new(Some(unanswered)),
            }),
            caller,
        }
    }

    /// Runs work that nobody waits for.
    pub fn run_unattended(&self, lane: Lane, work: impl FnOnce(&Vfs) + Send + 'static) {
        let vfs = Arc::clone(&self.vfs);
        let never = Arc::new(Interruption::new(None));
        self.pool.run(lane, never, move || work(&vfs));
    }

    fn watch(&self) -> ! {
        loop {
            // Once woken, this sleeps even if the call has ended, so that few calls have to wake it.
            let mut waiting = self.waiting.lock();
            if waiting.is_empty() {
                self.has_waiting.wait(&mut waiting);
            }
            drop(waiting);
            thread::sleep(WATCH_INTERVAL);
            let waiting: Vec<_> = self.waiting.lock().values().cloned().collect();
            let killed = waiting.iter().filter(|call| call.answer_if_killed());
            if killed.count() > 0 {
                self.pool.drop_interrupted();
            }
        }
    }
}

impl<R: Refuse> Call<R> {
    /// Keeps `hold` until the call is answered.
    pub fn holding(self, hold: Hold) -> Self {
        if let Some(unanswered) = &mut *self.shared.unanswered.lock() {
            unanswered.hold = Some(hold);
        }
        self
    }

    /// Has the edit of `handle` dropped if the caller is killed before it is saved. Otherwise the
    /// release that follows the caller's death would save it after all.
    pub fn carrying_edit_of(self, handle: &Arc<Handle>) -> Self {
        if let Some(unanswered) = &mut *self.shared.unanswered.lock() {
            unanswered.edit_of = Some(Arc::clone(handle));
        }
        self
    }

    /// Runs `work` in a lane of the pool. With no lane it runs at once, and must not wait.
    pub fn run(
        self,
        lane: impl Into<Option<Lane>>,
        work: impl FnOnce(Self, &Vfs) + Send + 'static,
    ) {
        let calls = Arc::clone(&self.calls);
        let Some(lane) = lane.into() else {
            return work(self, &calls.vfs);
        };
        let shared = Arc::clone(&self.shared);
        calls.waiting.lock().insert(self.number, shared);
        calls.has_waiting.notify_one();
        let vfs = Arc::clone(&calls.vfs);
        let interruption = Arc::clone(&self.shared.interruption);
        calls.pool.run(lane, interruption, move || work(self, &vfs));
    }

    /// Answers with an error, or with what `send` makes of a value. If the caller has been killed
    /// and answered already, this returns the value, of which the kernel will never know.
    pub fn answer<T>(&self, result: Result<T>, send: impl FnOnce(R, &T)) -> Option<T> {
        let Some(unanswered) = self.shared.unanswered.lock().take() else {
            return result.map_err(errno).ok();
        };
        match result {
            Ok(value) => send(unanswered.reply, &value),
            Err(error) => unanswered.reply.refuse(errno(error)),
        }
        None
    }

    /// Lets `add` put a part of the answer into the reply. `None` if it is too late for that.
    pub fn add_to_reply<T>(&self, add: impl FnOnce(&mut R) -> T) -> Option<T> {
        let mut unanswered = self.shared.unanswered.lock();
        Some(add(&mut unanswered.as_mut()?.reply))
    }
}

impl Call<ReplyEmpty> {
    /// Returns whether the work has succeeded without the kernel's knowing.
    pub fn finish(&self, result: Result<(), impl Into<Error>>) -> bool {
        let result = result.map_err(Into::into);
        self.answer(result, |reply, ()| reply.ok()).is_some()
    }
}

impl<R> Drop for Call<R> {
    fn drop(&mut self) {
        let _ended = self.calls.waiting.lock().remove(&self.number);
    }
}

impl<R: Refuse> Waiting for Shared<R> {
    fn answer_if_killed(&self) -> bool {
        let fate = self.interruption.fate_of_caller();
        if fate == Fate::Alive {
            return false;
        }
        let Some(unanswered) = self.unanswered.lock().take() else {
            return false;
        };
        // What a program wrote before it was killed is saved, as after Ctrl-C in `cat >FILE`.
        if fate == Fate::Killed
            && self.interruption.interrupt()
            && let Some(handle) = unanswered.edit_of
        {
            handle.cancel(self.interruption.caller());
        }
        unanswered.reply.refuse(Errno::EINTR);
        true
    }
}
