//! The packages of SOURCE, and the directories in which their folders appear.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::folder::Folder;
use super::{Ino, Stale};
use crate::store::names::{self, Layout};
use crate::store::{Source, Stamp};

pub struct Tree {
    source: Source,
    layout: Layout,
    by_path: BTreeMap<Arc<OsStr>, Arc<Folder>>,
    /// The folders of removed packages, and since when. A package that is deleted and written
    /// again gets its folder back, with the swap file of whoever is editing in it.
    absent: HashMap<Arc<OsStr>, (Arc<Folder>, Instant)>,
    /// The present and the absent.
    by_id: HashMap<u32, Arc<Folder>>,
    last_id: u32,
    directories: Directories,
}

#[derive(Default)]
pub struct Directories {
    by_ino: HashMap<Ino, Directory>,
    last_slot: u32,
}

pub struct Directory {
    /// The directory of SOURCE that it stands for.
    pub path: PathBuf,
    pub parent: Ino,
    pub mtime: SystemTime,
    /// Sorted by inode. An inode therefore marks a place in a listing, whatever comes and goes.
    children: Vec<(Ino, Box<[u8]>)>,
    /// Positions in `children`, sorted by name.
    by_name: Vec<u32>,
}

impl Tree {
    pub fn new(source: &Source, layout: Layout, mut packages: Vec<(PathBuf, Stamp)>) -> Self {
        // Ids set the order of listings. With this one, a sorted sweep can be prefetched too.
        packages.sort_by_cached_key(|(path, _)| path.file_name().map(OsString::from));
        let mut tree = Self {
            source: source.clone(),
            layout,
            by_path: BTreeMap::new(),
            absent: HashMap::new(),
            by_id: HashMap::with_capacity(packages.len()),
            last_id: 0,
            // Listings use the offsets 1 and 2 for `.` and `..`.
            directories: Directories {
                last_slot: 2,
                ..Directories::default()
            },
        };
        for (path, stamp) in packages {
            tree.add(path, stamp);
        }
        tree.directories = tree.arrange().0;
        tree
    }

    pub fn folder(&self, ino: Ino) -> Option<Arc<Folder>> {
        self.by_id.get(&ino.folder()).cloned()
    }

    pub fn folders(&self) -> Vec<Arc<Folder>> {
        self.by_id.values().cloned().collect()
    }

    pub fn directory(&self, ino: Ino) -> Option<&Directory> {
        self.directories.by_ino.get(&ino)
    }

    /// The folders of the packages at or below a path, in order of path.
    pub fn folders_at(&self, path: &Path) -> Vec<Arc<Folder>> {
        let prefix: OsString = path.join("").into();
        let below = self
            .by_path
            .range::<OsStr, _>((Bound::Included(&*prefix), Bound::Unbounded));
        let below = below
            .take_while(|(path, _)| path.as_bytes().starts_with(prefix.as_bytes()))
            .map(|(_, folder)| folder);
        self.by_path
            .get(path.as_os_str())
            .into_iter()
            .chain(below)
            .cloned()
            .collect()
    }

    pub fn add(&mut self, path: PathBuf, stamp: Stamp) -> Arc<Folder> {
        let path: Arc<OsStr> = path.into_os_string().into();
        let folder = self
            .absent
            .remove(&path)
            .map(|(folder, _)| folder)
            .unwrap_or_else(|| {
                self.last_id += 1;
                Arc::new(Folder::new(self.last_id, Arc::clone(&path), stamp))
            });
        self.by_id
            .insert(folder.ino().folder(), Arc::clone(&folder));
        self.by_path.insert(path, Arc::clone(&folder));
        folder
    }

    pub fn remove(&mut self, folder: &Folder) {
        if let Some((path, folder)) = self.by_path.remove_entry(folder.path().as_os_str()) {
            self.absent.insert(path, (folder, Instant::now()));
        }
    }

    /// Drops and returns the folders that have been absent for `time` and that nobody uses.
    pub fn sweep(&mut self, time: Duration) -> Vec<Arc<Folder>> {
        let swept = self.absent.extract_if(|_, (folder, since)| {
            since.elapsed() >= time && !folder.is_known_to_kernel()
        });
        swept
            .filter_map(|(_, (folder, _))| self.by_id.remove(&folder.ino().folder()))
            .collect()
    }

    /// Works out the directories for the present packages, and what they make stale.
    pub fn arrange(&self) -> (Directories, Vec<Stale>) {
        let paths = self
            .by_path
            .values()
            .map(|folder| self.source.relative(folder.path()));
        let locations = names::locate(paths, self.layout);

        let mut arrangement = Arrangement {
            root: self.source.dir(),
            known: self
                .directories
                .by_ino
                .iter()
                .map(|(&ino, directory)| (&*directory.path, ino))
                .collect(),
            made: HashMap::new(),
            directories: Directories {
                last_slot: self.directories.last_slot,
                ..Directories::default()
            },
        };
        arrangement.directory(b"");
        for (folder, location) in self.by_path.values().zip(locations) {
            arrangement.add(location.parent, folder.ino(), location.name.into());
        }

        let (mut directories, mut stale) = (arrangement.directories, Vec::new());
        for (&ino, new) in &mut directories.by_ino {
            new.sort();
            let Some(old) = self.directory(ino) else {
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
            // After the names: dropping one waits for any listing in flight, which may be the old.
            stale.push(Stale::Listing(ino));
        }
        (directories, stale)
    }

    pub fn adopt(&mut self, directories: Directories) {
        self.directories = directories;
    }
}

/// Directories in the making.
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
        let (mut path, mut ino, mut parent) = (self.root.to_owned(), Ino::ROOT, Ino::ROOT);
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
        let found = self
            .by_name
            .binary_search_by_key(&name, |&at| &self.children[at as usize].1);
        found
            .ok()
            .map(|found| self.children[self.by_name[found] as usize].0)
    }

    pub fn children_after(&self, ino: Ino) -> &[(Ino, Box<[u8]>)] {
        &self.children[self.children.partition_point(|&(child, _)| child <= ino)..]
    }

    fn sort(&mut self) {
        self.children.sort_unstable_by_key(|&(ino, _)| ino);
        self.by_name = (0..self.children.len() as u32).collect();
        self.by_name
            .sort_unstable_by_key(|&at| &self.children[at as usize].1);
    }
}
