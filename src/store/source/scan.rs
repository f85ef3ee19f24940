//! Walking SOURCE. Nothing is opened but directories, and no symlink is followed.

use std::ffi::OsStr;
use std::fs;
use std::mem::{self, MaybeUninit};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FileType, RawDir};

use crate::error::{At, Errno, Error, Result};
use crate::format::name::has_package_extension;
use crate::parallel;
use crate::store::disk::dir::Dir;
use crate::store::disk::file::Stamp;
use crate::store::disk::leftover::Leftover;
use crate::store::index;

/// A directory of packages, or one package file, by its canonical path.
#[derive(Clone, Debug)]
pub struct Source {
    path: PathBuf,
    is_file: bool,
}

#[derive(Default)]
pub struct Scan {
    pub packages: Vec<(PathBuf, Stamp)>,
    /// Files that are named like packages. A running or failed build leaves one.
    pub empty: Vec<PathBuf>,
    pub leftovers: Vec<Leftover>,
    /// The directories that hold a `Packages`.
    pub indexes: Vec<PathBuf>,
    /// Why parts of SOURCE could not be read.
    pub failures: Vec<Error>,
    /// The paths that could not be read, and that may hold more packages.
    pub unread: Vec<PathBuf>,
}

impl Scan {
    /// A path below SOURCE that has gone during the scan is no failure.
    fn note_failure(&mut self, path: &Path, error: Error) {
        if !is_absence(&error) {
            self.unread.push(path.to_owned());
            self.failures.push(error);
        }
    }
}

/// A scan under way. It goes level by level, so that the cores can share each level.
#[derive(Default)]
struct Walk {
    scan: Scan,
    next_level: Vec<PathBuf>,
}

impl Source {
    pub fn new(path: &Path) -> Result<Self> {
        let canonical = path.canonicalize().at(path)?;
        let kind = Stamp::of(&canonical).at(path)?.kind();
        if !kind.is_file() && !kind.is_dir() {
            let cause = "not a directory or a package file";
            return Err(Error::new(Errno::INVAL, cause)).at(path);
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

    /// SOURCE, or if SOURCE is one file its directory. Relative paths start here.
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
    pub(super) fn scan_at(&self, path: &Path, entering: impl Fn(&Dir) + Sync) -> Scan {
        let walk = Mutex::new(Walk::default());
        if path == self.dir() {
            walk.lock().next_level.push(path.to_owned());
            self.add_index_leftovers_above(&mut walk.lock().scan);
        } else {
            match Dir::holding(path) {
                Ok((dir, name)) => self.visit(&dir, name, FileType::Unknown, &walk),
                Err(error) => walk.lock().scan.note_failure(path, error),
            }
        }
        let next_level = || mem::take(&mut walk.lock().next_level);
        while let level @ [_, ..] = &*next_level() {
            parallel::for_each(level, |path| match self.list(path, &entering, &walk) {
                Err(error) if path == self.dir() && is_absence(&error) => {
                    walk.lock().scan.failures.push(error);
                }
                Err(error) => walk.lock().scan.note_failure(path, error),
                Ok(()) => {}
            });
        }
        walk.into_inner().scan
    }

    fn list(&self, path: &Path, entering: impl Fn(&Dir), walk: &Mutex<Walk>) -> Result<()> {
        let dir = Dir::open(path)?;
        entering(&dir);
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut children = RawDir::new(&dir, &mut buffer);
        while let Some(child) = children.next().transpose().at(path)? {
            let name = OsStr::from_bytes(child.file_name().to_bytes());
            self.visit(&dir, name, child.file_type(), walk);
        }
        Ok(())
    }

    fn visit(&self, dir: &Dir, name: &OsStr, kind: FileType, walk: &Mutex<Walk>) {
        let fail = |errno: Errno| {
            let path = dir.join(name);
            let error = Error::from(errno).about(path.display());
            walk.lock().scan.note_failure(&path, error);
        };
        match kind {
            FileType::Unknown => match dir.stamp(name).map(|stamp| stamp.kind()) {
                Ok(FileType::Unknown) => {}
                Err(errno) => fail(errno),
                Ok(kind) => self.visit(dir, name, kind, walk),
            },
            FileType::Directory if !self.is_file && name != "." && name != ".." => {
                walk.lock().next_level.push(dir.join(name))
            }
            FileType::RegularFile if self.wants(name.as_bytes()) => match dir.stamp(name) {
                Ok(Stamp { size: 0, .. }) => walk.lock().scan.empty.push(dir.join(name)),
                Ok(stamp) => walk.lock().scan.packages.push((dir.join(name), stamp)),
                Err(errno) => fail(errno),
            },
            FileType::RegularFile if name == index::PLAIN => {
                walk.lock().scan.indexes.push(dir.path().to_owned())
            }
            FileType::RegularFile => {
                let is_ours = |leftover: &Leftover| {
                    let target = leftover.target.file_name().unwrap_or_default();
                    self.wants(target.as_bytes()) || is_beside_index(leftover)
                };
                let leftover = Leftover::recognise(dir.path(), name.as_bytes()).filter(is_ours);
                walk.lock().scan.leftovers.extend(leftover);
            }
            _ => {}
        }
    }

    /// Adds the leftovers beside an index above SOURCE, for a SOURCE that is a part of a PKGDIR.
    fn add_index_leftovers_above(&self, scan: &mut Scan) {
        for dir in self.dir().ancestors().skip(1).take(2) {
            if Stamp::of(&dir.join(index::PLAIN)).is_ok()
                && let Ok(children) = fs::read_dir(dir)
            {
                let leftovers = children
                    .flatten()
                    .filter_map(|child| Leftover::recognise(dir, child.file_name().as_bytes()));
                scan.leftovers.extend(leftovers.filter(is_beside_index));
            }
        }
    }
}

/// Whether the error shows that there is nothing to scan at a path.
fn is_absence(error: &Error) -> bool {
    [Errno::NOENT, Errno::NOTDIR, Errno::LOOP].contains(&error.errno())
}

fn is_beside_index(leftover: &Leftover) -> bool {
    leftover.target.ends_with(index::PLAIN) || leftover.target.ends_with(index::GZIPPED)
}
