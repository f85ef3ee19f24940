//! Bytes from packages, made safe for a terminal or a log.

use std::fmt::{self, Display, Write};

/// Shows bytes as one line of text. Control characters other than tab, characters that
/// reorder or break a line, and invalid UTF-8 appear as escapes.
pub struct Printable<'a>(pub &'a [u8]);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '\t' => f.write_char(c)?,
                    '\0'..='\x1f' | '\x7f' => write!(f, "\\x{:02x}", u32::from(c))?,
                    '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                        write!(f, "{}", c.escape_unicode())?;
                    }
                    _ => f.write_char(c)?,
                }
            }
            chunk
                .invalid()
                .iter()
                .try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_comes_through_as_it_is() {
        let shown = Printable(b"caf\xc3\xa9\t\x1b[2J\n\xff\xc2\x9b\xe2\x80\xae").to_string();
        assert_eq!(shown, "café\t\\x1b[2J\\x0a\\xff\\u{9b}\\u{202e}");
    }
}
