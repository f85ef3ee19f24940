//! Inode numbers, and what `stat` and listings show of an inode.

use std::time::SystemTime;

use crate::format::payload::Special;
use crate::store::Stamp;

/// The offset in a listing after `.` and `..`.
pub const DOTS: u64 = 2;

/// The slot that stands for a folder itself. Its files have the others.
pub(super) const FOLDER_SLOT: u32 = 0;

/// An inode number: a folder's id, then a slot in that folder. The slots of folder 0 are the
/// directories above the folders.
///
/// For a file in an image, the first half is a flag and the image's id, and the second half is the
/// number of its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);

    /// The flag is not the highest bit, because some programs take inode numbers to be signed.
    const IMAGE_FLAG: u32 = 1 << 30;

    pub(super) fn new(folder: u32, slot: u32) -> Self {
        Self(u64::from(folder) << 32 | u64::from(slot))
    }

    pub(super) fn in_image(image: u32, node: u32) -> Self {
        Self::new(image | Self::IMAGE_FLAG, node)
    }

    pub(super) fn image(self) -> u32 {
        self.folder() & !Self::IMAGE_FLAG
    }

    pub(super) fn folder(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub(super) fn slot(self) -> u32 {
        self.0 as u32
    }

    /// Whether this is a directory of folders, such as the root.
    pub fn is_above_folders(self) -> bool {
        self.folder() == 0
    }

    /// Whether this is an `image` directory, or anything below one.
    pub fn is_in_image(self) -> bool {
        self.folder() & Self::IMAGE_FLAG != 0
    }
}

/// A name in a directory.
pub struct Name {
    pub dir: Ino,
    pub name: Box<[u8]>,
}

impl Name {
    pub fn new(dir: Ino, name: &[u8]) -> Self {
        let name = name.into();
        Self { dir, name }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Directory,
    File,
    Symlink,
    Special(Special),
}

#[derive(Clone, Debug)]
pub struct Attributes {
    pub ino: Ino,
    pub kind: FileKind,
    pub len: u64,
    /// How much of `len` takes no space.
    pub holes: u64,
    pub links: u32,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: SystemTime,
    pub mtime: SystemTime,
}

/// What `SEEK_DATA` and `SEEK_HOLE` look for.
#[derive(Clone, Copy)]
pub enum Region {
    Data,
    Hole,
}

/// What chmod, chown and utimes have set. It is shown, and never stored.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Overrides {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
}

impl Overrides {
    /// Adds these to the `old` overrides of a file that would otherwise show `plain`. sed sets the
    /// mode and owner that a file has anyway. Those are left out, so that they follow the package.
    pub(super) fn on_top_of(self, old: Option<&Self>, plain: &Attributes) -> Option<Self> {
        let old = old.copied().unwrap_or_default();
        let mode = self.mode.map(|mode| mode & 0o7777);
        let merged = Self {
            mode: mode.or(old.mode).filter(|&mode| mode != plain.mode),
            uid: self.uid.or(old.uid).filter(|&uid| uid != plain.uid),
            gid: self.gid.or(old.gid).filter(|&gid| gid != plain.gid),
            atime: self.atime.or(old.atime),
            mtime: self.mtime.or(old.mtime),
        };
        (merged != Self::default()).then_some(merged)
    }
}

impl Attributes {
    pub(super) fn of_folder(ino: Ino, package: &Stamp) -> Self {
        Self {
            ino,
            kind: FileKind::Directory,
            len: 0,
            holes: 0,
            links: 2,
            // Whoever may read the package may enter its folder.
            mode: package.mode & 0o666 | (package.mode & 0o444) >> 2,
            uid: package.uid,
            gid: package.gid,
            atime: package.mtime(),
            mtime: package.mtime(),
        }
    }

    pub(super) fn with(self, overrides: Option<&Overrides>) -> Self {
        let Some(set) = overrides else { return self };
        Self {
            mode: set.mode.unwrap_or(self.mode),
            uid: set.uid.unwrap_or(self.uid),
            gid: set.gid.unwrap_or(self.gid),
            atime: set.atime.unwrap_or(self.atime),
            mtime: set.mtime.unwrap_or(self.mtime),
            ..self
        }
    }
}

/// Receives one child of a listing: its name, its attributes and the offset of the next child.
/// Returns false if the listing is full.
pub trait Sink: FnMut(&[u8], &Attributes, u64) -> bool {}
impl<F: FnMut(&[u8], &Attributes, u64) -> bool> Sink for F {}
