//! The requests about a file that is open for writing. They run on the receiver for as long as they
//! touch only memory, and move to a lane for the steps that can wait.

use std::sync::Arc;

use fuser::{ReplyEmpty, ReplyWrite};

use super::call::{Call, Calls};
use super::pool::Lane;
use crate::vfs::{Closing, Handle, Operation, Position, Vfs};

/// A `write` by a program.
pub fn write(call: Call<ReplyWrite>, handle: Arc<Handle>, position: Position, bytes: &[u8]) {
    let len = bytes.len() as u32;
    let written = move |reply: ReplyWrite, _: &()| reply.written(len);
    let operation = Operation::Write(position, bytes);
    if handle.is_routine(&operation) {
        call.answer(handle.change(call.caller.pid, &operation), written);
        return;
    }
    let bytes = bytes.to_vec();
    let call = call.carrying_edit_of(&handle);
    call.run(Lane::Save, move |call, _| {
        let operation = Operation::Write(position, &bytes);
        call.answer(handle.change_with_checks(&call.caller, &operation), written);
    });
}

/// The closing of one descriptor. Most closes save nothing, and those do not queue behind saves.
pub fn flush(call: Call<ReplyEmpty>, handle: Arc<Handle>) {
    call.run(Lane::Inspect, move |call, _| {
        match handle.judge_close(&call.caller) {
            Ok(closing) if closing != Closing::Wait => {
                let call = call.carrying_edit_of(&handle);
                call.run(Lane::Save, move |call, _| {
                    call.finish(handle.close(&call.caller, closing));
                });
            }
            judged => _ = call.finish(judged.map(drop)),
        }
    });
}

/// The last descriptor has gone.
pub fn release(calls: &Calls, vfs: &Vfs, id: u64, reply: ReplyEmpty) {
    let is_unsaved = vfs.handles().note_release(id);
    // The answer goes first, because the kernel sends only so many releases at a time.
    reply.ok();
    if is_unsaved {
        calls.run_unattended(Lane::Save, move |vfs| vfs.handles().finish(id));
    } else {
        vfs.handles().finish(id);
    }
}
