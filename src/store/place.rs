//! Where Portage looks for a package in a PKGDIR, and under which name:
//!
//! | Build id | xpak | gpkg |
//! |---|---|---|
//! | None | `CATEGORY/PF.tbz2` | `CATEGORY/PF.gpkg.tar` |
//! | `N` | `CATEGORY/PN/PF-N.xpak` | `CATEGORY/PN/PF-N.gpkg.tar` |

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::format::metadata::Identity;
use crate::format::name::FileName;
use crate::format::{Draft, PackageKind};

/// An old layout has all packages in this directory, and Portage still reads it.
const ALL: &str = "All";

/// The directory that is the package's PKGDIR if its path is a proper one, going by its name alone.
pub fn pkgdir_by_name(package: &Path) -> Option<&Path> {
    let name = FileName::parse(package.file_name()?.as_bytes());
    let depth = if name.build_id.is_some() { 3 } else { 2 };
    package.ancestors().nth(depth)
}

pub struct Place<'a> {
    path: &'a Path,
    identity: Identity,
    kind: PackageKind,
    /// The build id in the file name, which may differ from the `BUILD_ID` entry.
    build_id: Option<u64>,
}

impl<'a> Place<'a> {
    /// `None` unless CATEGORY and PF are valid and the file is named after PF.
    pub fn of(path: &'a Path, kind: PackageKind, draft: &Draft) -> Option<Self> {
        let (name, identity) = (
            FileName::parse(path.file_name()?.as_bytes()),
            Identity::of(draft)?,
        );
        (name.pf == identity.pf.as_bytes()).then_some(Self {
            path,
            identity,
            kind,
            build_id: name.build_id,
        })
    }

    pub fn path(&self) -> &'a Path {
        self.path
    }

    pub fn cpv(&self) -> String {
        self.identity.cpv()
    }

    /// What is wrong with the file's name.
    pub fn misnaming(&self) -> Option<&'static str> {
        let name = self.path.file_name()?.as_bytes();
        if self.build_id != Some(0) && name == self.file_name(self.build_id).as_bytes() {
            return None;
        }
        Some(match (self.kind, self.build_id) {
            (PackageKind::Gpkg, _) if !name.ends_with(b".gpkg.tar") => {
                "is a gpkg, but is not named .gpkg.tar"
            }
            (PackageKind::Xpak, _) if name.ends_with(b".gpkg.tar") => {
                "is an xpak, but is named .gpkg.tar"
            }
            (_, None) => "has no build id, but is not named .tbz2",
            _ if name.ends_with(b".tbz2") => "has a build id, but is named .tbz2",
            _ => "does not end in a build id and extension that Portage accepts",
        })
    }

    /// The PKGDIR for which the package's present path is a proper one, if there is any.
    pub fn pkgdir(&self) -> Option<&'a Path> {
        let proper = self.relative(self.build_id);
        let old = Path::new(ALL).join(self.file_name(None));
        let found = [proper, old]
            .into_iter()
            .find(|end| self.path.ends_with(end));
        let found = found.filter(|_| self.build_id != Some(0))?;
        self.path.ancestors().nth(found.components().count())
    }

    /// A free path with a proper file name for the package, in its present directory.
    pub fn free_path_beside(&self, is_free: impl Fn(&Path) -> bool) -> PathBuf {
        let path = |build_id| self.path.with_file_name(self.file_name(build_id));
        path(self.free_build_id(|build_id| is_free(&path(build_id))))
    }

    /// A free and proper path for the package in `pkgdir`.
    pub fn free_path(&self, pkgdir: &Path, is_free: impl Fn(&Path) -> bool) -> PathBuf {
        let path = |build_id| pkgdir.join(self.relative(build_id));
        path(self.free_build_id(|build_id| is_free(&path(build_id))))
    }

    /// The directories in which Portage would look for builds of `other` in this package's PKGDIR.
    pub fn dirs_for(&self, other: &Identity) -> Vec<PathBuf> {
        let Some(pkgdir) = self.pkgdir() else {
            return self.path.parent().map(Path::to_owned).into_iter().collect();
        };
        let category = pkgdir.join(&other.category);
        vec![category.join(&other.pn), category, pkgdir.join(ALL)]
    }

    /// Where a build of `other` goes in this package's format and layout. Outside Portage's usual
    /// directories, that is beside this package.
    pub fn path_for(&self, other: &Identity, build_id: Option<u64>) -> PathBuf {
        let other = Self {
            identity: other.clone(),
            ..*self
        };
        let is_usual = self.path.ends_with(self.relative(self.build_id));
        match self.pkgdir().filter(|_| is_usual) {
            Some(pkgdir) => pkgdir.join(other.relative(build_id)),
            None => self.path.with_file_name(other.file_name(build_id)),
        }
    }

    /// The first build id that is free: none if the package's layout has none, then the
    /// package's own, then 1 and up.
    fn free_build_id(&self, is_free: impl Fn(Option<u64>) -> bool) -> Option<u64> {
        let is_in_own_dir = self
            .path
            .parent()
            .is_some_and(|dir| dir.ends_with(&self.identity.pn));
        let keeps_build_id = self.build_id.is_some() && self.misnaming().is_none();
        let without = (!is_in_own_dir && !keeps_build_id).then_some(None);
        let own = self.build_id.filter(|&own| own > 0).map(Some);
        let mut candidates = without.into_iter().chain(own).chain((1..).map(Some));
        candidates.find(|&build_id| is_free(build_id))?
    }

    fn relative(&self, build_id: Option<u64>) -> PathBuf {
        let mut path = PathBuf::from(&self.identity.category);
        path.extend(build_id.map(|_| &self.identity.pn));
        path.join(self.file_name(build_id))
    }

    fn file_name(&self, build_id: Option<u64>) -> String {
        let pf = &self.identity.pf;
        match (self.kind, build_id) {
            (PackageKind::Gpkg, None) => format!("{pf}.gpkg.tar"),
            (PackageKind::Gpkg, Some(build_id)) => format!("{pf}-{build_id}.gpkg.tar"),
            (_, None) => format!("{pf}.tbz2"),
            (_, Some(build_id)) => format!("{pf}-{build_id}.xpak"),
        }
    }
}
