//! The directories in which the folders appear. They are made anew when packages come or go.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::store::Source;
use crate::store::source::names::{self, Layout};
use crate::vfs::entries::Folder;
use crate::vfs::inode::{DOTS, Ino};
use crate::vfs::stale::Stale;

pub struct Directories {
    by_ino: HashMap<Ino, Directory>,
    last_slot: u32,
}

pub struct Directory {
    /// The directory in SOURCE that backs this one.
    pub path: PathBuf,
    pub parent: Ino,
    pub mtime: SystemTime,
    /// Sorted by inode. An inode therefore marks a place in a listing, whatever comes and goes.
    children: Vec<(Ino, Box<[u8]>)>,
    /// Positions in `children`, sorted by name.
    by_name: Vec<u32>,
}

impl Directories {
    pub fn none() -> Self {
        Self {
            by_ino: HashMap::new(),
            // A child's inode is its offset in a listing.
            last_slot: DOTS as u32,
        }
    }

    pub fn get(&self, ino: Ino) -> Option<&Directory> {
        self.by_ino.get(&ino)
    }

    /// Works out the directories for these folders, and what they make stale.
    pub fn arrange<'a>(
        &self,
        source: &Source,
        layout: Layout,
        folders: impl Iterator<Item = &'a Folder> + Clone,
    ) -> (Self, Vec<Stale>) {
        let paths = folders.clone().map(|folder| source.relative(folder.path()));
        let locations = names::locate(paths, layout);

        let mut arrangement = Arrangement {
            root: source.dir(),
            known: self
                .by_ino
                .iter()
                .map(|(&ino, directory)| (&*directory.path, ino))
                .collect(),
            made: HashMap::new(),
            directories: Directories {
                last_slot: self.last_slot,
                by_ino: HashMap::new(),
            },
        };
        arrangement.directory(b"");
        for (folder, location) in folders.zip(locations) {
            arrangement.add(location.parent, folder.ino(), location.name.into());
        }

        let mut directories = arrangement.directories;
        let mut stale = Vec::new();
        for (&ino, new) in &mut directories.by_ino {
            new.sort();
            let Some(old) = self.get(ino) else {
                continue;
            };
            if old.children == new.children {
                new.mtime = old.mtime;
                continue;
            }
            let all = old
                .children
                .iter()
                .chain(&new.children)
                .map(|(_, name)| name);
            let changed = all.filter(|name| old.child(name) != new.child(name));
            stale.extend(changed.map(|name| Stale::Name {
                parent: ino,
                name: name.clone(),
            }));
            // The listing goes last. Dropping a name waits for any listing that is being read, so
            // the kernel cannot cache the old listing after this.
            stale.push(Stale::Listing(ino));
        }
        (directories, stale)
    }
}

/// The state of `arrange` while it builds the new directories.
struct Arrangement<'a> {
    root: &'a Path,
    /// A directory keeps its inode from one arrangement to the next.
    known: HashMap<&'a Path, Ino>,
    made: HashMap<&'a [u8], Ino>,
    directories: Directories,
}

impl<'a> Arrangement<'a> {
    fn add(&mut self, parent: &'a [u8], child: Ino, name: Box<[u8]>) -> Ino {
        let parent = self.directory(parent);
        self.directories
            .by_ino
            .entry(parent)
            .and_modify(|directory| directory.children.push((child, name)));
        parent
    }

    fn directory(&mut self, relative: &'a [u8]) -> Ino {
        if let Some(&ino) = self.made.get(relative) {
            return ino;
        }
        let mut path = self.root.to_owned();
        let mut ino = Ino::ROOT;
        let mut parent = Ino::ROOT;
        if let (above, name @ [_, ..]) = names::split_last(relative) {
            path.push(OsStr::from_bytes(relative));
            ino = self.known.get(&*path).copied().unwrap_or_else(|| {
                self.directories.last_slot += 1;
                Ino::new(0, self.directories.last_slot)
            });
            parent = self.add(above, ino, name.into());
        }
        let directory = Directory {
            path,
            parent,
            mtime: SystemTime::now(),
            children: Vec::new(),
            by_name: Vec::new(),
        };
        self.directories.by_ino.insert(ino, directory);
        self.made.insert(relative, ino);
        ino
    }
}

impl Directory {
    pub fn child(&self, name: &[u8]) -> Option<Ino> {
        let found = (self.by_name).binary_search_by_key(&name, |&at| name_at(&self.children, at));
        let (ino, _) = &self.children[self.by_name[found.ok()?] as usize];
        Some(*ino)
    }

    pub fn children_after(&self, ino: Ino) -> &[(Ino, Box<[u8]>)] {
        &self.children[self.children.partition_point(|&(child, _)| child <= ino)..]
    }

    fn sort(&mut self) {
        self.children.sort_unstable_by_key(|&(ino, _)| ino);
        self.by_name = (0..self.children.len() as u32).collect();
        self.by_name
            .sort_unstable_by_key(|&at| name_at(&self.children, at));
    }
}

fn name_at(children: &[(Ino, Box<[u8]>)], at: u32) -> &[u8] {
    let (_, name) = &children[at as usize];
    name
}
