//! `Packages` and `Packages.gz` on disk: reading them, and staging their next version.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use crate::error::{At, Errno, Error, Result};
use crate::format::index::{Block, PackedFields};
use crate::store::disk::access::{Caller, check_replaceable};
use crate::store::disk::dir::Dir;
use crate::store::disk::file::{OpenFile, Stamp};
use crate::store::disk::lock::Lock;
use crate::store::disk::staged::Staged;
use crate::store::times::{IndexTime, Urgency};

pub const PLAIN: &str = "Packages";
pub const GZIPPED: &str = "Packages.gz";

const BUFFER: usize = 128 << 10;
/// Level 1 makes a much larger file for clients to fetch; higher levels make every save wait.
const GZIP_LEVEL: u32 = 2;

/// The directories in which a package's index may be, nearest first.
pub fn nearby(package: &Path) -> impl Iterator<Item = &Path> {
    package.ancestors().skip(1).take(3)
}

/// How the index in `dir` names a package.
pub fn stanza_path<'a>(dir: &Path, package: &'a Path) -> &'a [u8] {
    package
        .strip_prefix(dir)
        .unwrap_or(package)
        .as_os_str()
        .as_bytes()
}

/// The file that a stanza of the index in `dir` belongs to.
pub fn package_of(dir: &Path, stanza: &Block) -> Option<PathBuf> {
    Some(dir.join(OsStr::from_bytes(&stanza.path()?)))
}

/// `None` if there is no such file. RPM repositories have a directory called `Packages`.
pub fn open(path: &Path) -> Result<Option<OpenFile>> {
    match Stamp::of(path).map(|stamp| stamp.kind()) {
        Ok(FileType::Directory) => Ok(None),
        Ok(FileType::Symlink) => Err(Error::new(
            Errno::LOOP,
            "the index is a symlink, which is not followed",
        )),
        Ok(_) => OpenFile::open(path).map(Some),
        Err(error) if error.errno() == Errno::NOENT => Ok(None),
        Err(error) => Err(error),
    }
    .at(path)
}

/// Whether the Portage that wrote this header keeps a `Packages.gz`.
pub fn has_compress_index(header: &Block) -> bool {
    let features = header.get("FEATURES").unwrap_or_default();
    features
        .split(|&byte| byte == b' ')
        .any(|feature| feature == b"compress-index")
}

/// Whether the daemon, and the caller too, may replace the index files in `dir`.
pub fn check_writable(dir: &Path, caller: Option<&Caller>) -> Result<()> {
    check_replaceable(&dir.join(PLAIN), caller)?;
    let gzipped = dir.join(GZIPPED);
    if open(&gzipped)?.is_some() {
        check_replaceable(&gzipped, caller)?;
    }
    Ok(())
}

/// Visits each stanza with its offset, and returns the header.
pub fn read(file: &File, mut visit: impl FnMut(&Block, u64)) -> Result<Block> {
    let mut reader = BufReader::with_capacity(BUFFER, file);
    let (mut header, mut stanza) = (Block::default(), Block::default());
    header.read_next(&mut reader)?;
    let mut offset = header.bytes().len() as u64;
    while stanza.read_next(&mut reader)? {
        visit(&stanza, offset);
        offset += stanza.bytes().len() as u64;
    }
    Ok(header)
}

/// The next version of an index, synced but not yet in place.
pub struct StagedIndex<'a> {
    dir: &'a Dir,
    files: Vec<Staged<'a>>,
    is_news: bool,
}

impl<'a> StagedIndex<'a> {
    /// Stages the locked index with new fields for the stanzas at the given paths.
    pub fn new(
        lock: &'a Lock<'_>,
        updates: &HashMap<&[u8], &PackedFields>,
        urgency: Urgency,
    ) -> Result<Self> {
        let Some(old) = open(&lock.dir().join(PLAIN.as_ref()))? else {
            return Ok(Self {
                dir: lock.dir(),
                files: Vec::new(),
                is_news: true,
            });
        };
        let content = BufReader::with_capacity(BUFFER, &old.file);
        Self::of(lock, Some(&old), false, content, updates, urgency)
    }

    /// Stages `content`, with `updates` and new times, to follow the locked index `old`.
    pub fn of(
        lock: &'a Lock<'_>,
        old: Option<&OpenFile>,
        makes_gzipped: bool,
        mut content: impl BufRead,
        updates: &HashMap<&[u8], &PackedFields>,
        urgency: Urgency,
    ) -> Result<Self> {
        let (dir, path) = (lock.dir(), lock.dir().join(PLAIN.as_ref()));
        let old_gzipped = open(&dir.join(GZIPPED.as_ref()))?;
        let plain = Staged::create(lock, OsStr::new(PLAIN))?;
        let gzipped = (old_gzipped.is_some() || makes_gzipped)
            .then(|| Staged::create(lock, OsStr::new(GZIPPED)))
            .transpose()?;

        let mut header = Block::default();
        header.read_next(&mut content).at(&path)?;
        let time = old.map_or_else(IndexTime::first, |old| {
            IndexTime::after(&old.stamp, header.get("TIMESTAMP"), urgency)
        });
        let gzipped_file = gzipped.as_ref().map(|staged| &staged.file);
        write(header, content, updates, time, &plain.file, gzipped_file).at(&path)?;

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
        Ok(Self {
            dir,
            files,
            is_news: time.is_new,
        })
    }

    /// Returns whether clients can tell this version from the last.
    pub fn commit(self) -> Result<bool> {
        self.files.into_iter().try_for_each(Staged::replace)?;
        self.dir.sync().map(|()| self.is_news)
    }
}

fn write(
    mut header: Block,
    mut stanzas: impl BufRead,
    updates: &HashMap<&[u8], &PackedFields>,
    time: IndexTime,
    plain: &File,
    gzipped: Option<&File>,
) -> Result<()> {
    header.set("TIMESTAMP", Some(&time.timestamp.to_string()));

    let gzip = |file| {
        flate2::GzBuilder::new()
            .mtime(time.timestamp as u32)
            .write(file, flate2::Compression::new(GZIP_LEVEL))
    };
    let gzipped = gzipped.map(gzip);
    let mut out = BufWriter::with_capacity(BUFFER, Both { plain, gzipped });
    out.write_all(header.bytes())?;
    let mut stanza = Block::default();
    while stanza.read_next(&mut stanzas)? {
        if let Some(fields) = stanza.path().and_then(|path| updates.get(&*path).copied()) {
            stanza.update(&header, &fields.unpack());
        }
        out.write_all(stanza.bytes())?;
    }
    if let Some(gzipped) = out.into_inner().map_err(io::Error::from)?.gzipped {
        gzipped.finish()?;
    }
    Ok(())
}

/// Writes the same bytes to both index files.
struct Both<'a> {
    plain: &'a File,
    gzipped: Option<flate2::write::GzEncoder<&'a File>>,
}

impl Write for Both<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.plain.write_all(bytes)?;
        if let Some(gzipped) = &mut self.gzipped {
            gzipped.write_all(bytes)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
