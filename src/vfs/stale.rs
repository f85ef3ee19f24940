//! The kernel caches names, attributes and listings. When one of them changes other than by a
//! request from the kernel, the change is announced here, and `fuse` passes it on.

use std::sync::mpsc::{Receiver, Sender, channel};

use super::inode::Ino;

/// Something that the kernel may have cached, and that has changed.
#[derive(Debug, PartialEq, Eq)]
pub enum Stale {
    Name {
        parent: Ino,
        name: Box<[u8]>,
    },
    /// A name that the kernel is to look up again. If its inode is the same, the kernel keeps what
    /// it has cached below that name.
    Doubtful {
        parent: Ino,
        name: &'static [u8],
    },
    Attributes(Ino),
    Listing(Ino),
    /// A file's attributes and its pages.
    Bytes(Ino),
}

impl Stale {
    /// The folder, if this is about a name in one.
    pub fn folder(&self) -> Option<Ino> {
        match *self {
            Self::Name { parent, .. } | Self::Doubtful { parent, .. } => {
                Some(parent).filter(|parent| !parent.is_above_folders())
            }
            Self::Attributes(_) | Self::Listing(_) | Self::Bytes(_) => None,
        }
    }
}

#[derive(Clone)]
pub struct Announcer(Sender<Stale>);

impl Announcer {
    pub fn new() -> (Self, Receiver<Stale>) {
        let (sender, receiver) = channel();
        (Self(sender), receiver)
    }

    pub fn announce(&self, stale: Stale) {
        // Nobody listens once the mount has ended.
        self.0.send(stale).ok();
    }
}
