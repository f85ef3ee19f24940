//! The files that a package installs: a tar or cpio archive, usually compressed.
//!
//! A payload is read as a stream, from its start. No part of it can be trusted until
//! [`Payload::list`] and [`Payload::verify`] have both reached its end.

mod capabilities;
mod chunks;
mod codec;
mod cpio;
mod digest;
mod layout;
mod member;
mod pax;
mod rpm_files;
mod scanner;
mod tar;
#[cfg(test)]
mod tests;

use std::hash::Hasher;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use twox_hash::XxHash3_64;

pub use self::chunks::{CHUNK, Chunks};
use self::codec::Codec;
use self::digest::Digest;
pub use self::layout::Layout;
pub use self::member::{Content, HardLink, Member, Properties, Special, Xattrs, xattr_weight};
use self::rpm_files::RpmFiles;
use self::scanner::Scanner;
use super::encoding::{Input, Section, feed};
use super::package::{Package, PayloadPlace};
use crate::error::Result;

/// Tells payloads apart, wherever they stand in their packages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    len: u64,
    hash: u64,
}

/// The payload of one version of a package.
pub struct Payload {
    input: Arc<dyn Input + Send>,
    package: Arc<Package>,
    place: PayloadPlace,
}

impl Payload {
    /// `None` if the package, which was parsed from `input`, has no payload.
    pub fn of(package: Arc<Package>, input: Arc<dyn Input + Send>) -> Option<Self> {
        let place = package.payload()?;
        Some(Self {
            input,
            package,
            place,
        })
    }

    /// The folder that all members are in, and that is not itself installed.
    pub fn top_folder(&self) -> Option<&'static str> {
        matches!(self.place, PayloadPlace::Gpkg(..)).then_some("image")
    }

    /// The archive, decompressed.
    pub fn chunks(&self) -> Result<Chunks> {
        Chunks::new(Arc::clone(&self.input), self.place.range())
    }

    /// Visits each member of the archive, and then reads the rest of `chunks`.
    pub fn list(
        &self,
        mut chunks: impl Iterator<Item = Result<Vec<u8>>>,
        mut visit: impl FnMut(Member) -> Result<()>,
    ) -> Result<()> {
        let mut scanner = Scanner::new(&mut chunks);
        if let PayloadPlace::Rpm(_) = self.place {
            self.list_cpio(&mut scanner, visit)?;
        } else {
            let codec = Codec::of(&*self.input, self.place.range())?;
            let has_digest = matches!(self.place, PayloadPlace::Gpkg(..));
            let is_whole = |len| has_digest || codec.proves_whole(len);
            tar::list(&mut scanner, is_whole, &mut visit)?;
        }
        // A compressor's checksum comes last.
        scanner.finish()
    }

    /// cpio has no extended attributes, so the capabilities come from the RPM's header.
    fn list_cpio(
        &self,
        scanner: &mut Scanner<'_>,
        mut visit: impl FnMut(Member) -> Result<()>,
    ) -> Result<()> {
        let read_files = || RpmFiles::read(&self.package, &*self.input);
        let has_capabilities = self.package.position(b"FILECAPS").is_some();
        let files = has_capabilities.then(read_files).transpose()?;
        let by_path = files.as_ref().map(RpmFiles::capabilities);
        cpio::list(scanner, read_files, &mut |mut member| {
            if let Some(text) = by_path
                .as_ref()
                .and_then(|by_path| by_path.of(&member.path))
                && let Some(value) = capabilities::attribute(text)
            {
                member.xattrs.insert(capabilities::XATTR.into(), value);
            }
            visit(member)
        })
    }

    /// Compares the packed bytes with the digest that the package has for them, if it has one.
    pub fn verify(&self) -> Result<()> {
        let digest = self.digest()?;
        digest.map_or(Ok(()), |digest| {
            digest.verify(self.stream(self.place.range()))
        })
    }

    /// Hashes the packed bytes. Nothing is decompressed.
    pub fn fingerprint(&self) -> Result<Fingerprint> {
        let range = self.place.range();
        // An RPM's header describes the files too, so it is part of the fingerprint.
        let start = match self.place {
            PayloadPlace::Rpm(_) => 0,
            _ => range.start,
        };
        let digest = self.digest()?.map(|digest| digest.listed);
        let digest = digest.unwrap_or_default();
        let bytes = self.stream(start..range.end).chain(digest.as_bytes());
        let mut hasher = XxHash3_64::new();
        feed(bytes, |bytes| hasher.write(bytes))?;
        Ok(Fingerprint {
            len: range.end - range.start,
            hash: hasher.finish(),
        })
    }

    /// Whether this is the payload that `fingerprint` was taken from. Nearly every rebuild has
    /// another length, and is told apart without reading.
    pub fn has(&self, fingerprint: Fingerprint) -> Result<bool> {
        let range = self.place.range();
        Ok(range.end - range.start == fingerprint.len && self.fingerprint()? == fingerprint)
    }

    fn stream(&self, range: Range<u64>) -> impl BufRead {
        BufReader::with_capacity(128 << 10, Section::new(&*self.input, range))
    }

    fn digest(&self) -> Result<Option<Digest>> {
        match &self.place {
            PayloadPlace::Xpak(_) => Ok(None),
            PayloadPlace::Gpkg(_, listed) => Digest::in_manifest(listed).map(Some),
            PayloadPlace::Rpm(_) => Digest::in_rpm(&self.package, &*self.input),
        }
    }
}
