//! `Packages` and `Packages.gz` on disk: where they are, and reading them.

use std::ffi::OsStr;
use std::fs::File;
use std::io::BufReader;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use crate::error::{At, Errno, Error, Result};
use crate::format::index::Block;
use crate::store::disk::access::{Caller, check_replaceable};
use crate::store::disk::file::{OpenFile, Stamp};
use crate::store::times::{IndexTime, Timing};

pub const PLAIN: &str = "Packages";
pub const GZIPPED: &str = "Packages.gz";

pub(super) const BUFFER: usize = 128 << 10;

/// The directories that may be a package's PKGDIR in Portage's layouts, nearest first.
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
    let path = stanza.path()?;
    let path = Path::new(OsStr::from_bytes(&path));
    Some(dir.join(path.strip_prefix("/").unwrap_or(path)))
}

/// Opens an index file that is to be replaced.
pub fn open(path: &Path) -> Result<Option<OpenFile>> {
    let opened = exists(path)?.then(|| OpenFile::open(path));
    opened.transpose().at(path)
}

/// False if there is nothing at the path, or a directory. Fails unless the file could be replaced,
/// which only a regular file can be.
fn exists(path: &Path) -> Result<bool> {
    match Stamp::of(path).map(|stamp| stamp.kind()) {
        Ok(FileType::RegularFile) => Ok(true),
        Ok(FileType::Directory | FileType::Symlink) if path.is_dir() => Ok(false),
        Ok(FileType::Symlink) => {
            let target = path.read_link().unwrap_or_default();
            let cause = format!("it is a symlink to {}", target.display());
            Err(Error::new(Errno::LOOP, cause))
        }
        Ok(_) => Err(Error::new(Errno::IO, "not a regular file")),
        Err(error) if error.errno() == Errno::NOENT => Ok(false),
        Err(error) => Err(error),
    }
    .at(path)
}

/// Opens an index file only to learn what it lists. `None` if the path leads to no regular file:
/// other programs use the name too, and RPM repositories have a directory called `Packages`.
pub fn open_following(path: &Path) -> Result<Option<OpenFile>> {
    match Stamp::of(path).map(|stamp| stamp.kind()) {
        Ok(FileType::RegularFile) => OpenFile::open(path).map(Some),
        Ok(FileType::Symlink) => match path.canonicalize() {
            Ok(target) if target.is_file() => OpenFile::open(&target).map(Some),
            _ => Ok(None),
        },
        Err(error) if error.errno() != Errno::NOENT => Err(error),
        _ => Ok(None),
    }
    .at(path)
}

/// The stamp of the index in `dir`, and the times that its next version would get now.
pub(super) fn next_time(dir: &Path, timing: Timing) -> Result<Option<(Stamp, IndexTime)>> {
    let path = dir.join(PLAIN);
    let Some(OpenFile { file, stamp }) = open(&path)? else {
        return Ok(None);
    };
    let mut header = Block::default();
    header.read_next(&mut BufReader::new(file)).at(&path)?;
    Ok(Some((
        stamp,
        IndexTime::after(&stamp, header.get("TIMESTAMP"), timing),
    )))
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
    for path in [PLAIN, GZIPPED].map(|name| dir.join(name)) {
        if exists(&path)? {
            check_replaceable(&path, caller)?;
        }
    }
    Ok(())
}

/// Visits each stanza with its offset, and returns the header.
pub fn read(file: &File, mut visit: impl FnMut(&Block, u64)) -> Result<Block> {
    let mut reader = BufReader::with_capacity(BUFFER, file);
    let mut header = Block::default();
    let mut stanza = Block::default();
    header.read_next(&mut reader)?;
    let mut offset = header.bytes().len() as u64;
    while stanza.read_next(&mut reader)? {
        visit(&stanza, offset);
        offset += stanza.bytes().len() as u64;
    }
    Ok(header)
}
