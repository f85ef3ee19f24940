//! `Packages` and `Packages.gz` on disk: which index lists a package, and rewriting one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::FileType;

use super::digest::Digests;
use super::dir::Dir;
use super::file::{OpenFile, Stamp};
use super::leftover::{Kind, Leftover};
use super::lock::Lock;
use super::staged::Staged;
use super::times::{IndexTime, Urgency};
use crate::error::{At, Errno, Error, Result};
use crate::format::index::{Block, Fields};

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

/// What a stanza's digests say of a package.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Agreement {
    Sound,
    /// The stanza has another size, so it describes another file.
    Unknown,
    /// Only the size matches.
    Doubtful,
    /// The size and the mtime match, and the digests do not.
    Corrupt,
}

impl Agreement {
    fn of(stanza: &Block, file: &Stamp, digests: &Digests) -> Self {
        let states = |key, value: String| stanza.get(key) == Some(value.as_bytes());
        let denies = |key, digest: &str| {
            let listed = stanza.get(key);
            listed.is_some_and(|listed| !listed.eq_ignore_ascii_case(digest.as_bytes()))
        };
        if !states("SIZE", file.size.to_string()) {
            Self::Unknown
        } else if !denies("MD5", &digests.md5) && !denies("SHA1", &digests.sha1) {
            Self::Sound
        } else if states("MTIME", file.mtime_seconds().to_string()) {
            Self::Corrupt
        } else {
            Self::Doubtful
        }
    }
}

/// Remembers where each index lists which packages, for as long as the index stays the same.
#[derive(Default)]
pub struct Indexes {
    listed: Mutex<HashMap<PathBuf, (Stamp, HashMap<u64, u64>)>>,
    hasher: std::hash::RandomState,
}

impl Indexes {
    /// The directory of the nearest index that lists the package.
    pub fn find<'a>(&self, package: &'a Path) -> Result<Option<&'a Path>> {
        for dir in nearby(package) {
            if self.locate(dir, package)?.is_some() {
                return Ok(Some(dir));
            }
        }
        Ok(None)
    }

    /// Like `find`, but allows for Portage, which moves a new package into place before it
    /// writes the stanza and holds the index's lock over both.
    pub fn find_when_settled<'a>(&self, package: &'a Path) -> Result<Option<&'a Path>> {
        if let Some(dir) = self.find(package)? {
            return Ok(Some(dir));
        }
        for dir in nearby(package).filter_map(|dir| Dir::open(dir).ok()) {
            if Lock::is_held(&dir, PLAIN.as_ref()) {
                Lock::acquire(&dir, PLAIN.as_ref()).ok();
            }
        }
        self.find(package)
    }

    /// Compares a package with its stanza in the index in `dir`.
    pub fn agreement(
        &self,
        dir: &Path,
        package: &Path,
        file: &Stamp,
        digests: &Digests,
    ) -> Result<Agreement> {
        // A marker goes only once its stanza is written, so it must be looked for first.
        let marker = Leftover {
            target: package.to_owned(),
            kind: Kind::Marker(digests.md5.clone()),
        };
        if Stamp::of(&marker.path()).is_ok() {
            return Ok(Agreement::Sound);
        }
        let Some((mut index, offset)) = self.locate(dir, package)? else {
            return Ok(Agreement::Unknown);
        };
        let mut stanza = Block::default();
        index.seek(SeekFrom::Start(offset))?;
        stanza.read_next(&mut BufReader::new(index))?;
        Ok(Agreement::of(&stanza, file, digests))
    }

    /// The index in `dir`, and the offset of the package's stanza in it.
    fn locate(&self, dir: &Path, package: &Path) -> Result<Option<(File, u64)>> {
        let index = &dir.join(PLAIN);
        let Some(OpenFile { file, stamp }) = open(index)? else {
            return Ok(None);
        };
        let package = self.hasher.hash_one(stanza_path(dir, package));
        let mut listed = self.listed.lock();
        if let Some((_, offsets)) = listed.get(index).filter(|(known, _)| *known == stamp) {
            return Ok(offsets.get(&package).map(|&offset| (file, offset)));
        }
        let (mut offsets, mut is_well_formed) = (HashMap::new(), true);
        let header = read(&file, |stanza, offset| {
            offsets.extend(
                stanza
                    .path()
                    .map(|path| (self.hasher.hash_one(&*path), offset)),
            );
            is_well_formed &= stanza.is_well_formed();
        });
        if !(header.at(index)?.is_well_formed() && is_well_formed) {
            log::warn!(
                "{}: has malformed or non-UTF-8 lines, which are kept as they are",
                index.display()
            );
        }
        let found = offsets.get(&package).map(|&offset| (file, offset));
        listed.insert(index.to_owned(), (stamp, offsets));
        Ok(found)
    }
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
        updates: &HashMap<&[u8], &Fields>,
        urgency: Urgency,
    ) -> Result<Self> {
        let (dir, path) = (lock.dir(), lock.dir().join(PLAIN.as_ref()));
        let Some(old) = open(&path)? else {
            return Ok(Self {
                dir,
                files: Vec::new(),
                is_news: true,
            });
        };
        let old_gzipped = open(&dir.join(GZIPPED.as_ref()))?;
        let plain = Staged::create(lock, OsStr::new(PLAIN))?;
        let gzipped = old_gzipped
            .as_ref()
            .map(|_| Staged::create(lock, OsStr::new(GZIPPED)))
            .transpose()?;

        let gzipped_file = gzipped.as_ref().map(|staged| &staged.file);
        let time = write(&old, updates, urgency, &plain.file, gzipped_file).at(&path)?;
        let mut files = Vec::new();
        for (staged, old) in gzipped.zip(old_gzipped).into_iter().chain([(plain, old)]) {
            // As with Portage, the index of a shared directory passes to whoever writes it.
            staged.take_owner(&old.stamp).ok();
            staged.file.set_modified(time.mtime()).at(&path)?;
            staged.finish(&old).at(&path)?;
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
    old: &OpenFile,
    updates: &HashMap<&[u8], &Fields>,
    urgency: Urgency,
    plain: &File,
    gzipped: Option<&File>,
) -> Result<IndexTime> {
    let (stamp, mut old) = (old.stamp, BufReader::with_capacity(BUFFER, &old.file));
    let (mut header, mut stanza) = (Block::default(), Block::default());
    header.read_next(&mut old)?;
    let time = IndexTime::after(&stamp, header.get("TIMESTAMP"), urgency);
    header.set("TIMESTAMP", Some(&time.timestamp.to_string()));

    let gzip = |file| {
        flate2::GzBuilder::new()
            .mtime(time.timestamp as u32)
            .write(file, flate2::Compression::new(GZIP_LEVEL))
    };
    let gzipped = gzipped.map(gzip);
    let mut out = BufWriter::with_capacity(BUFFER, Both { plain, gzipped });
    out.write_all(header.bytes())?;
    while stanza.read_next(&mut old)? {
        if let Some(fields) = stanza.path().and_then(|path| updates.get(&*path).copied()) {
            stanza.update(&header, fields);
        }
        out.write_all(stanza.bytes())?;
    }
    if let Some(gzipped) = out.into_inner().map_err(io::Error::from)?.gzipped {
        gzipped.finish()?;
    }
    Ok(time)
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
