//! Which copies of moved packages are still missing, and where each of them goes.
//!
//! The directories of the new names are read here, whether or not they are in SOURCE.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Errno, Error, Result};
use crate::format::metadata::{Form, Identity};
use crate::format::name::{FileName, has_package_extension};
use crate::format::{Draft, PackageKind};
use crate::store::Reader;
use crate::store::disk::leftover::Leftover;
use crate::store::place::Place;

/// A package, and one name that it moves to.
pub struct Wanted<'a> {
    pub original: &'a Path,
    pub form: Form,
    place: Place<'a>,
    build: Build,
}

/// What tells one build of a version from another, under any name.
#[derive(Clone)]
struct Build {
    time: String,
    kind: PackageKind,
    flags: String,
    id: Option<u64>,
}

/// The files that have one name and version. The build is `None` for a file that cannot be read.
type Files = Vec<(PathBuf, Option<Build>)>;

impl<'a> Wanted<'a> {
    pub fn new(original: &'a Path, kind: PackageKind, draft: &Draft, form: Form) -> Result<Self> {
        let place = Place::of(original, kind, draft);
        let Some(place) = place.filter(|place| place.misnaming().is_none()) else {
            let cause = "it cannot move while it has the wrong file name; see xpakfs check";
            return Err(Error::new(Errno::INVAL, cause));
        };
        Ok(Self {
            original,
            form,
            place,
            build: Build::of(original, kind, draft),
        })
    }

    /// Equal for the builds of one version that move to one name. The nearest originals sort first,
    /// so that a chain goes on from its latest copy.
    fn group(&self) -> (usize, String, Vec<PathBuf>, String) {
        let identity = self.form.identity();
        let from = self.place.cpv();
        let dirs = self.place.dirs_for(&identity);
        (self.form.moves, from, dirs, identity.cpv())
    }

    /// Whether a later build has the one place that a layout with no build ids offers the copy.
    fn is_rebuilt(&self, files: &Files) -> bool {
        let place = self.place.path_for(&self.form.identity(), None);
        let is_later = |build: &Build| build.seconds() > self.build.seconds();
        self.build.id.is_none()
            && files.iter().any(|(path, build)| {
                path.parent() == place.parent()
                    && build_id(path).is_none()
                    && build.as_ref().is_some_and(is_later)
            })
    }

    /// The build's own id if that is free, or else the next after the highest.
    fn free_path(&self, files: &Files) -> Result<PathBuf> {
        let path = |id| self.place.path_for(&self.form.identity(), id);
        let own = path(self.build.id);
        let paths = files.iter().map(|(path, _)| path);
        let beside: Vec<_> = paths.filter(|file| file.parent() == own.parent()).collect();
        let Some(taken) = beside.iter().find(|file| build_id(file) == self.build.id) else {
            return Ok(own);
        };
        let highest = beside.iter().filter_map(|file| build_id(file)).max();
        match self.build.id.and(highest).and_then(|id| id.checked_add(1)) {
            Some(next) => Ok(path(Some(next))),
            None => {
                let cause = format!(
                    "{} is another build, and this layout has no build id to keep them apart; \
                     delete one of the two",
                    taken.display()
                );
                Err(Error::new(Errno::EXIST, cause))
            }
        }
    }
}

impl Build {
    fn of(path: &Path, kind: PackageKind, draft: &Draft) -> Self {
        Self {
            time: draft.text("BUILD_TIME"),
            kind,
            flags: draft.text("USE"),
            id: build_id(path),
        }
    }

    fn seconds(&self) -> u64 {
        self.time.parse().unwrap_or(0)
    }

    /// From 1 to 3 if `other` may be a copy of this build, higher for a closer match, or else 0.
    fn likeness(&self, other: &Self) -> u8 {
        if self.time != other.time {
            0
        } else if (self.kind, &self.flags) != (other.kind, &other.flags) {
            1
        } else {
            2 + u8::from(self.id == other.id)
        }
    }
}

pub struct Planner<'a> {
    reader: &'a Reader,
    listings: HashMap<PathBuf, Vec<OsString>>,
    /// By the directories that were searched and the name and version, with the planned copies.
    known: HashMap<(Vec<PathBuf>, String), Files>,
}

impl<'a> Planner<'a> {
    pub fn new(reader: &'a Reader) -> Self {
        Self {
            reader,
            listings: HashMap::new(),
            known: HashMap::new(),
        }
    }

    /// The copies that are missing, each with its path or the reason why it can have none.
    pub fn plan<'w>(&mut self, mut all: Vec<Wanted<'w>>) -> Vec<(Wanted<'w>, Result<PathBuf>)> {
        all.sort_by_cached_key(|wanted| (wanted.group(), wanted.build.id, wanted.original));
        let mut all = all.into_iter().peekable();
        let mut missing = Vec::new();
        while let Some(first) = all.next() {
            let key = first.group();
            let files = self.files_for(&first);
            let mut group = vec![first];
            group.extend(std::iter::from_fn(|| {
                all.next_if(|next| next.group() == key)
            }));
            drop_done(&mut group, files);
            for wanted in group {
                if wanted.is_rebuilt(files) {
                    continue;
                }
                let path = wanted.free_path(files);
                if let Ok(path) = &path {
                    files.push((path.clone(), Some(wanted.build.clone())));
                }
                missing.push((wanted, path));
            }
        }
        missing
    }

    /// What killed processes have left in the directories that `plan` has read.
    pub fn leftovers(&self) -> impl Iterator<Item = Leftover> {
        self.listings.iter().flat_map(|(dir, names)| {
            let names = names.iter();
            names.filter_map(|name| Leftover::recognise(dir, name.as_bytes()))
        })
    }

    fn files_for(&mut self, wanted: &Wanted<'_>) -> &mut Files {
        let identity = wanted.form.identity();
        let key = (wanted.place.dirs_for(&identity), identity.cpv());
        self.known.entry(key).or_insert_with_key(|(dirs, cpv)| {
            let mut files = Vec::new();
            for dir in dirs {
                let names = self.listings.entry(dir.clone());
                for name in names.or_insert_with(|| list(dir)) {
                    if is_named(name.as_bytes(), &identity.pf) {
                        let path = dir.join(name);
                        let build = read_build(self.reader, &path, cpv);
                        files.push((path, build));
                    }
                }
            }
            files
        })
    }
}

/// A move is done if the new name has a build with the same `BUILD_TIME`. Several builds can share
/// that time, so each file there answers for only one original: the one that is most like it.
fn drop_done(originals: &mut Vec<Wanted<'_>>, files: &Files) {
    let mut unclaimed: Vec<_> = files.iter().flat_map(|(_, build)| build).collect();
    for likeness in (1..=3).rev() {
        originals.retain(|original| {
            let mut copies = unclaimed.iter();
            let copy = copies.position(|copy| original.build.likeness(copy) >= likeness);
            copy.map(|at| unclaimed.swap_remove(at)).is_none()
        });
    }
}

/// A directory that cannot be read counts as empty. The copy will fail there, and say why.
fn list(dir: &Path) -> Vec<OsString> {
    let children = fs::read_dir(dir).into_iter().flatten().flatten();
    children.map(|child| child.file_name()).collect()
}

fn is_named(file: &[u8], pf: &str) -> bool {
    file.starts_with(pf.as_bytes())
        && has_package_extension(file)
        && FileName::parse(file).pf == pf.as_bytes()
}

/// `None` unless the file is a build of `cpv`.
fn read_build(reader: &Reader, path: &Path, cpv: &str) -> Option<Build> {
    let opened = reader.open(path).ok()?;
    let draft = opened.draft().ok()?;
    (Identity::of(&draft)?.cpv() == cpv).then(|| Build::of(path, opened.package.kind(), &draft))
}

pub fn build_id(path: &Path) -> Option<u64> {
    FileName::parse(path.file_name()?.as_bytes()).build_id
}
