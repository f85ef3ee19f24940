//! Each package's payload as the read-only directory `image`.
//!
//! Nothing is decompressed until someone looks inside the directory. Then the whole payload is
//! decompressed at once, because only its end shows that it is sound. An inode of an image never
//! changes.
//!
//! - `registry` knows which image each folder shows.
//! - `listing` is the result of that first pass: a `tree` of nodes and their `xattrs`, which
//!   `extraction` builds from the archive's members.
//! - `spool` is a cache on disk of the decompressed archives, in chunks of a fixed length.
//! - `cursors` are paused decoders, which supply the chunks that the spool lacks.
//! - `unpacker` serves listings and bytes from those parts.

mod cursors;
mod extraction;
mod listing;
mod registry;
mod spool;
mod tree;
mod unpacker;
mod xattrs;

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use self::listing::Listing;
use self::registry::{Image, Registry};
use self::spool::Spool;
use self::tree::{Node, NodeId, ROOT};
use self::unpacker::{Unpacker, read_payload};
use super::inode::{Attributes, DOTS, FileKind, Ino, Region, Sink};
use crate::error::{Errno, Result};
use crate::format::payload::{Content, Properties};
use crate::store::{Opened, Reader};

/// The directory's name in a folder.
pub const NAME: &[u8] = b"image";

/// How much of a file's start is preloaded: put into the kernel's page cache before the kernel asks.
const PRELOADED_LEN: u64 = 128 << 10;
/// How many files are preloaded ahead of a reader.
const PRELOADED_FILES: u32 = 8;

/// Where unpacked bytes are kept, and how many.
pub struct ImageCache {
    pub dir: PathBuf,
    pub budget: u64,
}

pub struct Images {
    registry: Registry,
    unpacker: Unpacker,
}

impl Images {
    pub fn new(reader: Arc<Reader>, cache: &ImageCache) -> Self {
        Self {
            registry: Registry::default(),
            unpacker: Unpacker::new(reader, Spool::new(&cache.dir, cache.budget)),
        }
    }

    /// The top directory of a folder's image, if its package has one to show. `edition` counts the
    /// changes to the package, other than saves from this mount, which leave the payload alone.
    pub fn top(&self, folder: Ino, edition: u64, opened: &Opened<'_>) -> Option<Ino> {
        if opened.package.position(NAME).is_some() || opened.package.payload().is_none() {
            return None;
        }
        let mut kept = None;
        if let Some(shown) = self.registry.shown(folder) {
            if shown.edition >= edition {
                return Some(Ino::in_image(shown.image.id, ROOT));
            }
            if has_payload_of(opened, &shown.image) {
                kept = Some(shown.image.id);
            }
        }
        let stamp = opened.stamp();
        let image = self.registry.show(folder, edition, kept, |id| Image {
            id,
            folder,
            path: opened.path.to_owned(),
            properties: Properties {
                mode: 0o755,
                uid: stamp.uid,
                gid: stamp.gid,
                mtime: stamp.mtime(),
            },
            fingerprint: OnceLock::new(),
            decoding: Mutex::default(),
        });
        Some(Ino::in_image(image.id, ROOT))
    }

    /// The folder that an inode is in, and the top directory of its image.
    pub fn place(&self, ino: Ino) -> Result<(Ino, Ino)> {
        let image = self.registry.get(ino.image())?;
        Ok((image.folder, Ino::in_image(image.id, ROOT)))
    }

    /// Counts a lookup of a top directory. The inodes below it need no count, because the kernel
    /// forgets them first.
    pub fn count_lookup(&self, top: Ino) {
        self.registry.count_lookup(top.image());
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if ino.slot() == ROOT {
            self.registry.forget(ino.image(), count);
        }
    }

    pub fn forget_folder(&self, folder: Ino) {
        self.registry.remove(folder);
    }

    /// Returns once the image is listed.
    pub fn unpack(&self, ino: Ino) -> Result<()> {
        self.listing(ino).map(drop)
    }

    fn listing(&self, ino: Ino) -> Result<Arc<Listing>> {
        self.unpacker.listing(&*self.registry.get(ino.image())?)
    }

    /// Like `unpack`, but returns at once if another thread is decoding the image.
    pub fn unpack_ahead(&self, ino: Ino) -> Result<()> {
        if self.registry.get(ino.image())?.decoding.is_locked() {
            return Ok(());
        }
        self.unpack(ino)
    }

    pub fn drop_idle_decoders(&self, idle_for: Duration) {
        self.unpacker.drop_idle_decoders(idle_for);
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        let image = self.registry.get(ino.image())?;
        if ino.slot() == ROOT {
            // A count of one tells `find` that the number of subdirectories is unknown.
            let links = 1;
            return Ok(attributes(
                ino,
                image.properties,
                &Content::Directory,
                links,
            ));
        }
        let listing = self.unpacker.listing(&image)?;
        let node = listing.tree.get(ino.slot())?;
        Ok(attributes_of(&image, ino.slot(), node))
    }

    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        let image = self.registry.get(parent.image())?;
        let tree = &self.unpacker.listing(&image)?.tree;
        let child = tree.get(parent.slot())?.child(name).ok_or(Errno::NOENT)?;
        Ok(attributes_of(&image, child, &tree[child]))
    }

    pub fn read_dir(&self, ino: Ino, offset: u64, mut sink: impl Sink) -> Result<()> {
        let image = self.registry.get(ino.image())?;
        let tree = &self.unpacker.listing(&image)?.tree;
        let directory = tree.get(ino.slot())?;
        let own = attributes_of(&image, ino.slot(), directory);
        let parent = match ino.slot() {
            ROOT => image.folder,
            _ => Ino::in_image(image.id, directory.parent),
        };
        let dots = [
            (&b"."[..], own.clone()),
            (b"..", Attributes { ino: parent, ..own }),
        ];
        let position = |offset| usize::try_from(offset).unwrap_or(usize::MAX);
        let children = directory.children_from(position(offset.saturating_sub(DOTS)));
        let children = children.map(|(name, id)| (name, attributes_of(&image, id, &tree[id])));
        let all = dots.into_iter().skip(position(offset)).chain(children);
        for ((name, attributes), next_offset) in all.zip(offset + 1..) {
            if !sink(name, &attributes, next_offset) {
                break;
            }
        }
        Ok(())
    }

    /// Gives `preload` the start of the file, unless the file has been preloaded before. No lock is held
    /// during the call.
    pub fn open(&self, ino: Ino, preload: impl FnOnce(&[u8])) -> Result<()> {
        let listing = self.listing(ino)?;
        if let Some(start) = self.start_to_preload(&listing, ino.slot()) {
            preload(&start);
        }
        Ok(())
    }

    /// Preloads the files that follow `ino` in the archive, if files are being read in that order.
    pub fn preload_ahead(&self, ino: Ino, preload: impl Fn(Ino, &[u8])) {
        let Some(listing) = self.unpacker.cached_listing(ino.image()) else {
            return;
        };
        let id = ino.slot();
        let previous = listing.last_used.swap(id, Ordering::Relaxed);
        let is_in_order = id > previous && id - previous <= 2 * PRELOADED_FILES;
        if is_in_order {
            for next in id + 1..=id + PRELOADED_FILES {
                if let Some(start) = self.start_to_preload(&listing, next) {
                    preload(Ino::in_image(ino.image(), next), &start);
                }
            }
        }
    }

    /// The start of a file, if the spool has it. Only the first call for a node can succeed.
    fn start_to_preload(&self, listing: &Listing, id: NodeId) -> Option<Vec<u8>> {
        let node = listing.tree.get(id).ok()?;
        let Content::File(file) = &node.content else {
            return None;
        };
        if file.len() == 0 || node.is_preloaded.swap(true, Ordering::Relaxed) {
            return None;
        }
        self.unpacker.spooled_start(listing, file, PRELOADED_LEN)
    }

    /// The names of an inode's extended attributes. The top directory has none, because `ls -l` of
    /// a folder asks for them and must not unpack the payload.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        match ino.slot() {
            ROOT => Ok(Vec::new()),
            id => Ok(self.listing(ino)?.xattrs.names(id)),
        }
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match ino.slot() {
            ROOT => Ok(None),
            id => self.listing(ino)?.xattrs.value(id, name),
        }
    }

    /// Where a file's next data or next hole starts, at or after `offset`.
    pub fn seek(&self, ino: Ino, offset: u64, wanted: Region) -> Result<Option<u64>> {
        let listing = self.listing(ino)?;
        match (&listing.tree.get(ino.slot())?.content, wanted) {
            (Content::File(file), Region::Data) => Ok(file.next_data(offset)),
            (Content::File(file), Region::Hole) => Ok(Some(file.next_hole(offset))),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// A range of a file, or the whole target of a symlink.
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        let image = self.registry.get(ino.image())?;
        let listing = self.unpacker.listing(&image)?;
        match &listing.tree.get(ino.slot())?.content {
            Content::File(file) => self
                .unpacker
                .read(&image, &listing, file, offset, len.into()),
            Content::Symlink(target) => Ok(target.clone()),
            _ => Err(Errno::INVAL.into()),
        }
    }
}

/// Whether a package still has an image's payload, as it does after another program's save, `touch`
/// or `chmod`. Only a payload that has been listed can be recognised.
fn has_payload_of(opened: &Opened<'_>, image: &Image) -> bool {
    image.fingerprint.get().is_some_and(|&fingerprint| {
        let is_same = read_payload(opened, |payload| payload.has(fingerprint));
        matches!(is_same, Ok(Some(true)))
    })
}

fn attributes_of(image: &Image, id: NodeId, node: &Node) -> Attributes {
    let ino = Ino::in_image(image.id, id);
    attributes(ino, node.properties, &node.content, node.links)
}

fn attributes(ino: Ino, properties: Properties, content: &Content, links: u32) -> Attributes {
    let (kind, mode, stored_len) = match content {
        Content::Directory => (FileKind::Directory, properties.mode, 0),
        Content::File(file) => (FileKind::File, properties.mode, file.stored_len()),
        Content::Symlink(_) => (FileKind::Symlink, 0o777, 0),
        &Content::Special(special) => (FileKind::Special(special), properties.mode, 0),
    };
    Attributes {
        ino,
        kind,
        len: content.len(),
        holes: content.len() - stored_len,
        links,
        mode,
        uid: properties.uid,
        gid: properties.gid,
        atime: properties.mtime,
        mtime: properties.mtime,
    }
}
