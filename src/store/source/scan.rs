//! Walking SOURCE. No package is opened, and no symlink is followed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::mem::{self, MaybeUninit};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FileType, RawDir};

use super::hidden::{Hidden, topmost_hidden};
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

#[derive(Clone, Default)]
pub struct Scan {
    pub packages: Vec<(PathBuf, Stamp)>,
    /// Files that are named like packages. A running or failed build leaves one.
    pub empty: Vec<PathBuf>,
    pub leftovers: Vec<Leftover>,
    /// The directories that hold a `Packages`, and that are not in a hidden one.
    pub(super) indexes: Vec<PathBuf>,
    /// Whether there are symlinks, behind which an index may list more packages.
    pub has_links: bool,
    /// Why parts of SOURCE could not be read.
    pub failures: Vec<Error>,
    /// The paths that could not be read, and that may hold more packages.
    pub unread: Vec<PathBuf>,
}

impl Scan {
    pub fn leave_out(&mut self, files: &HashSet<PathBuf>) {
        self.packages.retain(|(path, _)| !files.contains(path));
    }

    /// A path below SOURCE that has gone during the scan is no failure.
    fn note_failure(&mut self, path: &Path, error: Error) {
        if !is_absence(&error) {
            self.unread.push(path.to_owned());
            self.failures.push(error);
        }
    }
}

/// A scan under way. It goes level by level, so that the cores can share each level.
struct Walk<'a> {
    source: &'a Source,
    hidden: &'a Hidden,
    scan: Mutex<Scan>,
    next_level: Mutex<Vec<PathBuf>>,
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

    /// Scans the files of the binhost.
    pub fn scan(&self) -> Scan {
        self.scan_at(self.dir(), &Hidden::only_listed(self.dir()), |_| {})
    }

    /// Scans what is at `path` now: a directory of SOURCE, a file in one, or nothing.
    /// `entering` sees each directory before it is read.
    pub(super) fn scan_at(
        &self,
        path: &Path,
        hidden: &Hidden,
        entering: impl Fn(&Dir) + Sync,
    ) -> Scan {
        let walk = Walk {
            source: self,
            hidden,
            scan: Mutex::default(),
            next_level: Mutex::default(),
        };
        if path == self.dir() {
            walk.next_level.lock().push(path.to_owned());
            self.add_index_leftovers_above(&mut walk.scan.lock());
        } else {
            match Dir::holding(path) {
                Ok((dir, name)) => walk.visit(&dir, name, FileType::Unknown),
                Err(error) => walk.scan.lock().note_failure(path, error),
            }
        }
        let next_level = || mem::take(&mut *walk.next_level.lock());
        while let level @ [_, ..] = &*next_level() {
            parallel::for_each(level, |path| match walk.list(path, &entering) {
                Err(error) if path == self.dir() && is_absence(&error) => {
                    walk.scan.lock().failures.push(error);
                }
                Err(error) => walk.scan.lock().note_failure(path, error),
                Ok(()) => {}
            });
        }
        walk.scan.into_inner()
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

impl Walk<'_> {
    fn list(&self, path: &Path, entering: impl Fn(&Dir)) -> Result<()> {
        let dir = Dir::open(path)?;
        entering(&dir);
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut children = RawDir::new(&dir, &mut buffer);
        while let Some(child) = children.next().transpose().at(path)? {
            let name = OsStr::from_bytes(child.file_name().to_bytes());
            self.visit(&dir, name, child.file_type());
        }
        Ok(())
    }

    fn visit(&self, dir: &Dir, name: &OsStr, kind: FileType) {
        let source = self.source;
        match kind {
            FileType::Unknown => match dir.stamp(name).map(|stamp| stamp.kind()) {
                Ok(FileType::Unknown) => {}
                Err(errno) => self.fail(&dir.join(name), errno),
                Ok(kind) => self.visit(dir, name, kind),
            },
            FileType::Directory if !source.is_file && name != "." && name != ".." => {
                let path = dir.join(name);
                if self.hidden.admits(&path, &path) {
                    self.next_level.lock().push(path);
                }
            }
            FileType::RegularFile if source.wants(name.as_bytes()) => self.visit_package(dir, name),
            FileType::RegularFile | FileType::Symlink if name == index::PLAIN => {
                let is_visible = topmost_hidden(source.dir(), dir.path()).is_none();
                let holder = is_visible.then(|| dir.path().to_owned());
                self.scan.lock().indexes.extend(holder);
            }
            FileType::RegularFile => {
                let is_ours = |leftover: &Leftover| {
                    let target = leftover.target.file_name().unwrap_or_default();
                    source.wants(target.as_bytes()) || is_beside_index(leftover)
                };
                let leftover = Leftover::recognise(dir.path(), name.as_bytes()).filter(is_ours);
                self.scan.lock().leftovers.extend(leftover);
            }
            FileType::Symlink => self.scan.lock().has_links = true,
            _ => {}
        }
    }

    fn visit_package(&self, dir: &Dir, name: &OsStr) {
        let path = dir.join(name);
        if self.hidden.admits(dir.path(), &path) {
            match dir.stamp(name) {
                Ok(Stamp { size: 0, .. }) => self.scan.lock().empty.push(path),
                Ok(stamp) => self.scan.lock().packages.push((path, stamp)),
                Err(errno) => self.fail(&path, errno),
            }
        }
    }

    fn fail(&self, path: &Path, errno: Errno) {
        let error = Error::from(errno).about(path.display());
        self.scan.lock().note_failure(path, error);
    }
}

/// Whether the error shows that there is nothing to scan at a path.
fn is_absence(error: &Error) -> bool {
    [Errno::NOENT, Errno::NOTDIR, Errno::LOOP].contains(&error.errno())
}

fn is_beside_index(leftover: &Leftover) -> bool {
    leftover.target.ends_with(index::PLAIN) || leftover.target.ends_with(index::GZIPPED)
}
