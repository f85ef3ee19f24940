//! Whether a value is JSON as Python reads it, which includes `NaN` and `Infinity`.
//!
//! Each function reads one thing from the start of a text, and returns the rest.

const MAX_DEPTH: usize = 100;
const WORDS: [&str; 6] = ["true", "false", "null", "NaN", "Infinity", "-Infinity"];

/// `text` has no white space but spaces.
pub fn is_object(text: &str) -> bool {
    text.starts_with('{') && value(text, 0) == Some("")
}

fn value(text: &str, depth: usize) -> Option<&str> {
    let inner = |text| value(text, depth + 1);
    let member = |text| inner(after(string(text)?, ':')?);
    match text.as_bytes().first()? {
        _ if depth > MAX_DEPTH => None,
        b'{' => list(after(text, '{')?, '}', member),
        b'[' => list(after(text, '[')?, ']', inner),
        b'"' => string(text),
        _ => WORDS
            .iter()
            .find_map(|word| text.strip_prefix(word))
            .or_else(|| number(text)),
    }
}

/// Items between commas, up to the closing bracket.
fn list<'a>(
    text: &'a str,
    close: char,
    item: impl Fn(&'a str) -> Option<&'a str>,
) -> Option<&'a str> {
    after(text, close).or_else(|| {
        let mut rest = item(text)?;
        while let Some(next) = after(rest, ',') {
            rest = item(next)?;
        }
        after(rest, close)
    })
}

fn string(text: &str) -> Option<&str> {
    let mut chars = text.strip_prefix('"')?.chars();
    loop {
        match chars.next().filter(|&c| c >= ' ')? {
            '"' => return Some(chars.as_str()),
            '\\' => match chars.next()? {
                'u' if (0..4).all(|_| chars.next().is_some_and(|c| c.is_ascii_hexdigit())) => {}
                '"' | '\\' | '/' | 'b' | 'f' | 'n' | 'r' | 't' => {}
                _ => return None,
            },
            _ => {}
        }
    }
}

fn number(text: &str) -> Option<&str> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let rest = unsigned.strip_prefix('0').or_else(|| digits(unsigned))?;
    let rest = rest.strip_prefix('.').map_or(Some(rest), digits)?;
    match rest.strip_prefix(['e', 'E']) {
        Some(exponent) => digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent)),
        None => Some(rest),
    }
}

fn digits(text: &str) -> Option<&str> {
    Some(text.trim_start_matches(|c: char| c.is_ascii_digit()))
        .filter(|rest| rest.len() < text.len())
}

/// Punctuation, and the spaces around it.
fn after(text: &str, mark: char) -> Option<&str> {
    Some(text.trim_start().strip_prefix(mark)?.trim_start())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_object_is_taken() {
        for text in [
            "{}",
            r#"{"gentoo": "ab3e", "é\u00e9\"": ""}"#,
            r#"{ "a" : [ -0.5e+3, NaN, null, {"b": []} ] }"#,
        ] {
            assert!(is_object(text), "{text}");
        }
        for text in [
            "[]",
            "{gentoo: abc}",
            "{'a': 'b'}",
            r#"{"a": "b",}"#,
            r#"{"a": "b"} {}"#,
            r#"{"a": "\x"}"#,
            r#"{"a": 01}"#,
            r#"{"a": "b""#,
            &r#"{"a":"#.repeat(100_000),
        ] {
            assert!(!is_object(text), "{text:.40}");
        }
    }
}
