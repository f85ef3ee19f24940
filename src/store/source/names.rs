//! The names of folders. They come from the set of package paths alone, so they are the same
//! whatever order the files were found in, and no two packages share one.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::format::is_file_name;
use crate::format::name::FileName;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// One level of folders, named after each package's name and version.
    #[default]
    Flat,
    /// The directories of SOURCE, with each package's extension dropped.
    Tree,
}

/// Where a package's folder is in the mount.
#[derive(Debug, PartialEq, Eq)]
pub struct Location<'a> {
    /// The directories that lead to it, joined with `/`.
    pub parent: &'a [u8],
    pub name: Vec<u8>,
}

struct Candidate<'a> {
    /// The package's position among the paths.
    at: usize,
    dir: &'a [u8],
    file: &'a [u8],
    parsed: FileName<'a>,
}

impl<'a> Candidate<'a> {
    fn new(at: usize, path: &'a Path) -> Self {
        let (dir, file) = split_last(path.as_os_str().as_bytes());
        Self {
            at,
            dir,
            file,
            parsed: FileName::parse(file),
        }
    }

    /// The package's directory, or the one above if that is named after the package.
    fn place(&self) -> &'a [u8] {
        let (above, last) = split_last(self.dir);
        if self.parsed.pn == Some(last) {
            above
        } else {
            self.dir
        }
    }
}

/// Names the folder of each package, given the paths below SOURCE.
pub fn locate<'a>(paths: impl Iterator<Item = &'a Path>, layout: Layout) -> Vec<Location<'a>> {
    let mut candidates: Vec<_> = paths
        .enumerate()
        .map(|(at, path)| Candidate::new(at, path))
        .collect();
    // Of several packages that want one name, the first in this order gets it.
    candidates.sort_unstable_by_key(|c| {
        (
            c.parsed.pf,
            Reverse(c.parsed.build_id),
            c.parsed.rank,
            c.dir,
            c.file,
        )
    });

    let mut taken: HashMap<&[u8], HashSet<Vec<u8>>> = HashMap::new();
    let mut waiting = Vec::with_capacity(candidates.len());
    for builds in candidates.chunk_by(|a, b| a.parsed.pf == b.parsed.pf) {
        let needs_prefix = layout == Layout::Flat
            && builds
                .iter()
                .any(|build| build.place() != builds[0].place());
        waiting.extend(builds.iter().map(|build| (build, needs_prefix)));
    }
    if layout == Layout::Tree {
        for mut dir in candidates.iter().map(|candidate| candidate.dir) {
            while let (above, name @ [_, ..]) = split_last(dir) {
                taken.entry(above).or_default().insert(name.to_vec());
                dir = above;
            }
        }
    }

    let mut locations: Vec<_> = candidates
        .iter()
        .map(|_| Location {
            parent: b"",
            name: Vec::new(),
        })
        .collect();
    let mut choice = usize::from(layout == Layout::Tree);
    while !waiting.is_empty() {
        waiting.retain(|&(candidate, needs_prefix)| {
            let parent = if layout == Layout::Tree {
                candidate.dir
            } else {
                b""
            };
            let name = nth_choice(candidate, needs_prefix, choice);
            let is_granted =
                is_file_name(&name) && taken.entry(parent).or_default().insert(name.clone());
            if is_granted {
                locations[candidate.at] = Location { parent, name };
            }
            !is_granted
        });
        choice += 1;
    }
    locations
}

/// The name that a package asks for in round `choice`: first the plain name, then with its build
/// id, then with its extension too, and after that with a number.
fn nth_choice(candidate: &Candidate<'_>, needs_prefix: bool, choice: usize) -> Vec<u8> {
    let mut name = Vec::new();
    if needs_prefix && !candidate.place().is_empty() {
        name.extend(
            candidate
                .place()
                .iter()
                .map(|&byte| if byte == b'/' { b':' } else { byte }),
        );
        name.push(b':');
    }
    name.extend([candidate.parsed.pf, candidate.parsed.stem, candidate.file][choice.min(2)]);
    if choice > 2 {
        name.extend(format!("~{}", choice - 1).bytes());
        name.drain(..name.len().saturating_sub(255));
    }
    name
}

/// Splits a relative path before its last component.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((b"", path), |slash| (&path[..slash], &path[slash + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the names, with the files found in either order.
    fn assert_names(layout: Layout, expected: &[(&str, &str)]) {
        for cases in [expected.to_vec(), expected.iter().rev().copied().collect()] {
            let locations = locate(cases.iter().map(|(path, _)| Path::new(path)), layout);
            for ((path, folder), location) in cases.iter().zip(locations) {
                let (parent, name) = split_last(folder.as_bytes());
                assert_eq!(
                    location,
                    Location {
                        parent,
                        name: name.to_vec()
                    },
                    "{path}"
                );
            }
        }
    }

    #[test]
    fn a_folder_is_named_after_its_pf() {
        assert_names(
            Layout::Flat,
            &[
                ("app-misc/foo-1.0.tbz2", "foo-1.0"),
                ("app-misc/bar/bar-1.0-1.gpkg.tar", "bar-1.0"),
                ("app-misc/keys-20220406.gpkg.tar", "keys-20220406"),
                ("hello-2.0-1.x86_64.rpm", "hello-2.0-1.x86_64"),
                ("notes.xpak", "notes"),
            ],
        );
    }

    #[test]
    fn the_highest_build_id_takes_the_plain_name() {
        assert_names(
            Layout::Flat,
            &[
                ("app-misc/foo/foo-1.0-9.xpak", "foo-1.0-9"),
                ("app-misc/foo/foo-1.0-10.xpak", "foo-1.0"),
                ("app-misc/foo-1.0.tbz2", "foo-1.0.tbz2"),
            ],
        );
    }

    #[test]
    fn a_pf_in_several_places_takes_its_place_as_a_prefix() {
        assert_names(
            Layout::Flat,
            &[
                ("acct-user/qemu/qemu-0-1.xpak", "acct-user:qemu-0-1"),
                ("acct-user/qemu/qemu-0-2.xpak", "acct-user:qemu-0"),
                ("arm/acct-group/qemu-0.tbz2", "arm:acct-group:qemu-0"),
                ("qemu-0.tbz2", "qemu-0"),
            ],
        );
    }

    #[test]
    fn gpkg_wins_a_tie() {
        assert_names(
            Layout::Flat,
            &[
                ("a/foo-1.0.tbz2", "foo-1.0.tbz2"),
                ("a/foo-1.0.gpkg.tar", "foo-1.0"),
            ],
        );
    }

    #[test]
    fn every_package_gets_a_usable_name_of_its_own() {
        assert_names(
            Layout::Flat,
            &[
                ("a/foo-1.gpkg.tar", "foo-1"),
                ("a/foo-1.tbz2", "foo-1.tbz2"),
                ("a/foo/foo-1.tbz2", "foo-1.tbz2~2"),
                (".xpak", ".xpak"),
                ("...xpak", "...xpak"),
            ],
        );
        let deep = format!("{}/x.xpak", "d".repeat(255));
        assert_names(
            Layout::Flat,
            &[
                (&deep, &format!("{}:x.xpak~2", "d".repeat(246))),
                ("x.xpak", "x"),
            ],
        );
    }

    #[test]
    fn the_tree_layout_mirrors_source() {
        assert_names(
            Layout::Tree,
            &[
                ("app-misc/foo/foo-1.0-1.xpak", "app-misc/foo/foo-1.0-1.xpak"),
                ("app-misc/foo/foo-1.0-1.gpkg.tar", "app-misc/foo/foo-1.0-1"),
                ("app-misc/foo/foo-1.0-2.xpak", "app-misc/foo/foo-1.0-2"),
                ("app-misc/foo.xpak", "app-misc/foo.xpak"),
            ],
        );
    }
}
