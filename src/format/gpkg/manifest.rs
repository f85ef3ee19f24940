//! A gpkg's Manifest: one line of size and digests for each other member, perhaps clearsigned.

use std::io::{BufRead, BufReader, Read};

use sha2::{Digest, Sha512};

use crate::error::{Error, Result, ensure};
use crate::format::encoding::feed;

const SIGNED_START: &str = "-----BEGIN PGP SIGNED MESSAGE-----";
const SIGNATURE_START: &str = "-----BEGIN PGP SIGNATURE-----";
const BLAKE2B: &str = "BLAKE2B";
const SHA512: &str = "SHA512";

pub struct Manifest {
    /// The `DATA` lines, without any signature.
    lines: Vec<String>,
    pub is_signed: bool,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text =
            str::from_utf8(bytes).map_err(|_| Error::damaged("the Manifest is not UTF-8"))?;
        let is_signed = text.contains(SIGNATURE_START);
        let mut all = text.lines().map(str::trim_end);
        if text.trim_start().starts_with(SIGNED_START) {
            all.by_ref()
                .skip_while(|line| line.is_empty())
                .take_while(|line| !line.is_empty())
                .for_each(drop);
        }
        let body = all
            .take_while(|&line| line != SIGNATURE_START)
            .filter(|line| !line.is_empty());
        let lines: Vec<String> = body.map(str::to_owned).collect();
        ensure!(
            lines.iter().all(|line| words(line).next() == Some("DATA")),
            "the Manifest is malformed"
        );
        Ok(Self { lines, is_signed })
    }

    pub fn lines(&self) -> &[String] {
        &self.lines
    }

    fn line(&self, name: &str) -> Result<&String> {
        let mut lines = self.lines.iter();
        lines
            .find(|line| member_name(line) == Some(name))
            .ok_or_else(|| Error::damaged(format_args!("the Manifest does not list {name}")))
    }

    /// What the member's line says after its name.
    fn claims(&self, name: &str) -> Result<impl Iterator<Item = &str>> {
        Ok(words(self.line(name)?).skip(2))
    }

    pub fn verify_size(&self, name: &str, size: u64) -> Result<()> {
        let listed = self.claims(name)?.next().and_then(|size| size.parse().ok());
        ensure!(
            listed == Some(size),
            "{name} does not have the size that the Manifest lists"
        );
        Ok(())
    }

    /// Pairs of an algorithm and a digest.
    pub fn listed_digests(&self, name: &str) -> Vec<(String, String)> {
        let claims: Vec<_> = self.claims(name).into_iter().flatten().skip(1).collect();
        let pairs = claims.as_chunks().0.iter();
        pairs
            .map(|&[algorithm, digest]| (algorithm.to_owned(), digest.to_owned()))
            .collect()
    }

    /// Checks one digest, which is enough to notice damage and less than half the work.
    pub fn verify_quickly(&self, name: &str, content: &[u8]) -> Result<()> {
        let mut claims = self.claims(name)?.skip_while(|&word| word != BLAKE2B);
        let digest = blake2b_simd::blake2b(content).to_hex();
        if claims
            .nth(1)
            .is_some_and(|listed| listed.eq_ignore_ascii_case(&digest))
        {
            return Ok(());
        }
        self.verify_content(name, content)
    }

    pub fn verify_content(&self, name: &str, content: impl BufRead) -> Result<()> {
        let claims: Vec<_> = self.claims(name)?.skip(1).collect();
        let (pairs, _) = claims.as_chunks();
        let mut verified = false;
        for (algorithm, actual) in digests(content)? {
            if let Some([_, listed]) = pairs.iter().find(|[listed, _]| *listed == algorithm) {
                ensure!(
                    listed.eq_ignore_ascii_case(&actual),
                    "{name} does not match its {algorithm} digest in the Manifest"
                );
                verified = true;
            }
        }
        ensure!(
            verified,
            "the Manifest has no BLAKE2B or SHA512 digest for {name}"
        );
        Ok(())
    }

    /// One digest is enough for us, but Portage needs both.
    pub fn member_lacking_a_digest(&self) -> Option<&str> {
        let has_both = |line| {
            [BLAKE2B, SHA512]
                .iter()
                .all(|name| words(line).any(|word| word == *name))
        };
        member_name(self.lines.iter().find(|line| !has_both(line))?)
    }

    pub fn verify_stream(&self, name: &str, content: impl Read, len: u64) -> Result<()> {
        let capacity = len.clamp(1, 256 << 10) as usize;
        self.verify_content(name, BufReader::with_capacity(capacity, content))
    }

    /// The unsigned text for the members with these names. Those that are not `new` keep their lines.
    pub fn rebuilt(&self, names: &[String], new: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
        let mut text = String::new();
        for name in names {
            match new.iter().find(|(new, _)| new == name) {
                Some((_, content)) => text += &line(name, content)?,
                None => text += self.line(name)?,
            }
            text.push('\n');
        }
        Ok(text.into_bytes())
    }

    /// The unsigned text, with new lines for the given members and every other line as it was.
    pub fn updated(&self, members: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
        let names = self.lines.iter().filter_map(|line| member_name(line));
        self.rebuilt(&names.map(str::to_owned).collect::<Vec<_>>(), members)
    }
}

pub fn line(name: &str, content: &[u8]) -> Result<String> {
    let digests = digests(content)?.map(|(algorithm, digest)| format!("{algorithm} {digest}"));
    let (size, digests) = (content.len(), digests.join(" "));
    Ok(format!("DATA {name} {size} {digests}"))
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split_ascii_whitespace()
}

fn member_name(line: &str) -> Option<&str> {
    words(line).nth(1)
}

fn digests(content: impl BufRead) -> Result<[(&'static str, String); 2]> {
    let (mut blake2b, mut sha512) = (blake2b_simd::State::new(), Sha512::new());
    feed(content, |chunk| {
        blake2b.update(chunk);
        sha512.update(chunk);
    })?;
    Ok([
        (BLAKE2B, hex::encode(blake2b.finalize())),
        (SHA512, hex::encode(sha512.finalize())),
    ])
}
