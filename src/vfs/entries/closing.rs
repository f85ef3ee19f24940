//! Which `close` ends a write. The kernel reports the closing of every copy of a descriptor, and a
//! shell makes many copies: for each child that it starts, and to move a descriptor out of the way.

use crate::store::disk::process::{Descriptors, Process};
use crate::vfs::inode::Ino;

/// Who opens, writes or closes.
#[derive(Clone, Copy, PartialEq)]
pub enum Party {
    /// The kernel, or a process in another PID namespace. All of these count as one.
    Unseen,
    Seen(Process),
}

/// Who has done what with the descriptors of one handle.
#[derive(Clone, Copy)]
pub struct Usage {
    opener: Party,
    opener_has_closed: bool,
    /// The opener has made the file one of its standard streams, as a shell does for `>FILE`.
    is_redirection: bool,
    /// Who wrote last, if anyone has since the last save.
    writer: Option<Party>,
    has_several_writers: bool,
    /// Since the last write there has been a `close` that may end it.
    is_closing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// More may be written.
    Wait,
    /// More may be written, but the closer wrote all there is, and should hear of a refusal. This
    /// is how dash runs `cat bad >FILE`.
    Check,
    Save,
}

impl Party {
    pub fn of(thread: Option<u32>) -> Self {
        thread.map_or(Self::Unseen, |thread| Self::Seen(Process::of(thread)))
    }

    pub fn process(self) -> Option<Process> {
        match self {
            Self::Unseen => None,
            Self::Seen(process) => Some(process),
        }
    }

    /// `None` if that cannot be told.
    fn has_open(self, ino: Ino, wanted: Descriptors) -> Option<bool> {
        self.process()?.has_open(ino.0, wanted)
    }
}

impl Usage {
    pub fn new(opener: Party) -> Self {
        Self {
            opener,
            opener_has_closed: false,
            is_redirection: false,
            writer: None,
            has_several_writers: false,
            is_closing: false,
        }
    }

    /// The party that a calling thread belongs to.
    pub fn identify(&self, thread: Option<u32>) -> Party {
        let is_caller = |known: &Party| {
            let both = known.process().zip(thread);
            both.is_some_and(|(process, thread)| process.was_seen_as(thread))
        };
        let mut known = self.writer.into_iter().chain([self.opener]);
        known.find(is_caller).unwrap_or_else(|| Party::of(thread))
    }

    pub fn is_written(&self) -> bool {
        self.writer.is_some()
    }

    /// Whether a `close` may have ended the write.
    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    pub fn note_write(&mut self, writer: Party) {
        let last = self.writer.replace(writer);
        self.has_several_writers |= last.is_some_and(|last| last != writer);
        self.is_closing = false;
    }

    pub fn note_save(&mut self) {
        self.writer = None;
        self.has_several_writers = false;
    }

    /// Whether the opener closes its first descriptor after copying it to a standard stream.
    pub fn is_becoming_stream(&self, closer: Party, ino: Ino) -> bool {
        closer == self.opener
            && !self.is_written()
            && closer.has_open(ino, Descriptors::Streams) == Some(true)
    }

    pub fn note_redirection(&mut self) {
        self.is_redirection = true;
    }

    /// Returns whether this `close` may be the one that ends a write. None does before the first
    /// write, and none by a child that has only inherited the descriptor.
    pub fn note_close(&mut self, closer: Party) -> bool {
        let is_opener = closer == self.opener;
        self.opener_has_closed |= is_opener;
        let may_end = self.is_written() && (is_opener || self.writer == Some(closer));
        self.is_closing |= may_end;
        may_end
    }

    /// Judges such a `close` by who still has the file `ino` open.
    pub fn judge_close(&self, closer: Party, ino: Ino) -> Closing {
        let (Party::Seen(closer), Party::Seen(opener)) = (closer, self.opener) else {
            return Closing::Save;
        };
        let writes = |process: Process| process.has_open(ino.0, Descriptors::Writable);
        let is_last = if closer == opener {
            !self.is_redirection || writes(opener) != Some(true)
        } else {
            // The closer or its parent may be a shell that has more commands to run.
            writes(opener) == Some(false)
                && writes(closer) != Some(true)
                && closer.parent().and_then(writes) != Some(true)
        };
        if is_last {
            Closing::Save
        } else if closer == opener || self.has_several_writers {
            Closing::Wait
        } else {
            Closing::Check
        }
    }

    /// Whether the opener is done with the file `ino`, so that its release may be on its way.
    pub fn is_closed_by_opener(&self, ino: Ino) -> bool {
        self.opener_has_closed && self.opener.has_open(ino, Descriptors::Writable) != Some(true)
    }
}
