//! A gpkg's Manifest: one line of size and digests for each other member, perhaps clearsigned.

use std::io::{BufRead, BufReader, Read};

use sha2::{Digest, Sha512};

use crate::error::{Error, Result, ensure};
use crate::format::encoding::feed;
use crate::format::flaw::Flaw;

const SIGNED_START: &str = "-----BEGIN PGP SIGNED MESSAGE-----";
const SIGNATURE_START: &str = "-----BEGIN PGP SIGNATURE-----";
/// Where Python, and so Portage, ends a line, besides at LF.
const LINE_BREAKS: [char; 9] = [
    '\r', '\x0b', '\x0c', '\x1c', '\x1d', '\x1e', '\u{85}', '\u{2028}', '\u{2029}',
];
const BLAKE2B: &str = "BLAKE2B";
const SHA512: &str = "SHA512";

pub struct Manifest {
    /// The `DATA` lines, without any signature.
    lines: Vec<String>,
    pub is_signed: bool,
    /// What Portage would refuse in the text around the lines.
    framing_flaw: Option<Flaw>,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text =
            str::from_utf8(bytes).map_err(|_| Error::damaged("the Manifest is not UTF-8"))?;
        let is_signed = text.contains(SIGNATURE_START);
        let mut all = text.lines().map(str::trim_end);
        let starts_signed = text.trim_start().starts_with(SIGNED_START);
        if starts_signed {
            all.by_ref()
                .skip_while(|line| line.is_empty())
                .take_while(|line| !line.is_empty())
                .for_each(drop);
        }
        let body = all
            .take_while(|&line| line != SIGNATURE_START)
            .flat_map(|line| line.split(LINE_BREAKS))
            .filter(|line| words(line).next().is_some());
        let lines: Vec<String> = body.map(str::to_owned).collect();
        ensure!(
            lines.iter().all(|line| words(line).next() == Some("DATA")),
            "the Manifest is malformed"
        );
        // gpg trims the lines of a signed Manifest before Portage sees them.
        let is_blank = |line: &str| !line.is_empty() && words(line).next().is_none();
        let mut all = text.lines().flat_map(|line| line.split(LINE_BREAKS));
        let framing_flaw = if is_signed == starts_signed {
            (!is_signed && all.any(is_blank)).then_some(Flaw::BlankLine)
        } else {
            Some(Flaw::TornSignature)
        };
        Ok(Self {
            lines,
            is_signed,
            framing_flaw,
        })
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

    pub fn verify_size(&self, name: &str, size: u64) -> Result<()> {
        let listed = words(self.line(name)?)
            .nth(2)
            .and_then(|size| size.parse().ok());
        ensure!(
            listed == Some(size),
            "{name} does not have the size that the Manifest lists"
        );
        Ok(())
    }

    /// Pairs of an algorithm and a digest.
    pub fn listed_digests(&self, name: &str) -> Vec<(String, String)> {
        let listed = |algorithm: &str| {
            let digest = listed_digest(self.line(name).ok()?, algorithm)?;
            Some((algorithm.to_owned(), digest.to_owned()))
        };
        [BLAKE2B, SHA512].into_iter().filter_map(listed).collect()
    }

    /// Checks one digest, which is enough to notice damage and less than half the work.
    pub fn verify_quickly(&self, name: &str, content: &[u8]) -> Result<()> {
        let digest = blake2b_simd::blake2b(content).to_hex();
        match listed_digest(self.line(name)?, BLAKE2B) {
            Some(listed) if listed.eq_ignore_ascii_case(&digest) => Ok(()),
            _ => self.verify_content(name, content),
        }
    }

    pub fn verify_content(&self, name: &str, content: impl BufRead) -> Result<()> {
        let line = self.line(name)?;
        let mut verified = false;
        for (algorithm, actual) in digests(content)? {
            if let Some(listed) = listed_digest(line, algorithm) {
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

    pub fn flaws(&self) -> impl Iterator<Item = Flaw> {
        let lacking = self.member_lacking_a_digest();
        let lacking = lacking.map(|name| Flaw::OneDigest(name.to_owned()));
        self.framing_flaw.clone().into_iter().chain(lacking)
    }

    /// One digest is enough for us, but Portage needs both.
    fn member_lacking_a_digest(&self) -> Option<&str> {
        let has_both = |line| {
            [BLAKE2B, SHA512]
                .iter()
                .all(|hash| listed_digest(line, hash).is_some())
        };
        member_name(self.lines.iter().find(|line| !has_both(line))?)
    }

    pub fn verify_stream(&self, name: &str, content: impl Read, len: u64) -> Result<()> {
        let capacity = len.clamp(1, 256 << 10) as usize;
        self.verify_content(name, BufReader::with_capacity(capacity, content))
    }

    /// The unsigned text for the members with these names. Those that are not `new` keep their
    /// lines.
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
    let size = content.len();
    let digests = digests.join(" ");
    Ok(format!("DATA {name} {size} {digests}"))
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    let is_space = |c: char| c.is_whitespace() || c == '\x1f';
    line.split(is_space).filter(|word| !word.is_empty())
}

fn listed_digest<'a>(line: &'a str, algorithm: &str) -> Option<&'a str> {
    words(line).skip_while(|&word| word != algorithm).nth(1)
}

fn member_name(line: &str) -> Option<&str> {
    words(line).nth(1)
}

fn digests(content: impl BufRead) -> Result<[(&'static str, String); 2]> {
    let mut blake2b = blake2b_simd::State::new();
    let mut sha512 = Sha512::new();
    feed(content, |chunk| {
        blake2b.update(chunk);
        sha512.update(chunk);
    })?;
    Ok([
        (BLAKE2B, hex::encode(blake2b.finalize())),
        (SHA512, hex::encode(sha512.finalize())),
    ])
}
