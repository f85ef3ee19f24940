//! `environment`: the entry `environment.bz2`, seen as plain text.

use std::io::{self, Read};

use bzip2::bufread::BzDecoder;
use memchr::memmem;

use super::encoding::big_endian;
use super::encoding::compression::Compression;
use super::limits::MAX_METADATA;
use crate::error::Result;

pub const VIEW: &[u8] = b"environment";
pub const STORED: &[u8] = b"environment.bz2";
const MAGIC: &[u8] = b"BZh";

/// Whether `name` means the view in a package with these entries. A real entry of that name wins.
pub fn is_view(name: &[u8], has_entry: impl Fn(&[u8]) -> bool) -> bool {
    name == VIEW && !has_entry(VIEW) && has_entry(STORED)
}

pub fn decode(stored: &[u8]) -> Result<Vec<u8>> {
    Compression::Bzip2
        .decompress(stored)
        .map_err(|error| error.about("environment.bz2"))
}

pub fn encode(text: &[u8]) -> Result<Vec<u8>> {
    Compression::Bzip2.compress(text)
}

/// Whether a value is a saved environment that has not been compressed: text that sets a variable.
pub fn is_text(value: &[u8]) -> bool {
    let sets_variable = |line: &[u8]| {
        let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
        match line.split_at(line.iter().take_while(is_in_name).count()) {
            (b"declare" | b"export", [b' ', ..]) => true,
            (name, rest) => !name.is_empty() && rest.starts_with(b"="),
        }
    };
    !value.starts_with(MAGIC)
        && !value.contains(&0)
        && value.split(|&byte| byte == b'\n').any(sets_variable)
}

/// A saved environment as plain text, for looking up its variables.
pub struct Variables(pub Vec<u8>);

impl Variables {
    /// A variable's words, with one space between them. `None` unless there are some, and all are
    /// made of the characters of USE flags, so that no shell is needed to read them.
    pub fn words(&self, name: &str) -> Option<String> {
        const MAX_LEN: usize = 64 << 10;
        let text = &*self.0;
        // Variables come before the functions, whose text may hold anything.
        let start = memmem::find_iter(text, &format!("{name}=")).find(|&at| {
            let near = &text[at.saturating_sub(20)..at];
            let line = near.rsplit(|&byte| byte == b'\n').next().unwrap_or(near);
            matches!(line, b"" | b"export ")
                || (line.starts_with(b"declare -") && line.ends_with(b" "))
        })?;
        let rest = &text[start + name.len() + 1..];
        let rest = String::from_utf8_lossy(&rest[..rest.len().min(MAX_LEN)]);
        let value = if let Some(escaped) = rest.strip_prefix("$'") {
            let (value, _) = escaped.split_once('\'')?;
            value.replace(r"\n", " ").replace(r"\t", " ")
        } else if let Some(quoted) = rest.strip_prefix(['"', '\'']) {
            quoted.split_once(&rest[..1])?.0.to_owned()
        } else {
            rest.lines().next()?.to_owned()
        };
        let words = value.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
        let is_plain = |c: char| c.is_ascii_alphanumeric() || " +-.@_".contains(c);
        (!words.is_empty() && words.chars().all(is_plain)).then_some(words)
    }
}

/// Why emerge could not unpack the saved environment.
pub fn fault(stored: Option<&[u8]>) -> Option<String> {
    let problem = match stored {
        None => "is missing",
        Some([]) => "is empty",
        Some(stored) if !stored.starts_with(MAGIC) => "is not bzip2",
        Some(stored) => unpack_streams(stored).err()?,
    };
    Some(format!("environment.bz2 {problem}"))
}

/// Whether the value starts and ends as bzip2 does, which is far quicker to tell than `fault`.
pub fn looks_whole(stored: &[u8]) -> bool {
    const END_MARK: u64 = 0x1772_4538_5090;
    // The mark is followed by a checksum of 32 bits, and up to 7 more bits to fill the last byte.
    let has_end = |tail: &[u8; 11]| {
        (0..8).any(|filling| (big_endian(&tail[..7]) >> filling) & 0xffff_ffff_ffff == END_MARK)
    };
    stored.starts_with(MAGIC) && stored.last_chunk().is_some_and(has_end)
}

/// Like bzip2, this passes over whatever follows the last stream.
fn unpack_streams(mut rest: &[u8]) -> Result<(), &'static str> {
    let mut room = MAX_METADATA;
    while rest.starts_with(MAGIC) {
        let mut stream = BzDecoder::new(&mut rest).take(room + 1);
        let len = io::copy(&mut stream, &mut io::sink()).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => "is truncated",
            _ => "is corrupt",
        })?;
        room = room
            .checked_sub(len)
            .ok_or("unpacks to more than the limit on metadata")?;
    }
    // emerge would install the package without running any of its phases.
    if room == MAX_METADATA {
        return Err("is empty once unpacked");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_is_read_in_each_of_bashs_forms_and_only_if_it_is_plain() {
        for (text, words) in [
            ("declare -x ARCH=\"amd64\"\n", Some("amd64")),
            (
                "declare -x MY_ARCH=\"x\"\nARCH=x86\nARCH=arm\n",
                Some("x86"),
            ),
            ("export ARCH='a\n\nb'\n", Some("a b")),
            ("declare -- ARCH=$'a\\n\\tb'\n", Some("a b")),
            ("f ()\n{\n    ARCH=local\n}\n", None),
            ("declare -x ARCH=\"a\n\nCPV: b/c-1\"\n", None),
            ("declare -x ARCH=\"\"\n", None),
            ("declare -x ARCH=\"open\n", None),
            ("ARCH=", None),
        ] {
            assert_eq!(
                Variables(text.into()).words("ARCH").as_deref(),
                words,
                "{text}"
            );
        }
    }
}
