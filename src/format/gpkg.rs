//! gpkg, the format of `.gpkg.tar` files (see GLEP 78): a plain tar of `TOP/gpkg-1`,
//! `TOP/metadata.tar.EXT`, `TOP/image.tar.EXT` and `TOP/Manifest`, with a `.sig` for each inner
//! tar if it is signed. The entries are the files `metadata/NAME` of the inner tar.
//!
//! A rewrite replaces the metadata, its signature and the Manifest. Every other member, inner
//! or outer, keeps its bytes.

use std::collections::HashSet;
use std::ops::Range;

use super::archive::{self, Member};
use super::compression::Compression;
use super::input::Section;
use super::manifest::Manifest;
use super::{
    Draft, Entry, Format, Input, MAX_ENTRIES, MAX_METADATA, Package, Piece, Protection, Signer,
};
use super::{check_metadata_len, ensure_readable};
use crate::error::{Errno, Error, Result, ensure};

const MARKER: &str = "gpkg-1";
const MANIFEST: &str = "Manifest";
const METADATA: &str = "metadata.tar";
const SIGNATURE: &str = ".sig";
const ENTRY_PREFIX: &[u8] = b"metadata/";

/// Bounds the outer headers, and so the number of members. A package has four to six.
const MAX_HEADERS: u64 = 256 << 10;
/// Bounds the Manifest and each signature.
const MAX_SMALL_MEMBER: u64 = 1 << 20;

struct Gpkg {
    container: Container,
    manifest: Manifest,
    metadata_name: String,
    compression: Compression,
    /// The inner tar, decompressed.
    metadata: Vec<u8>,
    /// Where each entry stands in the inner tar, headers included.
    entry_members: Vec<Range<u64>>,
    /// The same for what is not an entry, such as the directory `metadata/`.
    other_members: Vec<Range<u64>>,
}

/// The outer tar.
struct Container {
    top: Vec<u8>,
    members: Vec<(String, Member)>,
}

pub fn parse(input: &dyn Input, head: &[u8]) -> Result<Option<Package>> {
    if !archive::starts_like_tar(head) {
        return Ok(None);
    }
    let Some(container) = Container::parse(input)? else {
        return Ok(None);
    };
    let manifest = Manifest::parse(&container.read(input, MANIFEST, MAX_SMALL_MEMBER)?)?;
    container
        .listed()
        .try_for_each(|(name, member)| manifest.verify_size(name, member.size()))?;
    ensure!(
        manifest.lines().len() == container.listed().count(),
        "the Manifest lists a member that is missing"
    );

    let mut candidates = container.members.iter().filter_map(|(name, _)| {
        Some((
            name.clone(),
            Compression::from_suffix(name.strip_prefix(METADATA)?.as_bytes())?,
        ))
    });
    let Some((metadata_name, compression)) = candidates.next() else {
        return Err(Error::damaged(
            "the gpkg has no metadata.tar with a known compression",
        ));
    };
    let metadata = {
        // Compression adds a little to what it cannot shrink.
        let packed = container.read(input, &metadata_name, MAX_METADATA + MAX_METADATA / 64)?;
        manifest.verify_content(&metadata_name, &*packed)?;
        compression
            .decompress(&packed)
            .map_err(|error| error.about(&metadata_name))?
    };

    ensure!(
        metadata.size() >= archive::BLOCK,
        "{metadata_name} is truncated"
    );

    let (mut entries, mut entry_members, mut other_members) = (Vec::new(), Vec::new(), Vec::new());
    archive::walk(&metadata, u64::MAX, |member| {
        match member
            .path
            .strip_prefix(ENTRY_PREFIX)
            .filter(|_| member.is_file)
        {
            Some(name) => {
                entries.push(Entry {
                    name: name.into(),
                    range: member.content,
                });
                entry_members.push(member.whole);
            }
            None => other_members.push(member.whole),
        }
        ensure!(
            other_members.len() <= MAX_ENTRIES,
            "{metadata_name} has too many members"
        );
        ensure_readable(0, entries.len())
    })?;
    let metadata_len = metadata.size();
    let gpkg = Gpkg {
        container,
        manifest,
        metadata_name,
        compression,
        metadata,
        entry_members,
        other_members,
    };
    Ok(Some(Package::new(entries, metadata_len, gpkg)))
}

impl Container {
    /// `None` for a tar that is no gpkg: an xpak's payload may be a plain tar too.
    fn parse(input: &dyn Input) -> Result<Option<Self>> {
        let mut container = Self {
            top: Vec::new(),
            members: Vec::new(),
        };
        let walked = archive::walk(input, MAX_HEADERS, |member| container.add(member));
        match walked {
            Err(error) if !error.is_damage() => return Err(error),
            _ if container.member(MARKER).is_err() => return Ok(None),
            walked => walked?,
        }
        let end = container
            .members
            .last()
            .map_or(0, |(_, member)| member.whole.end);
        let is_whole =
            end + archive::END_LEN <= input.size() && input.size().is_multiple_of(archive::BLOCK);
        ensure!(is_whole, "the tar archive is truncated");
        let names: HashSet<_> = container.members.iter().map(|(name, _)| name).collect();
        ensure!(
            names.len() == container.members.len(),
            "two members of the gpkg have the same name"
        );
        Ok(Some(container))
    }

    fn add(&mut self, member: Member) -> Result<()> {
        let parts: Vec<_> = member.path.splitn(3, |&byte| byte == b'/').collect();
        let (&[top @ [_, ..], name], true) = (&*parts, member.is_file) else {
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

    fn member(&self, name: &str) -> Result<&Member> {
        let found = self.members.iter().find(|(known, _)| known == name);
        found
            .map(|(_, member)| member)
            .ok_or_else(|| Error::damaged(format_args!("the gpkg has no {name}")))
    }

    /// The members that the Manifest must list.
    fn listed(&self) -> impl Iterator<Item = &(String, Member)> {
        self.members.iter().filter(|(name, _)| name != MANIFEST)
    }

    fn read(&self, input: &dyn Input, name: &str, limit: u64) -> Result<Vec<u8>> {
        let member = self.member(name)?;
        ensure!(
            member.size() <= limit,
            "{name} is over the limit of {} MiB",
            limit >> 20
        );
        input.bytes(member.content.clone())
    }

    /// The archive with new content for the named members.
    fn replacing(&self, replaced: &[(String, Vec<u8>)]) -> Vec<Piece> {
        let (mut pieces, mut len) = (Vec::new(), 0);
        for (name, member) in &self.members {
            if let Some((_, content)) = replaced.iter().find(|(replaced, _)| replaced == name) {
                let mut bytes = Vec::new();
                archive::append(&mut bytes, &member.path, content);
                len += bytes.size();
                pieces.push(Piece::New(bytes));
            } else {
                len += member.whole.end - member.whole.start;
                pieces.push(Piece::Kept(member.whole.clone()));
            }
        }
        pieces.push(Piece::New(archive::ending(len)));
        pieces
    }
}

impl Gpkg {
    fn inner_tar(&self, draft: &Draft) -> Result<Vec<u8>> {
        let kept = |range: &Range<u64>| &self.metadata[range.start as usize..range.end as usize];
        let mut tar = Vec::with_capacity(self.metadata.len());
        self.other_members
            .iter()
            .for_each(|range| tar.extend(kept(range)));
        for record in draft.records() {
            match record
                .untouched
                .and_then(|position| self.entry_members.get(position))
            {
                Some(range) => tar.extend(kept(range)),
                None => archive::append(
                    &mut tar,
                    &[ENTRY_PREFIX, &record.name].concat(),
                    &record.value,
                ),
            }
        }
        tar.extend(archive::ending(tar.size()));
        check_metadata_len(tar.len())?;
        Ok(tar)
    }
}

impl Format for Gpkg {
    fn value(&self, _: &dyn Input, _: usize, entry: &Entry) -> Result<Vec<u8>> {
        self.metadata.bytes(entry.range.clone())
    }

    fn rewrite(&self, draft: &Draft, signer: Option<&dyn Signer>) -> Result<Vec<Piece>> {
        let signer = self
            .protection()
            .map(|signed| signer.ok_or(signed))
            .transpose()?;
        let packed = self.compression.compress(&self.inner_tar(draft)?)?;
        let mut replaced = Vec::new();
        if let Some(signer) = signer {
            replaced.push((
                self.metadata_name.clone() + SIGNATURE,
                signer.sign_detached(&packed)?,
            ));
        }
        replaced.push((self.metadata_name.clone(), packed));
        let mut manifest = self.manifest.updated(&replaced)?;
        if let Some(signer) = signer {
            manifest = signer.sign_inline(&manifest)?;
        }
        replaced.push((MANIFEST.to_owned(), manifest));
        Ok(self.container.replacing(&replaced))
    }

    fn protection(&self) -> Option<Protection> {
        let has_signature = self
            .container
            .members
            .iter()
            .any(|(name, _)| name.ends_with(SIGNATURE));
        (has_signature || self.manifest.is_signed).then_some(Protection::Signed)
    }

    fn verify_digests(&self, input: &dyn Input) -> Result<()> {
        self.container.listed().try_for_each(|(name, member)| {
            self.manifest
                .verify_stream(name, Section::new(input, member.content.clone()))
        })
    }

    fn verify_signatures(&self, input: &dyn Input, signer: &dyn Signer) -> Result<()> {
        let refusal = |name: &str, error: Error| {
            Error::new(
                Errno::ROFS,
                format_args!(
                    "the signature of {name} does not verify ({error}); is its key in the keyring?"
                ),
            )
        };
        let manifest = self.container.read(input, MANIFEST, MAX_SMALL_MEMBER)?;
        let covered = signer
            .verify_inline(&manifest)
            .map_err(|error| refusal(MANIFEST, error))?;
        // A save signs the lines that we parsed, so they must be the lines that were signed.
        ensure!(
            Manifest::parse(&covered)?.lines() == self.manifest.lines(),
            "the Manifest has lines that its signature does not cover"
        );

        for (name, member) in self.container.listed() {
            if name != MARKER && !name.ends_with(SIGNATURE) {
                let signature =
                    self.container
                        .read(input, &(name.clone() + SIGNATURE), MAX_SMALL_MEMBER)?;
                let mut content = Section::new(input, member.content.clone());
                signer
                    .verify_detached(&signature, &mut content)
                    .map_err(|error| refusal(name, error))?;
            }
        }
        Ok(())
    }

    fn weight(&self) -> usize {
        let members = self.entry_members.len() + self.other_members.len();
        let paths: usize = self
            .container
            .members
            .iter()
            .map(|(_, member)| 2 * member.path.len() + 128)
            .sum();
        let manifest: usize = self.manifest.lines().iter().map(String::len).sum();
        self.metadata.len() + members * size_of::<Range<u64>>() + paths + manifest
    }
}
