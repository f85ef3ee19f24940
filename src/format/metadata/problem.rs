//! Words for what is wrong with a value. A problem reads on from the name of its entry.

use std::fmt::Display;

/// Quotes the bad word, with escapes for what cannot be seen.
pub fn blame(word: &str, which: impl Display) -> String {
    const LONGEST: usize = 200;
    let shown = &word[..word.floor_char_boundary(LONGEST)];
    let more = if shown.len() < word.len() { "..." } else { "" };
    format!("has {shown:?}{more}, which {which}")
}

/// What an editor did to the whole value, which explains whatever else is wrong with it.
pub fn encoding(value: &[u8]) -> Option<&'static str> {
    match value {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0, ..] | [0, _, 0, _, ..] => {
            Some("is in UTF-16, and Portage reads UTF-8")
        }
        [0xef, 0xbb, 0xbf, ..] => Some("starts with a byte-order mark"),
        _ => None,
    }
}
