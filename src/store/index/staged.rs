//! The next version of `Packages` and `Packages.gz`, from its writing until it is in place.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use flate2::write::GzEncoder;
use flate2::{Compression, GzBuilder};

use super::file::{BUFFER, GZIPPED, PLAIN, open};
use super::update::{self, Updates};
use crate::error::{At, Result};
use crate::format::index::Block;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::OpenFile;
use crate::store::disk::lock::Lock;
use crate::store::disk::staged::Staged;
use crate::store::times::{IndexTime, Timing};

/// Level 1 makes a much larger file for clients to fetch; higher levels make every save wait.
const GZIP_LEVEL: u32 = 2;

/// The next version of an index, synced but not yet in place.
pub struct StagedIndex<'a> {
    dir: &'a Dir,
    files: Vec<Staged<'a>>,
    time: IndexTime,
}

impl<'a> StagedIndex<'a> {
    /// Stages the locked index with the updates, or nothing if the index is gone.
    pub fn new(lock: &'a Lock<'_>, updates: &Updates<'_>, timing: Timing) -> Result<Self> {
        let Some(old) = open(&lock.dir().join(PLAIN.as_ref()))? else {
            return Ok(Self {
                dir: lock.dir(),
                files: Vec::new(),
                time: IndexTime::first(),
            });
        };
        let content = BufReader::with_capacity(BUFFER, &old.file);
        let makes_gzipped = false;
        Self::of(lock, Some(&old), makes_gzipped, content, updates, timing)
    }

    /// Stages `content`, with `updates` and new times, to follow the locked index `old`.
    pub fn of(
        lock: &'a Lock<'_>,
        old: Option<&OpenFile>,
        makes_gzipped: bool,
        mut content: impl BufRead + Seek,
        updates: &Updates<'_>,
        timing: Timing,
    ) -> Result<Self> {
        let dir = lock.dir();
        let path = lock.dir().join(PLAIN.as_ref());
        let old_gzipped = open(&dir.join(GZIPPED.as_ref()))?;
        let plain = Staged::create(lock, OsStr::new(PLAIN))?;
        let gzipped = (old_gzipped.is_some() || makes_gzipped)
            .then(|| Staged::create(lock, OsStr::new(GZIPPED)))
            .transpose()?;

        let mut header = Block::default();
        header.read_next(&mut content).at(&path)?;
        let time = old.map_or_else(IndexTime::first, |old| {
            IndexTime::after(&old.stamp, header.get("TIMESTAMP"), timing)
        });
        header.set("TIMESTAMP", Some(&time.timestamp.to_string()));
        let gzipped_file = gzipped.as_ref().map(|staged| &staged.file);
        let both = Both::new(&plain.file, gzipped_file, time);
        let mut out = BufWriter::with_capacity(BUFFER, both);
        update::write(header, content, updates, &mut out).at(&path)?;
        let both = out.into_inner().map_err(io::Error::from).at(&path)?;
        let avoided_len = |old: Option<&OpenFile>| time.ambiguous_len(&old?.stamp);
        both.finish(avoided_len(old), avoided_len(old_gzipped.as_ref()))
            .at(&path)?;

        let gzipped = gzipped.map(|staged| (staged, old_gzipped.as_ref()));
        let mut files = Vec::new();
        for (staged, old) in gzipped.into_iter().chain([(plain, old)]) {
            staged.file.set_modified(time.mtime()).at(&path)?;
            match old {
                Some(old) => {
                    // As with Portage, the index of a shared directory passes to whoever writes it.
                    staged.take_owner(&old.stamp).ok();
                    staged.finish(old)
                }
                None => staged.finish_as_first(),
            }
            .at(&path)?;
            files.push(staged);
        }
        Ok(Self { dir, files, time })
    }

    /// Puts the files in place, and returns the times that they have.
    pub fn commit(self) -> Result<IndexTime> {
        self.files.into_iter().try_for_each(Staged::replace)?;
        self.dir.sync().map(|()| self.time)
    }
}

/// Writes the same text to both index files.
struct Both<'a> {
    plain: &'a File,
    gzipped: Option<GzEncoder<&'a File>>,
    len: u64,
}

impl<'a> Both<'a> {
    fn new(plain: &'a File, gzipped: Option<&'a File>, time: IndexTime) -> Self {
        let gzip = |file| {
            let builder = GzBuilder::new().mtime(time.timestamp as u32);
            builder.write(file, Compression::new(GZIP_LEVEL))
        };
        Self {
            plain,
            gzipped: gzipped.map(gzip),
            len: 0,
        }
    }

    /// Ends the files, and pads a file that has the length to avoid. Portage ignores both kinds of
    /// padding: a blank line after the text, and a gzip stream that holds nothing.
    fn finish(mut self, plain_avoids: Option<u64>, gzipped_avoids: Option<u64>) -> io::Result<()> {
        if Some(self.len) == plain_avoids {
            self.write_all(b"\n")?;
        }
        let Some(gzipped) = self.gzipped else {
            return Ok(());
        };
        let mut file = gzipped.finish()?;
        if Some(file.stream_position()?) == gzipped_avoids {
            GzEncoder::new(file, Compression::none()).finish()?;
        }
        Ok(())
    }
}

impl Write for Both<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.plain.write_all(bytes)?;
        if let Some(gzipped) = &mut self.gzipped {
            gzipped.write_all(bytes)?;
        }
        self.len += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
