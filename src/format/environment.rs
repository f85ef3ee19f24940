//! `environment`: the entry `environment.bz2`, seen as plain text.

use super::encoding::compression::Compression;
use crate::error::Result;

pub const VIEW: &[u8] = b"environment";
pub const STORED: &[u8] = b"environment.bz2";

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
    !value.starts_with(b"BZh")
        && !value.contains(&0)
        && value.split(|&byte| byte == b'\n').any(sets_variable)
}
