//! Words for what is wrong with a value. A problem is a sentence without its subject, which is
//! the name of the entry.

use std::fmt::Display;

/// Quotes the bad word, with escapes for what cannot be seen.
pub fn blame(word: &str, which: impl Display) -> String {
    const LONGEST: usize = 200;
    let shown = &word[..word.floor_char_boundary(LONGEST)];
    let more = if shown.len() < word.len() { "..." } else { "" };
    format!("has {shown:?}{more}, which {which}")
}

/// The problem of a value that an editor saved as UTF-16 or with a byte-order mark. It is the
/// cause of any other problem that the value has.
pub fn encoding(value: &[u8]) -> Option<&'static str> {
    match value {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0, ..] | [0, _, 0, _, ..] => {
            Some("is in UTF-16, and Portage reads UTF-8")
        }
        [0xef, 0xbb, 0xbf, ..] => Some("starts with a byte-order mark"),
        _ => None,
    }
}
