//! What `stat` shows. chmod, chown and utimes change that, since editors expect them to succeed,
//! but they are not stored and grant nothing.

use super::folder::Folder;
use super::node::{Node, Role};
use super::state::State;
use crate::error::Result;
use crate::store::Stamp;
use crate::store::disk::access::{Access, Caller};
use crate::vfs::inode::{Attributes, Kind, Overrides};

/// Slot 0 is the folder itself.
pub fn attributes(folder: &Folder, slot: u32) -> Result<Attributes> {
    let mut state = folder.state.lock();
    if slot == 0 {
        Ok(plain_attributes(folder, state.stamp).with(state.rare().overrides.as_deref()))
    } else {
        attributes_of(folder, &mut state, slot)
    }
}

pub(super) fn attributes_of(folder: &Folder, state: &mut State, slot: u32) -> Result<Attributes> {
    let (stamp, is_read_only) = (state.stamp, state.is_read_only);
    let node = state.nodes.get(slot)?;
    let attributes =
        plain_attributes_of(folder, node, stamp, is_read_only).with(node.overrides.as_deref());
    let uid = node
        .creator
        .filter(|_| node.is_scratch())
        .unwrap_or(attributes.uid);
    Ok(Attributes { uid, ..attributes })
}

fn plain_attributes(folder: &Folder, stamp: Stamp) -> Attributes {
    // Whoever may read the package may enter its folder.
    let mode = stamp.mode & 0o666 | (stamp.mode & 0o444) >> 2;
    let mtime = stamp.mtime();
    Attributes {
        ino: folder.ino(),
        kind: Kind::Directory,
        len: 0,
        holes: 0,
        // One link tells `find` that the number of subdirectories is unknown.
        links: folder.subdirectory().map_or(2, |_| 1),
        mode,
        uid: stamp.uid,
        gid: stamp.gid,
        atime: mtime,
        mtime,
    }
}

fn plain_attributes_of(
    folder: &Folder,
    node: &Node,
    stamp: Stamp,
    is_read_only: bool,
) -> Attributes {
    Attributes {
        ino: folder.ino_of(node.slot),
        kind: if node.role == Role::Symlink {
            Kind::Symlink
        } else {
            Kind::File
        },
        len: node.len,
        holes: 0,
        links: node.has_name().into(),
        mode: stamp.mode & if is_read_only { 0o444 } else { 0o666 },
        uid: stamp.uid,
        gid: stamp.gid,
        atime: node.mtime,
        mtime: node.mtime,
    }
}

pub fn set_attributes(caller: &Caller, folder: &Folder, slot: u32, new: Overrides) -> Result<()> {
    caller.check(folder.path(), Access::WRITE_OK)?;
    let state = &mut *folder.state.lock();
    let (plain, overrides) = if slot == 0 {
        (
            plain_attributes(folder, state.stamp),
            &mut state.rare_mut().overrides,
        )
    } else {
        let node = state.nodes.get(slot)?;
        let plain = plain_attributes_of(folder, node, state.stamp, state.is_read_only);
        (plain, &mut node.overrides)
    };
    // sed sets what a file has anyway. That is not kept, so the file still follows its package.
    let old = overrides.as_deref().copied().unwrap_or_default();
    let mode = new.mode.map(|mode| mode & 0o7777);
    let merged = Overrides {
        mode: mode.or(old.mode).filter(|&mode| mode != plain.mode),
        uid: new.uid.or(old.uid).filter(|&uid| uid != plain.uid),
        gid: new.gid.or(old.gid).filter(|&gid| gid != plain.gid),
        atime: new.atime.or(old.atime),
        mtime: new.mtime.or(old.mtime),
    };
    *overrides = (merged != Overrides::default()).then(|| Box::new(merged));
    Ok(())
}
