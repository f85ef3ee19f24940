//! Which `close` ends a write. The kernel reports the closing of every copy of a descriptor, and a
//! shell makes many copies: for each child that it starts, and to move a descriptor out of the way.

use crate::store::disk::process::Process;
use crate::vfs::inode::Ino;

/// The highest number of a standard stream, and of any descriptor.
const STREAMS: u32 = 2;
const ALL: u32 = u32::MAX;

/// Who has done what with the descriptors of one handle. A process is `None` if the daemon cannot
/// see it, and all such processes count as one.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    opener: Option<Process>,
    opener_has_closed: bool,
    /// The opener has made the file one of its standard streams, as a shell does for `>FILE`.
    is_redirection: bool,
    /// Who wrote last, if anyone has since the last save.
    writer: Option<Option<Process>>,
    has_several_writers: bool,
    /// Since the last write there has been a `close` that may end it.
    is_closing: bool,
}

#[derive(PartialEq, Eq)]
pub enum Closing {
    /// More may be written.
    Wait,
    /// More may be written, but the closer wrote all there is, and should hear of a refusal. This
    /// is how dash runs `cat bad >FILE`.
    Check,
    Save,
}

impl Usage {
    pub fn new(opener: Option<u32>) -> Self {
        Self {
            opener: opener.map(Process::of),
            ..Self::default()
        }
    }

    pub fn is_written(&self) -> bool {
        self.writer.is_some()
    }

    /// Whether a `close` may have ended the write.
    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    pub fn note_write(&mut self, thread: Option<u32>) {
        let writer = self.identify(thread);
        let last = self.writer.replace(writer);
        self.has_several_writers |= last.is_some_and(|last| last != writer);
        self.is_closing = false;
    }

    pub fn note_save(&mut self) {
        (self.writer, self.has_several_writers) = (None, false);
    }

    /// Whether the opener closes its first descriptor after copying it to a standard stream.
    pub fn is_becoming_stream(&self, thread: Option<u32>, ino: Ino) -> bool {
        let is_caller = |opener: &Process| thread.is_some_and(|it| opener.was_seen_as(it));
        let opener = self.opener.filter(|it| !self.is_written() && is_caller(it));
        opener.and_then(|it| it.writes(ino.0, STREAMS)) == Some(true)
    }

    /// Returns whether this `close` may be the one that ends a write. None does before the first
    /// write, and none by a child that has only inherited the descriptor.
    pub fn note_close(&mut self, thread: Option<u32>, is_stream: bool) -> bool {
        let closer = self.identify(thread);
        let is_opener = closer == self.opener;
        self.opener_has_closed |= is_opener;
        self.is_redirection |= is_stream;
        let may_end = self.is_written() && (is_opener || self.writer == Some(closer));
        self.is_closing |= may_end;
        may_end
    }

    /// Judges such a `close` by who still has the file `ino` open.
    pub fn judge_close(&self, thread: Option<u32>, ino: Ino) -> Closing {
        let Some((closer, opener)) = self.identify(thread).zip(self.opener) else {
            return Closing::Save;
        };
        let writes = |process: Process| process.writes(ino.0, ALL);
        let is_last = if closer == opener {
            !self.is_redirection || writes(opener) != Some(true)
        } else {
            // The closer or its parent may be a shell that has more commands to run.
            let shells = [closer, closer.parent()];
            writes(opener) == Some(false) && !shells.map(writes).contains(&Some(true))
        };
        match is_last {
            true => Closing::Save,
            false if closer == opener || self.has_several_writers => Closing::Wait,
            false => Closing::Check,
        }
    }

    /// Whether the opener is done with the file `ino`, so that its release may be on its way.
    pub fn is_abandoned(&self, ino: Ino) -> bool {
        self.opener_has_closed && self.opener.and_then(|it| it.writes(ino.0, ALL)) != Some(true)
    }

    fn identify(&self, thread: Option<u32>) -> Option<Process> {
        let (thread, writer) = (thread?, self.writer.flatten());
        let mut known = self.opener.into_iter().chain(writer);
        let known = known.find(|process| process.was_seen_as(thread));
        Some(known.unwrap_or_else(|| Process::of(thread)))
    }
}
