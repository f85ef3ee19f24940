//! Putting each member where `tar -x` would. A member that tar would refuse is hidden, and no
//! member can land outside the tree.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::mem;

use super::tree::{NodeId, ROOT, Tree};
use super::xattrs::XattrTable;
use crate::error::{Result, ensure};
use crate::format::payload::{Content, HardLink, Member, Properties};
use crate::text::Printable;

/// Bounds the memory that one image's tree takes.
const MAX_WEIGHT: usize = 512 << 20;
const MAX_PATH: usize = 4095;
const MAX_NAME: usize = 255;
/// How many symlinks a member's path may lead through.
const MAX_SYMLINKS: u32 = 8;
/// How many hidden members get a log line of their own.
const MAX_WARNINGS: usize = 10;

/// Why a member is hidden.
type Reason = &'static str;

pub struct Extraction {
    tree: Tree,
    xattrs: XattrTable,
    /// The directory in the archive that stands for the root, if the format has one.
    top_folder: Option<&'static str>,
    /// The files that cpio may give further names, by their device and inode numbers.
    by_inode: HashMap<[u32; 3], NodeId>,
    /// How many members are hidden, or lack an attribute.
    omissions: usize,
    warnings: Vec<String>,
}

pub struct Extracted {
    pub tree: Tree,
    pub xattrs: XattrTable,
    /// Lines for the log about what is left out.
    pub warnings: Vec<String>,
}

impl Extraction {
    /// `root` has the properties of the top directory, and of each directory that has no member of
    /// its own. No member changes the top directory.
    pub fn new(root: Properties, top_folder: Option<&'static str>) -> Self {
        Self {
            tree: Tree::new(root),
            xattrs: XattrTable::default(),
            top_folder,
            by_inode: HashMap::new(),
            omissions: 0,
            warnings: Vec::new(),
        }
    }

    pub fn add(&mut self, mut member: Member) -> Result<()> {
        let path = mem::take(&mut member.path);
        let xattrs = mem::take(&mut member.xattrs);
        match self.place(&path, member) {
            Ok(Some(id)) => {
                if let Err(reason) = self.xattrs.set(id, &self.tree[id].content, xattrs) {
                    self.warn(&path, "an extended attribute is not shown", reason);
                }
            }
            Ok(None) => {}
            Err(reason) => self.warn(&path, "not shown", reason),
        }
        ensure!(
            self.tree.weight() <= MAX_WEIGHT,
            "the payload's listing is over the limit of {} MiB",
            MAX_WEIGHT >> 20
        );
        Ok(())
    }

    pub fn finish(mut self) -> Extracted {
        if let more @ 1.. = self.omissions.saturating_sub(MAX_WARNINGS) {
            self.warnings
                .push(format!("{more} more members are not shown, or not in full"));
        }
        Extracted {
            tree: self.tree.finish(),
            xattrs: self.xattrs,
            warnings: self.warnings,
        }
    }

    fn warn(&mut self, path: &[u8], omission: &str, reason: Reason) {
        self.omissions += 1;
        if self.omissions <= MAX_WARNINGS {
            let path = Printable(&path[..path.len().min(MAX_NAME)]);
            self.warnings
                .push(format!("{path}: {omission}, because {reason}"));
        }
    }

    /// Puts a member into the tree, and returns the node that is to get its extended attributes.
    /// There is none for the root, or for a member that only adds a name to an earlier one.
    fn place(&mut self, path: &[u8], member: Member) -> Result<Option<NodeId>, Reason> {
        let names = self.names(path)?;
        let Some((name, above)) = names.split_last() else {
            return match member.content {
                Content::Directory => Ok(None),
                _ => Err("it has no name"),
            };
        };
        let directory = self.make_directories(above)?;
        let properties = member.properties;
        let existing = self.tree[directory].child(name);
        let only_adds_name = matches!(member.link, Some(HardLink::To(_)));
        let id = match (member.link, member.content) {
            (Some(HardLink::To(target)), _) => self
                .link_target(&target)
                .ok_or("it is a hard link to a file that is not in the image")?,
            (Some(HardLink::Inode(inode)), content) => match self.by_inode.entry(inode) {
                Entry::Vacant(new) => *new.insert(self.tree.add(directory, properties, content)),
                Entry::Occupied(known) => {
                    // Any one of a file's names may come with its bytes.
                    if content.len() > 0 {
                        self.tree[*known.get()].content = content;
                    }
                    *known.get()
                }
            },
            (None, Content::Directory)
                if let Some(id) = existing
                    && self.tree[id].is_directory() =>
            {
                self.tree[id].properties = properties;
                id
            }
            (None, Content::Symlink(target)) if !(1..=MAX_PATH).contains(&target.len()) => {
                return Err("its target is empty or too long");
            }
            (None, content) => self.tree.add(directory, properties, content),
        };
        self.tree.link(directory, name, id);
        Ok((!only_adds_name).then_some(id))
    }

    /// The names on the path from the root to a member.
    fn names<'a>(&self, path: &'a [u8]) -> Result<Vec<&'a [u8]>, Reason> {
        if path.len() > MAX_PATH {
            return Err("its path is too long");
        }
        let mut names: Vec<_> = components(path).collect();
        if names.iter().any(|name| name == b"..") {
            return Err("its path has '..' in it");
        }
        if names.iter().any(|name| name.len() > MAX_NAME) {
            return Err("a name in its path is too long");
        }
        if let Some(top) = self.top_folder
            && !names.is_empty()
            && names.remove(0) != top.as_bytes()
        {
            return Err("it is outside the archive's top folder");
        }
        Ok(names)
    }

    /// Like `mkdir -p`. Returns the last directory.
    fn make_directories(&mut self, names: &[&[u8]]) -> Result<NodeId, Reason> {
        let mut directory = ROOT;
        let mut symlinks_left = MAX_SYMLINKS;
        for name in names {
            if self.tree[directory].child(name).is_none() {
                let properties = self.tree[ROOT].properties;
                let made = self.tree.add(directory, properties, Content::Directory);
                self.tree.link(directory, name, made);
            }
            directory = self
                .enter(directory, name, &mut symlinks_left)
                .ok_or("its path leads through something that is not a directory")?;
        }
        Ok(directory)
    }

    fn link_target(&self, path: &[u8]) -> Option<NodeId> {
        let names = self.names(path).ok()?;
        let (name, above) = names.split_last()?;
        let mut symlinks_left = MAX_SYMLINKS;
        let enter = |directory, name: &&[u8]| self.enter(directory, name, &mut symlinks_left);
        let directory = above.iter().try_fold(ROOT, enter)?;
        let target = self.tree[directory].child(name)?;
        (!self.tree[target].is_directory()).then_some(target)
    }

    /// Goes into a subdirectory. Like tar, this follows only relative symlinks without `..`. A
    /// target with `..` fails by itself, because no node has that name.
    fn enter(&self, directory: NodeId, name: &[u8], symlinks_left: &mut u32) -> Option<NodeId> {
        let child = self.tree[directory].child(name)?;
        match &self.tree[child].content {
            Content::Directory => Some(child),
            Content::Symlink(target) if !target.starts_with(b"/") => {
                *symlinks_left = symlinks_left.checked_sub(1)?;
                components(target).try_fold(directory, |from, name| {
                    self.enter(from, name, symlinks_left)
                })
            }
            _ => None,
        }
    }
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let names = path.split(|&byte| byte == b'/');
    names.filter(|name| !matches!(*name, b"" | b"."))
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::format::is_file_name;
    use crate::format::payload::Special;

    const PROPERTIES: Properties = Properties {
        mode: 0,
        uid: 0,
        gid: 0,
        mtime: SystemTime::UNIX_EPOCH,
    };

    fn random_member(rng: &mut fastrand::Rng) -> Member {
        let [path, target] = [(); 2].map(|()| {
            let names =
                (0..rng.usize(..5)).map(|_| ["a", "b", "a", "b", "", ".", ".."][rng.usize(..7)]);
            names.collect::<Vec<_>>().join("/").into_bytes()
        });
        let (content, link) = match rng.u8(..5) {
            0 => (Content::Directory, None),
            1 => (Content::Symlink(target), None),
            2 => (Content::Special(Special::Fifo), Some(HardLink::To(target))),
            3 => (
                Content::Special(Special::Fifo),
                Some(HardLink::Inode([rng.u32(..2); 3])),
            ),
            _ => (Content::Special(Special::Fifo), None),
        };
        Member {
            path,
            properties: PROPERTIES,
            content,
            link,
            xattrs: Default::default(),
        }
    }

    #[test]
    fn any_members_make_a_tree_of_file_names_with_the_right_link_counts() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut extraction = Extraction::new(PROPERTIES, None);
            (0..12).for_each(|_| extraction.add(random_member(&mut rng)).unwrap());
            let tree = extraction.finish().tree;

            let mut names = HashMap::new();
            let mut unvisited = vec![ROOT];
            while let Some(directory) = unvisited.pop() {
                for (name, child) in tree[directory].children_from(0) {
                    assert!(is_file_name(name), "seed {seed}");
                    if tree[child].is_directory() {
                        assert_eq!(tree[child].parent, directory, "seed {seed}");
                        unvisited.push(child);
                    } else {
                        *names.entry(child).or_insert(0) += 1;
                    }
                }
            }
            assert!(
                names.iter().all(|(&id, &count)| tree[id].links == count),
                "seed {seed}"
            );
        }
    }
}
