//! gpkg, the format of `.gpkg.tar` files (see GLEP 78): a plain tar of `TOP/gpkg-1`,
//! `TOP/metadata.tar.EXT`, `TOP/image.tar.EXT` and `TOP/Manifest`, with a `.sig` for each inner
//! tar if it is signed. The entries are the files `metadata/NAME` of the inner tar.
//!
//! A rewrite replaces the metadata, its signature and the Manifest. Every other member, inner
//! or outer, keeps its bytes.

mod container;
pub(super) mod manifest;

use std::ops::Range;

use self::container::{Container, MANIFEST, MARKER};
use self::manifest::Manifest;
use super::draft::Draft;
use super::encoding::compression::Compression;
use super::encoding::{Input, Section, archive};
use super::limits::{MAX_ENTRIES, MAX_METADATA, check_metadata_len, ensure_readable};
use super::package::{Entry, Format, Package, Piece, Protection};
use super::signature::{Signed, Signer, Standing, Verifier};
use crate::error::{Error, Result, ensure};

const METADATA: &str = "metadata.tar";
const SIGNATURE: &str = ".sig";
const ENTRY_PREFIX: &[u8] = b"metadata/";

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

    let found = container.listed().find_map(|(name, _)| {
        let compression = Compression::from_suffix(name.strip_prefix(METADATA)?.as_bytes())?;
        Some((name.clone(), compression))
    });
    let (metadata_name, compression) = found
        .ok_or_else(|| Error::damaged("the gpkg has no metadata.tar with a known compression"))?;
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
        let name = member.path.strip_prefix(ENTRY_PREFIX);
        match name.filter(|_| member.kind.is_file()) {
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
        Ok(self.container.replacing(&replaced, min_len))
    }

    fn protection(&self) -> Option<Protection> {
        let mut members = self.container.listed();
        let has_signature = members.any(|(name, _)| name.ends_with(SIGNATURE));
        (has_signature || self.manifest.is_signed).then_some(Protection::Signed)
    }

    fn has_own_digests(&self) -> bool {
        true
    }

    fn verify_digests(&self, input: &dyn Input) -> Result<()> {
        self.container.listed().try_for_each(|(name, member)| {
            self.manifest
                .verify_stream(name, Section::new(input, member.content.clone()))
        })
    }

    fn signatures(&self, input: &dyn Input, verifier: &dyn Verifier) -> Result<Vec<Signed>> {
        let mut manifest = Signed {
            name: MANIFEST.to_owned(),
            is_metadata: true,
            signatures: Vec::new(),
        };
        if self.manifest.is_signed {
            let signed = self.container.read(input, MANIFEST, MAX_SMALL_MEMBER)?;
            let covered;
            (manifest.signatures, covered) = verifier.verify_inline(&signed)?;
            // A save signs the lines that we parsed, so they must be the lines that were signed.
            if !Manifest::parse(&covered).is_ok_and(|it| it.lines() == self.manifest.lines()) {
                let good = manifest.signatures.iter_mut();
                good.filter(|signature| signature.standing <= Standing::Expired)
                    .for_each(|signature| signature.standing = Standing::Bad);
            }
        }

        let mut all = vec![manifest];
        for (name, member) in self.container.listed() {
            if name == MARKER || name.ends_with(SIGNATURE) {
                continue;
            }
            let (signature, mut signatures) = (name.clone() + SIGNATURE, Vec::new());
            if self
                .container
                .listed()
                .any(|(other, _)| *other == signature)
            {
                let signature = self.container.read(input, &signature, MAX_SMALL_MEMBER)?;
                let mut content = Section::new(input, member.content.clone());
                signatures = verifier.verify_detached(&signature, &mut content)?;
            }
            all.push(Signed {
                name: name.clone(),
                is_metadata: *name == self.metadata_name,
                signatures,
            });
        }
        Ok(all)
    }

    fn weight(&self) -> usize {
        let members = self.entry_members.len() + self.other_members.len();
        let manifest: usize = self.manifest.lines().iter().map(String::len).sum();
        self.metadata.len() + members * size_of::<Range<u64>>() + self.container.weight() + manifest
    }
}
