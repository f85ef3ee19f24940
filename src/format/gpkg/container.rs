//! A gpkg's outer tar: files with distinct names in one top folder.

use std::collections::HashSet;

use super::manifest::Manifest;
use crate::error::{Error, Result, ensure};
use crate::format::encoding::Input;
use crate::format::encoding::archive::{self, Member};
use crate::format::flaw::Flaw;
use crate::format::limits::MAX_METADATA;
use crate::format::package::Piece;

pub const MARKER: &str = "gpkg-1";
pub const MANIFEST: &str = "Manifest";

/// The suffix of a detached signature's name.
pub const SIGNATURE: &str = ".sig";

/// Bounds the Manifest and each signature.
pub const MAX_SMALL_MEMBER: u64 = 1 << 20;

/// Bounds the headers, and so the number of members. A package has four to six.
const MAX_HEADERS: u64 = 256 << 10;

pub struct Container {
    top: Vec<u8>,
    members: Vec<(String, Member)>,
    is_known_tar: bool,
}

impl Container {
    /// `None` for a tar that is no gpkg: an xpak's payload may be a plain tar too.
    pub fn parse(input: &dyn Input) -> Result<Option<Self>> {
        let mut container = Self {
            top: Vec::new(),
            members: Vec::new(),
            is_known_tar: is_known_tar(&input.bytes(0..input.size().min(archive::BLOCK))?),
        };
        let walked = archive::walk(input, MAX_HEADERS, |member| container.add(member));
        match walked {
            Err(error) if !error.is_damage() => return Err(error),
            _ if container.member(MARKER).is_err() => return Ok(None),
            walked => walked?,
        }
        let is_whole = container.end() + archive::END_LEN <= input.size();
        ensure!(is_whole, "the tar archive is truncated");
        let names: HashSet<_> = container.members.iter().map(|(name, _)| name).collect();
        ensure!(
            names.len() == container.members.len(),
            "two members of the gpkg have the same name"
        );
        Ok(Some(container))
    }

    fn add(&mut self, mut member: Member) -> Result<()> {
        // A global pax header is not a member. A rewrite keeps it as part of the next member.
        if member.kind.is_pax_global_extensions() {
            return Ok(());
        }
        member.whole.start = self.end();
        let parts: Vec<_> = member.path.splitn(3, |&byte| byte == b'/').collect();
        let (&[top @ [_, ..], name], true) = (&*parts, member.kind.is_file()) else {
            return Err(Error::damaged(
                "a member of the gpkg is not a file in its top folder",
            ));
        };
        if self.members.is_empty() {
            self.top = top.to_vec();
        }
        ensure!(
            top == self.top,
            "the members of the gpkg do not share one top folder"
        );
        self.members
            .push((String::from_utf8_lossy(name).into_owned(), member));
        Ok(())
    }

    fn end(&self) -> u64 {
        self.members
            .last()
            .map_or(0, |(_, member)| member.whole.end)
    }

    fn member(&self, name: &str) -> Result<&Member> {
        let found = self.members.iter().find(|(known, _)| known == name);
        found
            .map(|(_, member)| member)
            .ok_or_else(|| Error::damaged(format_args!("the gpkg has no {name}")))
    }

    /// The members that the Manifest must list.
    pub fn listed(&self) -> impl Iterator<Item = &(String, Member)> {
        self.members.iter().filter(|(name, _)| name != MANIFEST)
    }

    /// What Portage would refuse in the outer tar and its Manifest.
    pub fn flaws(&self, manifest: &Manifest) -> Vec<Flaw> {
        let mut flaws: Vec<_> = manifest.flaws().collect();
        flaws.extend((self.top == b".").then_some(Flaw::NoTopFolder));
        flaws.extend((!self.is_known_tar).then_some(Flaw::UnknownTar));
        flaws.extend(
            self.unsigned_member(manifest)
                .map(|name| Flaw::Unsigned(name.to_owned())),
        );
        flaws
    }

    /// The first member without a signature, in a gpkg that has some. Portage wants all or none.
    fn unsigned_member(&self, manifest: &Manifest) -> Option<&str> {
        let mut names = self.listed().map(|(name, _)| name.as_str());
        if !manifest.is_signed {
            return names
                .any(|name| name.ends_with(SIGNATURE))
                .then_some(MANIFEST);
        }
        names.find(|name| needs_signature(name) && !self.has_signature(name))
    }

    /// Whether there is a detached signature for the member `name`.
    pub fn has_signature(&self, name: &str) -> bool {
        self.member(&format!("{name}{SIGNATURE}")).is_ok()
    }

    pub fn read(&self, input: &dyn Input, name: &str, limit: u64) -> Result<Vec<u8>> {
        let member = self.member(name)?;
        ensure!(
            member.size() <= limit,
            "{name} is over the limit of {} MiB",
            limit >> 20
        );
        input.bytes(member.content.clone())
    }

    /// The archive with new content for the named members, and in the folder `top` if one is given.
    pub fn replacing(
        &self,
        top: Option<&[u8]>,
        replaced: &[(String, Vec<u8>)],
        min_len: u64,
    ) -> Vec<Piece> {
        let names = self.members.iter().map(|(name, _)| name);
        self.rebuilt_in(top.unwrap_or(&self.top), names, replaced, min_len)
    }

    /// An archive of the members with these names. Those that are not `new` keep their bytes.
    pub fn rebuilt<'a>(
        &self,
        names: impl Iterator<Item = &'a String>,
        new: &[(String, Vec<u8>)],
        min_len: u64,
    ) -> Vec<Piece> {
        self.rebuilt_in(&self.top, names, new, min_len)
    }

    fn rebuilt_in<'a>(
        &self,
        top: &[u8],
        names: impl Iterator<Item = &'a String>,
        new: &[(String, Vec<u8>)],
        min_len: u64,
    ) -> Vec<Piece> {
        let mut pieces = Vec::new();
        let mut len = 0;
        for name in names {
            let old = self.member(name).ok();
            let name_bytes = old.map_or(name.as_bytes(), |old| &old.path[self.top.len() + 1..]);
            let path = [top, b"/", name_bytes].concat();
            let mut bytes = Vec::new();
            let mut kept = 0..0;
            match (new.iter().find(|(new, _)| new == name), old) {
                (Some((_, content)), _) => archive::append(&mut bytes, &path, content),
                (None, Some(old)) if old.path == path => kept = old.whole.clone(),
                (None, Some(old)) => {
                    bytes = headers(&path, old.size());
                    kept = old.content.start..old.whole.end;
                }
                (None, None) => {}
            }
            len += bytes.size() + (kept.end - kept.start);
            pieces.extend((!bytes.is_empty()).then_some(Piece::New(bytes)));
            pieces.extend((!kept.is_empty()).then_some(Piece::Kept(kept)));
        }
        let mut ending = archive::ending(len);
        let padded = min_len.next_multiple_of(archive::BLOCK).saturating_sub(len);
        ending.resize(ending.size().max(padded.min(MAX_METADATA)) as usize, 0);
        pieces.push(Piece::New(ending));
        pieces
    }

    /// Roughly the memory that this takes.
    pub fn weight(&self) -> usize {
        let weight = |(_, member): &(String, Member)| 2 * member.path.len() + 128;
        self.members.iter().map(weight).sum()
    }
}

/// Whether a signed gpkg has a detached signature for a member that its Manifest lists.
pub fn needs_signature(name: &str) -> bool {
    name != MARKER && !name.ends_with(SIGNATURE)
}

/// Whether Portage can read a tar that starts with this header. One program writes all of a tar's
/// headers, so the first shows what they are like.
fn is_known_tar(header: &[u8]) -> bool {
    let is_number = |field: Option<&[u8]>| match field {
        Some([0x80 | 0xff, ..]) => true,
        field => field.is_some_and(|bytes| bytes.iter().all(|byte| b"01234567 \0".contains(byte))),
    };
    let has_known_magic = match header.get(257..265) {
        Some(b"ustar\x0000") => true,
        // Portage takes a GNU header's access time for the start of a path, which ustar has there.
        Some(b"ustar  \0") => header.get(345) == Some(&0),
        _ => false,
    };
    let mode_owner_group_mtime = [100..108, 108..116, 116..124, 136..148];
    has_known_magic
        && mode_owner_group_mtime
            .into_iter()
            .all(|at| is_number(header.get(at)))
}

/// What goes before the content of a file of `size` bytes.
fn headers(path: &[u8], size: u64) -> Vec<u8> {
    let mut headers = Vec::new();
    archive::append(&mut headers, path, &[]);
    let last = headers.split_off(headers.len() - archive::BLOCK as usize);
    let mut header = tar::Header::from_byte_slice(&last).clone();
    header.set_size(size);
    header.set_cksum();
    headers.extend(header.as_bytes());
    headers
}
