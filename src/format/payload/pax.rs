//! What extension headers say about the tar member that follows them, in place of its own header.

use std::time::{Duration, SystemTime};

use super::layout::SparseMap;
use super::member::{Xattrs, from_epoch, until_nul, xattr_weight};
use super::scanner::{check_field_len, malformed, number};
use crate::error::Result;

#[derive(Default)]
pub struct Extensions {
    pub path: Option<Vec<u8>>,
    pub target: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub uid: Option<u64>,
    pub gid: Option<u64>,
    pub mtime: Option<SystemTime>,
    /// GNU tar gives a sparse file a made-up path, for readers that cannot expand it.
    pub sparse_path: Option<Vec<u8>>,
    pub sparse_len: Option<u64>,
    pub sparse_map: SparseMap,
    /// From version 1.0 of the sparse format, the map stands in front of the member's content.
    pub has_map_in_content: bool,
    pub xattrs: Xattrs,
    /// Any number of extension headers can add to `xattrs`, so their sum needs its own limit.
    xattrs_weight: usize,
}

impl Extensions {
    /// Takes in records of the form `LENGTH KEY=VALUE\n`. Values are bytes, newlines included.
    pub fn read(&mut self, mut records: &[u8]) -> Result<()> {
        let mut offset = 0;
        while !matches!(records, [] | [0, ..]) {
            let (digits, _) = split(records, b' ').ok_or_else(malformed)?;
            let len = usize::try_from(number(digits, 10)?).map_err(|_| malformed())?;
            let (key, value) = records
                .split_off(..len)
                .and_then(|record| record.get(digits.len() + 1..)?.strip_suffix(b"\n"))
                .and_then(|record| split(record, b'='))
                .ok_or_else(malformed)?;
            let name = || Some(until_nul(value).to_vec());
            let integer = || number(value, 10);
            match key {
                b"path" => self.path = name(),
                b"linkpath" => self.target = name(),
                b"size" => self.size = Some(integer()?),
                b"uid" => self.uid = Some(integer()?),
                b"gid" => self.gid = Some(integer()?),
                b"mtime" => self.mtime = decimal_time(value),
                b"GNU.sparse.name" => self.sparse_path = name(),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_len = Some(integer()?),
                b"GNU.sparse.major" => self.has_map_in_content = integer()? > 0,
                b"GNU.sparse.offset" => offset = integer()?,
                b"GNU.sparse.numbytes" => self.sparse_map.push(offset, integer()?)?,
                b"GNU.sparse.map" => self.read_map(value)?,
                _ if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") => {
                    self.add_xattr(name, value)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn add_xattr(&mut self, escaped_name: &[u8], value: &[u8]) -> Result<()> {
        self.xattrs_weight += xattr_weight(escaped_name, value);
        check_field_len(self.xattrs_weight as u64)?;
        self.xattrs.insert(unescape(escaped_name), value.to_vec());
        Ok(())
    }

    fn read_map(&mut self, list: &[u8]) -> Result<()> {
        let mut numbers = list.split(|&byte| byte == b',');
        while let (Some(offset), Some(len)) = (numbers.next(), numbers.next()) {
            self.sparse_map
                .push(number(offset, 10)?, number(len, 10)?)?;
        }
        Ok(())
    }
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

/// GNU tar escapes `=` in an attribute's name, where it would end the key, and therefore `%` too.
fn unescape(mut escaped: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let (byte, rest) = match escaped {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return name,
        };
        name.push(byte);
        escaped = rest;
    }
}

fn decimal_time(text: &[u8]) -> Option<SystemTime> {
    let text = str::from_utf8(text).ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanos = format!("{fraction:0<9.9}").parse().ok()?;
    let distance = Duration::new(seconds.parse::<i64>().ok()?.unsigned_abs(), nanos);
    // The sign comes from the text, because the seconds of -0.25 have none.
    Some(from_epoch(distance, text.starts_with('-')))
}
