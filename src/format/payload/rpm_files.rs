//! An RPM's file tags, which say all that the stripped form of cpio leaves out.

use std::collections::HashMap;

use rustix::fs::FileType;

use super::scanner::check_member_count;
use crate::error::{Error, Result};
use crate::format::encoding::{Input, big_endian};
use crate::format::package::Package;

/// The flag of a file that the package owns but does not hold.
const GHOST: u64 = 1 << 6;
/// Strings are cut at this length, which no valid path reaches. That bounds the bytes that one
/// small cpio header can make us copy.
const MAX_NAME: usize = 4096;

/// What a classic cpio header holds.
pub struct Header {
    pub path: Vec<u8>,
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: u32,
    /// The length of the content that follows the header.
    pub size: u64,
    pub device: (u32, u32),
    /// The device and inode numbers of a file that may have hard links.
    pub inode: Option<[u32; 3]>,
}

/// One column for each tag, with one row for each file.
pub struct RpmFiles {
    directories: Vec<Box<[u8]>>,
    names: Vec<Box<[u8]>>,
    capabilities: Vec<Box<[u8]>>,
    directory_indexes: Integers,
    modes: Integers,
    mtimes: Integers,
    sizes: Integers,
    devices: Integers,
    disks: Integers,
    inodes: Integers,
    flags: Integers,
    /// For each inode, the row of its last hard link, with which the archive stores the content.
    last_links: HashMap<[u32; 3], usize>,
}

/// The text of each file's capabilities, by its directory and name.
pub struct Capabilities<'a>(HashMap<[&'a [u8]; 2], &'a [u8]>);

impl Capabilities<'_> {
    /// `path` is a member's, which in the classic form starts with a dot.
    pub fn of<'a>(&'a self, path: &'a [u8]) -> Option<&'a [u8]> {
        let path = path.strip_prefix(b".").unwrap_or(path);
        let (directory, name) = path.split_at(memchr::memrchr(b'/', path)? + 1);
        self.0.get(&[directory, name]).copied()
    }
}

struct Integers {
    bytes: Vec<u8>,
    width: usize,
}

impl Integers {
    fn get(&self, row: usize) -> Option<u64> {
        self.bytes.chunks_exact(self.width).nth(row).map(big_endian)
    }
}

impl RpmFiles {
    pub fn read(package: &Package, input: &dyn Input) -> Result<Self> {
        // Tags are read as stored. In their text form a newline in a name would look like the end
        // of the name.
        let stored = |tag: &str| match package.range(tag.as_bytes()) {
            Some(range) => input.bytes(range),
            None => Ok(Vec::new()),
        };
        let integers = |tag, width| stored(tag).map(|bytes| Integers { bytes, width });
        let directory_indexes = integers("DIRINDEXES", 4)?;
        let count = directory_indexes.bytes.len() / 4;
        check_member_count(count as u64)?;
        let strings = |tag| -> Result<_> {
            let bytes = stored(tag)?;
            let strings = bytes.split(|&byte| byte == 0).take(count);
            Ok(strings
                .map(|string| string[..string.len().min(MAX_NAME)].into())
                .collect())
        };
        let mut files = Self {
            directories: strings("DIRNAMES")?,
            names: strings("BASENAMES")?,
            capabilities: strings("FILECAPS")?,
            directory_indexes,
            modes: integers("FILEMODES", 2)?,
            mtimes: integers("FILEMTIMES", 4)?,
            sizes: match package.position(b"LONGFILESIZES") {
                Some(_) => integers("LONGFILESIZES", 8)?,
                None => integers("FILESIZES", 4)?,
            },
            devices: integers("FILERDEVS", 2)?,
            disks: integers("FILEDEVICES", 4)?,
            inodes: integers("FILEINODES", 4)?,
            flags: integers("FILEFLAGS", 4)?,
            last_links: HashMap::new(),
        };
        files.last_links = (0..count)
            .filter_map(|row| Some((files.inode(row)?, row)))
            .collect();
        Ok(files)
    }

    pub fn header(&self, row: usize) -> Result<Header> {
        let cause = "the payload has a file that the RPM's header does not describe";
        self.describe(row).ok_or_else(|| Error::damaged(cause))
    }

    pub fn capabilities(&self) -> Capabilities<'_> {
        let rows = self.capabilities.iter().enumerate();
        let given = rows.filter(|(_, text)| !text.is_empty());
        let by_path = given.filter_map(|(row, text)| Some((self.path(row)?, &**text)));
        Capabilities(by_path.collect())
    }

    /// A file's directory, which ends in a slash, and its name.
    fn path(&self, row: usize) -> Option<[&[u8]; 2]> {
        let directory = self
            .directories
            .get(self.directory_indexes.get(row)? as usize)?;
        Some([directory, self.names.get(row)?])
    }

    fn describe(&self, row: usize) -> Option<Header> {
        let mode = self.modes.get(row)? as u32;
        let inode = self.inode(row);
        let has_content = match inode {
            Some(inode) => self.last_links.get(&inode) == Some(&row),
            None => matches!(
                FileType::from_raw_mode(mode),
                FileType::RegularFile | FileType::Symlink
            ),
        };
        let device = self.devices.get(row).unwrap_or(0) as u32;
        Some(Header {
            path: self.path(row)?.concat(),
            mode,
            // The tags have only the owners' names, and rpm writes zeros into classic headers too.
            owner: (0, 0),
            mtime: self.mtimes.get(row)? as u32,
            size: if has_content { self.sizes.get(row)? } else { 0 },
            device: (device >> 8, device & 0xff),
            inode,
        })
    }

    /// The device and inode numbers of a row, if it is a regular file that the archive holds.
    fn inode(&self, row: usize) -> Option<[u32; 3]> {
        let is_stored = FileType::from_raw_mode(self.modes.get(row)? as u32).is_file()
            && self.flags.get(row).unwrap_or(0) & GHOST == 0;
        let disk = self.disks.get(row).unwrap_or(0);
        let inode = self.inodes.get(row)?;
        (is_stored && inode > 0).then_some([0, disk as u32, inode as u32])
    }
}
