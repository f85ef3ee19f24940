//! The members of an RPM's cpio archive. A classic header describes its file, and a stripped one
//! only points into the file tags of the RPM's own header.

use std::cell::LazyCell;

use rustix::fs::FileType;

use super::layout::Layout;
use super::member::{Content, HardLink, Member, Properties, Special, Xattrs, time, until_nul};
use super::rpm_files::{Header, RpmFiles};
use super::scanner::{Scanner, number};
use crate::error::{Error, Result};

const TRAILER: &[u8] = b"TRAILER!!!";
const ALIGNMENT: u64 = 4;

pub fn list(
    scanner: &mut Scanner<'_>,
    files: impl FnOnce() -> Result<RpmFiles>,
    visit: &mut dyn FnMut(Member) -> Result<()>,
) -> Result<()> {
    let files = LazyCell::new(files);
    loop {
        let header = match &scanner.array()? {
            b"070701" | b"070702" => classic_header(scanner)?,
            b"07070X" => {
                let files = files.as_ref().map_err(Clone::clone)?;
                files.header(hexadecimal(scanner)? as usize)?
            }
            _ => {
                let cause =
                    "the payload is damaged, or is not a cpio archive in a known compression";
                return Err(Error::damaged(cause));
            }
        };
        if header.path == TRAILER {
            return Ok(());
        }
        scanner.align(ALIGNMENT)?;
        visit(member(scanner, header)?)?;
        scanner.align(ALIGNMENT)?;
    }
}

fn classic_header(scanner: &mut Scanner<'_>) -> Result<Header> {
    let mut fields = [0; 13];
    for field in &mut fields {
        *field = hexadecimal(scanner)?;
    }
    let [inode, mode, uid, gid, links, mtime, size, ..] = fields;
    let [.., disk_major, disk_minor, major, minor, path_len, _] = fields;
    Ok(Header {
        path: until_nul(&scanner.field(path_len.into())?).to_vec(),
        mode,
        owner: (uid, gid),
        mtime,
        size: size.into(),
        device: (major, minor),
        inode: (links > 1).then_some([disk_major, disk_minor, inode]),
    })
}

fn hexadecimal(scanner: &mut Scanner<'_>) -> Result<u32> {
    Ok(number(&scanner.array::<8>()?, 16)? as u32)
}

/// Makes a member of a header, and reads on to the end of the member's content.
fn member(scanner: &mut Scanner<'_>, header: Header) -> Result<Member> {
    let start = scanner.position();
    let size = header.size;
    let ((uid, gid), (major, minor)) = (header.owner, header.device);
    scanner.admit(size)?;
    let content = match FileType::from_raw_mode(header.mode) {
        FileType::Directory => Content::Directory,
        FileType::Symlink => Content::Symlink(until_nul(&scanner.field(size)?).to_vec()),
        FileType::RegularFile | FileType::Unknown => Content::File(Layout::whole(start, size)),
        FileType::Fifo => Content::Special(Special::Fifo),
        FileType::Socket => Content::Special(Special::Socket),
        FileType::CharacterDevice => Content::Special(Special::CharacterDevice(major, minor)),
        FileType::BlockDevice => Content::Special(Special::BlockDevice(major, minor)),
    };
    scanner.skip(start + size - scanner.position())?;
    let inode = header.inode.filter(|_| matches!(content, Content::File(_)));
    Ok(Member {
        path: header.path,
        properties: Properties {
            mode: header.mode & 0o7777,
            uid,
            gid,
            mtime: time(header.mtime.into()),
        },
        link: inode.map(HardLink::Inode),
        content,
        xattrs: Xattrs::new(),
    })
}
