//! The MD5 and SHA1 that the index holds for a package. For a large package MD5 takes longer than
//! all else in a save, so it has a thread to itself.

mod md5;

use std::sync::mpsc;
use std::{panic, thread};

use sha1::{Digest, Sha1};

use self::md5::Md5;
use super::disk::file::Stamp;
use crate::error::Result;
use crate::format::index::{Fields, entry_fields};
use crate::format::{Draft, Input, Piece, metadata};

/// From this size on, threads and checkpoints pay for themselves.
const LARGE: u64 = 1 << 20;
const CHUNK: u64 = 256 << 10;
/// How many chunks are read ahead, so that MD5 has work while the reading thread is not running.
const READ_AHEAD: usize = 32;

pub struct Digests {
    pub md5: String,
    pub sha1: String,
    /// The state of the hashes at the end of the first piece, if that piece is from the old file.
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

    fn advance(&mut self, old: &dyn Input, piece: &Piece) -> Result<()> {
        let Self { len, md5, sha1 } = self;
        let range = match piece {
            Piece::Kept(range) => range,
            Piece::New(bytes) => {
                md5.update(bytes);
                sha1.update(bytes);
                *len += bytes.len() as u64;
                return Ok(());
            }
        };
        *len += range.end - range.start;
        let mut offsets = range.clone().step_by(CHUNK as usize);
        let mut read = |offset: u64, mut chunk: Vec<u8>| -> Result<Vec<u8>> {
            chunk.resize(CHUNK.min(range.end - offset) as usize, 0);
            old.read_exact_at(&mut chunk, offset)?;
            sha1.update(&chunk);
            Ok(chunk)
        };
        if range.end - range.start < LARGE {
            let hash = |spare, offset| read(offset, spare).inspect(|chunk| md5.update(chunk));
            return offsets.try_fold(Vec::new(), hash).map(drop);
        }
        thread::scope(|scope| {
            let (filled, chunks) = mpsc::sync_channel(READ_AHEAD);
            let (emptied, spares) = mpsc::channel();
            let reader = scope.spawn(move || {
                offsets.try_for_each(|offset| {
                    let chunk = read(offset, spares.try_recv().unwrap_or_default());
                    chunk.map(|chunk| drop(filled.send(chunk)))
                })
            });
            for chunk in chunks {
                md5.update(&chunk);
                emptied.send(chunk).ok();
            }
            join(reader)
        })
    }
}

impl Digests {
    pub fn of_file(file: &dyn Input) -> Result<Self> {
        Self::resumed(file, None)
    }

    /// The digests of a file whose start has been hashed already.
    pub fn resumed(file: &dyn Input, start: Option<Checkpoint>) -> Result<Self> {
        Self::of_pieces(file, &[Piece::Kept(0..file.size())], start)
    }

    /// Hashes the file that `pieces` make of `old`, while that file is written and synced. A small
    /// file is hashed between the two steps, while the disk is at work.
    pub fn alongside(
        old: &dyn Input,
        pieces: &[Piece],
        known: Option<Checkpoint>,
        write: impl FnOnce() -> Result<()> + Send,
        sync: impl FnOnce() -> Result<()> + Send,
    ) -> Result<Self> {
        if old
            .size()
            .saturating_sub(known.as_ref().map_or(0, |known| known.len))
            < LARGE
        {
            let digests = write().and_then(|()| Self::of_pieces(old, pieces, known))?;
            return sync().map(|()| digests);
        }
        thread::scope(|scope| {
            let work = scope.spawn(|| write().and_then(|()| sync()));
            let digests = Self::of_pieces(old, pieces, known);
            join(work).and(digests)
        })
    }

    fn of_pieces(old: &dyn Input, pieces: &[Piece], known: Option<Checkpoint>) -> Result<Self> {
        let (prefix_len, rest) = match pieces {
            [Piece::Kept(prefix), rest @ ..] if prefix.start == 0 => (prefix.end, rest),
            _ => (0, pieces),
        };
        let mut checkpoint = known
            .filter(|known| known.len <= prefix_len)
            .unwrap_or_default();
        checkpoint.advance(old, &Piece::Kept(checkpoint.len..prefix_len))?;
        let mut end = checkpoint.clone();
        rest.iter().try_for_each(|piece| end.advance(old, piece))?;
        Ok(Self {
            md5: hex::encode(end.md5.finalize()),
            sha1: hex::encode(end.sha1.finalize()),
            checkpoint,
        })
    }

    /// The stanza that Portage would write for the file with these digests. If Portage would write
    /// none, the fields repeat the entries, so that the index stays true to the file.
    pub fn evaluated_stanza(&self, stamp: &Stamp, entries: &Draft) -> Fields {
        let fields = self.stanza(stamp, entries);
        metadata::evaluated_harmlessly(&fields).unwrap_or(fields)
    }

    /// The fields for the file with these digests, with USE conditionals as the entries have them.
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
