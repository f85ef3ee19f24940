//! The MD5 and SHA1 that the index holds for a package. For a large package they take longer
//! than writing it, so they and the write each get a thread.

use std::{panic, thread};

use md5::{Digest, Md5};
use sha1::Sha1;

use super::disk::file::Stamp;
use crate::error::Result;
use crate::format::index::{Fields, entry_fields};
use crate::format::{Draft, Input, Piece};

/// From this size on, threads and checkpoints pay for themselves.
const LARGE: u64 = 1 << 20;
const CHUNK: u64 = 128 << 10;

pub struct Digests {
    pub md5: String,
    pub sha1: String,
    /// After the kept piece that the file starts with, if any.
    pub checkpoint: Checkpoint,
}

/// The state of both hashes after the first `len` bytes of a file. An xpak's payload comes
/// first and never changes, so its next save need hash only the tail.
#[derive(Clone, Default)]
pub struct Checkpoint {
    len: u64,
    md5: Md5,
    sha1: Sha1,
}

impl Checkpoint {
    pub fn is_worth_keeping(&self) -> bool {
        self.len >= LARGE
    }
}

impl Digests {
    pub fn of_file(file: &dyn Input) -> Result<Self> {
        Self::resumed(file, None)
    }

    /// The digests of a file whose start has been hashed already.
    pub fn resumed(file: &dyn Input, start: Option<Checkpoint>) -> Result<Self> {
        Self::alongside(file, &[Piece::Kept(0..file.size())], start, || Ok(()))
    }

    /// Hashes the file that `pieces` make of `old`, while `work` runs.
    pub fn alongside(
        old: &dyn Input,
        pieces: &[Piece],
        known: Option<Checkpoint>,
        work: impl FnOnce() -> Result<()> + Send,
    ) -> Result<Self> {
        let (prefix_len, rest) = match pieces {
            [Piece::Kept(prefix), rest @ ..] if prefix.start == 0 => (prefix.end, rest),
            _ => (0, pieces),
        };
        let known = known
            .filter(|known| known.len <= prefix_len)
            .unwrap_or_default();
        let prefix = Piece::Kept(known.len..prefix_len);
        let md5 = || hash(known.md5.clone(), old, &prefix, rest);
        let sha1 = || hash(known.sha1.clone(), old, &prefix, rest);

        let (md5, sha1) = if old.size().saturating_sub(known.len) < LARGE {
            work().map(|()| (md5(), sha1()))?
        } else {
            // MD5 takes longest, so it keeps the core that it is on and the others share the rest.
            thread::scope(|scope| {
                let (work, sha1) = (scope.spawn(work), scope.spawn(sha1));
                let digests = (md5(), join(sha1));
                join(work).map(|()| digests)
            })?
        };
        let ((md5_state, md5), (sha1_state, sha1)) = (md5?, sha1?);
        let checkpoint = Checkpoint {
            len: prefix_len,
            md5: md5_state,
            sha1: sha1_state,
        };
        Ok(Self {
            md5,
            sha1,
            checkpoint,
        })
    }

    /// The fields of the stanza for the file with these digests.
    pub fn stanza(&self, stamp: &Stamp, entries: &Draft) -> Fields {
        let mut fields = vec![
            ("SIZE", stamp.size.to_string()),
            ("MTIME", stamp.mtime_seconds().to_string()),
            ("MD5", self.md5.clone()),
            ("SHA1", self.sha1.clone()),
        ];
        fields.extend(entry_fields(entries));
        fields
    }
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread
        .join()
        .unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Returns the state after the prefix, and the digest of it all.
fn hash<D: Digest + Clone>(
    mut state: D,
    old: &dyn Input,
    prefix: &Piece,
    rest: &[Piece],
) -> Result<(D, String)> {
    let mut buffer = Vec::new();
    let mut feed = |state: &mut D, piece: &Piece| -> Result<()> {
        match piece {
            Piece::New(bytes) => state.update(bytes),
            Piece::Kept(range) => {
                for offset in range.clone().step_by(CHUNK as usize) {
                    buffer.resize(CHUNK.min(range.end - offset) as usize, 0);
                    old.read_exact_at(&mut buffer, offset)?;
                    state.update(&buffer);
                }
            }
        }
        Ok(())
    };
    feed(&mut state, prefix)?;
    let after_prefix = state.clone();
    rest.iter().try_for_each(|piece| feed(&mut state, piece))?;
    Ok((after_prefix, hex::encode(state.finalize())))
}
