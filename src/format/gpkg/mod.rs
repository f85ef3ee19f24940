//! gpkg, the format of `.gpkg.tar` files (see GLEP 78): a plain tar of `TOP/gpkg-1`,
//! `TOP/metadata.tar.EXT`, `TOP/image.tar.EXT` and `TOP/Manifest`, with a `.sig` for each inner
//! tar if it is signed. The entries are the files `metadata/NAME` of the inner tar.
//!
//! A rewrite replaces the metadata, its signature and the Manifest. Every other member, inner
//! or outer, keeps its bytes, except for two kinds that hold nothing and that Portage refuses:
//! directories, and entries that a later one of the same name hides. Under a new top folder the
//! outer members get new headers too.

mod container;
pub(super) mod manifest;
mod signing;

use std::collections::HashMap;
use std::ops::Range;

use self::container::{Container, MANIFEST, MAX_SMALL_MEMBER, SIGNATURE};
use self::manifest::Manifest;
use super::draft::Draft;
use super::encoding::compression::Compression;
use super::encoding::{Input, Section, archive};
use super::flaw::Flaw;
use super::limits::{MAX_ENTRIES, MAX_METADATA, check_metadata_len, ensure_readable};
use super::package::{
    Entry, Extent, Format, Package, PackageKind, PayloadPlace, Piece, Protection,
};
use super::signature::{Signed, Signer, Verifier};
use crate::error::{Error, Result, ensure};

const METADATA: &str = "metadata.tar";
const IMAGE: &str = "image.tar";
const ENTRY_PREFIX: &[u8] = b"metadata/";

struct Gpkg {
    container: Container,
    manifest: Manifest,
    metadata_name: String,
    compression: Compression,
    /// The inner tar, decompressed.
    metadata: Vec<u8>,
    /// Where each entry stands in the inner tar, headers included.
    entry_members: Vec<Range<u64>>,
    /// Where the inner tar's other members stand, such as links.
    other_members: Vec<Range<u64>>,
    inner_flaws: Vec<Flaw>,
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

    let (metadata_name, compression) = find_inner(&container, METADATA)
        .ok_or_else(|| Error::damaged("the gpkg has no metadata.tar with a known compression"))?;
    let metadata = {
        // Compression adds a little to what it cannot shrink.
        let packed = container.read(input, &metadata_name, MAX_METADATA + MAX_METADATA / 64)?;
        manifest.verify_quickly(&metadata_name, &packed)?;
        compression
            .decompress(&packed)
            .map_err(|error| error.about(&metadata_name))?
    };

    ensure!(
        metadata.size() >= archive::BLOCK,
        "{metadata_name} is truncated"
    );

    let mut files = Vec::new();
    let mut other_members = Vec::new();
    let mut directory = None;
    let mut stray = None;
    let mut duplicate = None;
    archive::walk(&metadata, u64::MAX, |member| {
        if member.kind.is_file() && member.path.starts_with(ENTRY_PREFIX) {
            files.push(member);
        } else if member.kind.is_dir() {
            directory.get_or_insert(Flaw::Directory(member.path.into()));
        } else {
            if !member.kind.is_pax_global_extensions() {
                stray.get_or_insert(Flaw::Stray(member.path.into()));
            }
            other_members.push(member.whole);
        }
        ensure!(
            other_members.len() <= MAX_ENTRIES,
            "{metadata_name} has too many members"
        );
        ensure_readable(0, files.len())
    })?;

    let last: HashMap<_, _> = files.iter().map(|file| (&file.path, &file.whole)).collect();
    let mut entries = Vec::new();
    let mut entry_members = Vec::new();
    for file in &files {
        let name = file.path[ENTRY_PREFIX.len()..].into();
        if *last[&file.path] == file.whole {
            let range = file.content.clone();
            entries.push(Entry { name, range });
            entry_members.push(file.whole.clone());
        } else {
            duplicate.get_or_insert(Flaw::Duplicate(name));
        }
    }
    let metadata_len = metadata.size();
    let gpkg = Gpkg {
        container,
        manifest,
        metadata_name,
        compression,
        metadata,
        entry_members,
        other_members,
        inner_flaws: [directory, stray, duplicate]
            .into_iter()
            .flatten()
            .collect(),
    };
    Ok(Some(Package::new(entries, metadata_len, gpkg)))
}

/// The name and compression of an inner tar.
fn find_inner(container: &Container, stem: &str) -> Option<(String, Compression)> {
    container.listed().find_map(|(name, _)| {
        let compression = Compression::from_suffix(name.strip_prefix(stem)?.as_bytes())?;
        Some((name.clone(), compression))
    })
}

impl Gpkg {
    fn inner_tar(&self, draft: &Draft) -> Result<Vec<u8>> {
        let kept = |range: &Range<u64>| &self.metadata[range.start as usize..range.end as usize];
        let mut tar = Vec::with_capacity(self.metadata.len());
        for range in &self.other_members {
            tar.extend(kept(range));
        }
        for record in draft.records() {
            if let Some(range) = record.untouched.and_then(|at| self.entry_members.get(at)) {
                tar.extend(kept(range));
            } else {
                let path = [ENTRY_PREFIX, &record.name].concat();
                archive::append(&mut tar, &path, &record.value);
            }
        }
        tar.extend(archive::ending(tar.size()));
        check_metadata_len(tar.len())?;
        Ok(tar)
    }
}

impl Format for Gpkg {
    fn kind(&self) -> PackageKind {
        PackageKind::Gpkg
    }

    fn flaws(&self) -> Vec<Flaw> {
        let mut flaws = self.inner_flaws.clone();
        if find_inner(&self.container, IMAGE).is_none() {
            flaws.push(Flaw::NoPayload);
        }
        flaws.extend(self.container.flaws(&self.manifest));
        flaws
    }

    fn value(&self, _: &dyn Input, _: usize, entry: &Entry) -> Result<Vec<u8>> {
        self.metadata.bytes(entry.range.clone())
    }

    fn rewrite(
        &self,
        draft: &Draft,
        signer: Option<&dyn Signer>,
        min_len: u64,
    ) -> Result<Vec<Piece>> {
        let signer = self
            .protection()
            .map(|signed| signer.ok_or(signed))
            .transpose()?;
        let packed = self.compression.compress(&self.inner_tar(draft)?)?;
        let mut replaced = Vec::new();
        if let Some(signer) = signer {
            let signature = signer.sign_detached(&mut &*packed)?;
            replaced.push((self.metadata_name.clone() + SIGNATURE, signature));
        }
        replaced.push((self.metadata_name.clone(), packed));
        let mut manifest = self.manifest.updated(&replaced)?;
        if let Some(signer) = signer {
            manifest = signer.sign_inline(&manifest)?;
        }
        replaced.push((MANIFEST.to_owned(), manifest));
        Ok(self
            .container
            .replacing(draft.top_folder(), &replaced, min_len))
    }

    fn payload(&self) -> Option<PayloadPlace> {
        let (name, member) = self.container.listed().find(|(name, _)| {
            let suffix = name.strip_prefix("image.tar");
            suffix.is_some_and(|suffix| Compression::from_suffix(suffix.as_bytes()).is_some())
        })?;
        let digests = self.manifest.listed_digests(name);
        Some(PayloadPlace::Gpkg(member.content.clone(), digests))
    }

    fn protection(&self) -> Option<Protection> {
        let mut members = self.container.listed();
        let has_signature = members.any(|(name, _)| name.ends_with(SIGNATURE));
        (has_signature || self.manifest.is_signed).then_some(Protection::Signed)
    }

    fn has_own_digests(&self) -> bool {
        true
    }

    fn verify_digests(&self, input: &dyn Input, extent: Extent) -> Result<()> {
        let listed = self.container.listed();
        listed
            .filter(|(name, _)| extent == Extent::Whole || *name == self.metadata_name)
            .try_for_each(|(name, member)| {
                let content = Section::new(input, member.content.clone());
                self.manifest.verify_stream(name, content, member.size())
            })
    }

    fn signatures(&self, input: &dyn Input, verifier: &dyn Verifier) -> Result<Vec<Signed>> {
        signing::verify(
            &self.container,
            &self.manifest,
            &self.metadata_name,
            input,
            verifier,
        )
    }

    fn signed_anew(
        &self,
        input: &dyn Input,
        signer: &dyn Signer,
        min_len: u64,
    ) -> Result<Vec<Piece>> {
        signing::sign(&self.container, &self.manifest, input, signer, min_len)
    }

    fn weight(&self) -> usize {
        let members = self.entry_members.len() + self.other_members.len();
        let manifest: usize = self.manifest.lines().iter().map(String::len).sum();
        self.metadata.len() + members * size_of::<Range<u64>>() + self.container.weight() + manifest
    }
}
