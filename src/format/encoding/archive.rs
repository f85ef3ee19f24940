//! Tar archives as lists of byte ranges, so that a member can be kept without being understood.

use std::io;
use std::ops::Range;
use std::time::SystemTime;

use tar::{EntryType, Header};

use super::input::{Input, Section};
use crate::error::{Error, Result, ensure};

pub const BLOCK: u64 = 512;
/// Two zero blocks end an archive.
pub const END_LEN: u64 = 2 * BLOCK;
/// tar and Portage both pad an archive to a multiple of this.
const RECORD: u64 = 20 * BLOCK;

pub struct Member {
    pub path: Vec<u8>,
    pub kind: EntryType,
    /// The member with its headers and padding.
    pub whole: Range<u64>,
    pub content: Range<u64>,
}

impl Member {
    pub fn size(&self) -> u64 {
        self.content.end - self.content.start
    }
}

pub fn starts_like_tar(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// Visits each member, reading only headers, and no more than `allowance` bytes of them.
pub fn walk(
    input: &dyn Input,
    allowance: u64,
    mut visit: impl FnMut(Member) -> Result<()>,
) -> Result<()> {
    let mut archive = tar::Archive::new(Section::new(input, 0..input.size()).allowing(allowance));
    let mut start = 0;
    for entry in archive.entries_with_seek().map_err(bad_tar)? {
        let entry = entry.map_err(bad_tar)?;
        let kind = entry.header().entry_type();
        ensure!(
            !kind.is_gnu_sparse(),
            "sparse tar members are not supported"
        );
        let offset = entry.raw_file_position();
        let content = offset..offset.saturating_add(entry.size());
        let end = content
            .end
            .checked_next_multiple_of(BLOCK)
            .unwrap_or(u64::MAX);
        ensure!(end <= input.size(), "the tar archive is truncated");
        let path = entry.path_bytes().into_owned();
        visit(Member {
            path,
            kind,
            whole: start..end,
            content,
        })?;
        start = end;
    }
    Ok(())
}

fn bad_tar(error: io::Error) -> Error {
    Error::of_decoder(error, "bad tar archive")
}

/// Appends a file to an archive. The path is stored exactly as given.
pub fn append(archive: &mut Vec<u8>, path: &[u8], content: &[u8]) {
    let mut header = Header::new_ustar();
    let ustar = header.as_ustar_mut().expect("the header was made as ustar");
    let (folder, name) = match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) if path.len() > ustar.name.len() => (&path[..slash], &path[slash + 1..]),
        _ => (&[][..], path),
    };
    if let (Some(folder_field), Some(name_field)) = (
        ustar.prefix.get_mut(..folder.len()),
        ustar.name.get_mut(..name.len()),
    ) {
        folder_field.copy_from_slice(folder);
        name_field.copy_from_slice(name);
    } else {
        header = Header::new_gnu();
        let mut long_name = header.clone();
        long_name.as_old_mut().name[..13].copy_from_slice(b"././@LongLink");
        let terminated = [path, b"\0"].concat();
        append_block(archive, long_name, EntryType::GNULongName, &terminated);
        header.as_old_mut().name.copy_from_slice(&path[..100]);
    }
    append_block(archive, header, EntryType::Regular, content);
}

fn append_block(archive: &mut Vec<u8>, mut header: Header, kind: EntryType, content: &[u8]) {
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(content.len() as u64);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    header.set_mtime(now.as_secs());
    header.set_cksum();
    archive.extend(header.as_bytes());
    archive.extend(content);
    archive.resize(archive.len().next_multiple_of(BLOCK as usize), 0);
}

/// The zeros that end an archive whose members take `len` bytes.
pub fn ending(len: u64) -> Vec<u8> {
    vec![0; ((len + END_LEN).next_multiple_of(RECORD) - len) as usize]
}
