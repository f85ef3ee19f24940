//! Walking SOURCE. Nothing is opened but directories, and no symlink is followed.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, RawDir};

use super::dir::Dir;
use super::file::Stamp;
use super::index;
use super::leftover::{Kind, Leftover};
use crate::error::{At, Errno, Error, Result};
use crate::format::name::has_package_extension;

/// A directory of packages, or one package file, by its canonical path.
#[derive(Clone, Debug)]
pub struct Source {
    path: PathBuf,
    is_file: bool,
}

#[derive(Default)]
pub struct Scan {
    /// Sorted by path.
    pub packages: Vec<(PathBuf, Stamp)>,
    pub leftovers: Vec<Leftover>,
    /// The directories that hold a `Packages`.
    pub indexes: Vec<PathBuf>,
    /// Why parts of SOURCE could not be read.
    pub failures: Vec<Error>,
}

impl Source {
    pub fn new(path: &Path) -> Result<Self> {
        let canonical = path.canonicalize().at(path)?;
        let kind = Stamp::of(&canonical).at(path)?.kind();
        if !kind.is_file() && !kind.is_dir() {
            return Err(Error::new(
                Errno::INVAL,
                "not a directory or a package file",
            ))
            .at(path);
        }
        let source = Self {
            path: canonical,
            is_file: kind.is_file(),
        };
        Dir::open(source.dir())?;
        Ok(source)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The directory that packages are named from.
    pub fn dir(&self) -> &Path {
        self.path
            .parent()
            .filter(|_| self.is_file)
            .unwrap_or(&self.path)
    }

    /// A package's path as messages show it.
    pub fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(self.dir()).unwrap_or(path)
    }

    /// Whether a file of this name, in a directory of SOURCE, would be shown.
    pub(super) fn wants(&self, name: &[u8]) -> bool {
        if self.is_file {
            self.path
                .file_name()
                .is_some_and(|own| own.as_bytes() == name)
        } else {
            has_package_extension(name)
        }
    }

    pub(super) fn is_file(&self) -> bool {
        self.is_file
    }

    pub fn scan(&self) -> Scan {
        self.scan_at(self.dir(), |_| {})
    }

    /// Scans what is at `path` now: a directory of SOURCE, a file in one, or nothing.
    /// `entering` sees each directory before it is read.
    pub(super) fn scan_at(&self, path: &Path, mut entering: impl FnMut(&Dir)) -> Scan {
        let mut scan = Scan::default();
        let mut pending = Vec::new();
        match Dir::holding(path) {
            _ if path == self.dir() => pending.push(path.to_owned()),
            Ok((dir, name)) => self.visit(&dir, name, FileType::Unknown, &mut scan, &mut pending),
            Err(_) => {}
        }
        let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
        while let Some(path) = pending.pop() {
            let listed = Dir::open(&path).and_then(|dir| {
                entering(&dir);
                let mut children = RawDir::new(&dir, &mut buffer);
                while let Some(child) = children.next().transpose().at(&path)? {
                    let name = OsStr::from_bytes(child.file_name().to_bytes());
                    self.visit(&dir, name, child.file_type(), &mut scan, &mut pending);
                }
                Ok(())
            });
            // A directory that went while we walked is no failure, unless it is SOURCE.
            scan.failures.extend(
                listed
                    .err()
                    .filter(|error| error.errno() != Errno::NOENT || path == self.dir()),
            );
        }
        if path == self.dir() {
            self.add_index_leftovers_above(&mut scan);
        }
        scan.packages
            .sort_unstable_by(|a, b| a.0.as_os_str().cmp(b.0.as_os_str()));
        scan
    }

    fn visit(
        &self,
        dir: &Dir,
        name: &OsStr,
        kind: FileType,
        scan: &mut Scan,
        pending: &mut Vec<PathBuf>,
    ) {
        let kind = if kind == FileType::Unknown {
            dir.stamp(name).map_or(kind, |stamp| stamp.kind())
        } else {
            kind
        };
        if kind.is_dir() && !self.is_file && name != "." && name != ".." {
            pending.push(dir.join(name));
        } else if !kind.is_file() {
        } else if self.wants(name.as_bytes()) {
            match dir.stamp(name) {
                // A running or failed build leaves an empty file.
                Ok(stamp) if stamp.size > 0 => scan.packages.push((dir.join(name), stamp)),
                Ok(_) | Err(Errno::NOENT) => {}
                Err(errno) => scan
                    .failures
                    .push(Error::from(errno).about(dir.join(name).display())),
            }
        } else if name == index::PLAIN {
            scan.indexes.push(dir.path().to_owned());
        } else {
            let is_ours = |leftover: &Leftover| {
                let target = leftover.target.file_name().unwrap_or_default().as_bytes();
                !self.is_file || self.wants(target) || target.starts_with(index::PLAIN.as_bytes())
            };
            scan.leftovers
                .extend(Leftover::recognise(dir.path(), name.as_bytes()).filter(is_ours));
        }
    }

    /// The index of a part of a PKGDIR lies outside it.
    fn add_index_leftovers_above(&self, scan: &mut Scan) {
        for dir in self.dir().ancestors().skip(1).take(2) {
            for (name, kind) in [
                (index::PLAIN, Kind::Staged),
                (index::GZIPPED, Kind::Staged),
                (index::PLAIN, Kind::Lock),
            ] {
                let leftover = Leftover {
                    target: dir.join(name),
                    kind,
                };
                scan.leftovers
                    .extend(Stamp::of(&leftover.path()).is_ok().then_some(leftover));
            }
        }
    }
}
