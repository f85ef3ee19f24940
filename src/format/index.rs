//! Portage's `Packages`: a header block, then one stanza for each package.
//!
//! It is read a block at a time and patched a line at a time, so that its size does not matter
//! and every line that we have no reason to change keeps its bytes, even a malformed one.

use std::borrow::Cow;
use std::io::{BufRead, Read};

use super::draft::Draft;
use super::name::FileName;
use crate::error::{Result, ensure};

const MAX_BLOCK: u64 = 64 << 20;

/// The entries that a stanza repeats under their own names.
const REPEATED: [&str; 21] = [
    "BDEPEND",
    "BUILD_ID",
    "BUILD_TIME",
    "CHOST",
    "DEFINED_PHASES",
    "DEPEND",
    "EAPI",
    "IDEPEND",
    "IUSE",
    "KEYWORDS",
    "LICENSE",
    "PDEPEND",
    "PROPERTIES",
    "PROVIDES",
    "RDEPEND",
    "REPO_REVISIONS",
    "REQUIRES",
    "RESTRICT",
    "SLOT",
    "USE",
    "USER_PATCHES",
];

/// The fields that Portage compares whole, so that a space around the value spoils them.
const SINGLE_WORDS: [&str; 10] = [
    "ARCH", "BUILD_ID", "CHOST", "CPV", "EAPI", "MD5", "PATH", "REPO", "SHA1", "SLOT",
];

/// Fields of a stanza, with the values that a package calls for.
pub type Fields = Vec<(&'static str, String)>;

/// Fields in one allocation, for when thousands have to wait for their index.
pub struct PackedFields {
    lines: Box<str>,
}

impl PackedFields {
    pub fn new(fields: &Fields) -> Self {
        Self::pack(fields.iter().map(|(key, value)| (*key, value.as_str())))
    }

    /// These fields, with another value for one of them.
    pub fn with(&self, key: &str, value: &str) -> Self {
        let fields = self.unpack().into_iter();
        Self::pack(fields.map(|(name, old)| (name, if name == key { value } else { old })))
    }

    fn pack<'a>(fields: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let parts = fields.flat_map(|(key, value)| [key, " ", value, "\n"]);
        Self {
            lines: parts.collect::<Vec<_>>().concat().into(),
        }
    }

    pub fn unpack(&self) -> Vec<(&str, &str)> {
        self.lines
            .split('\n')
            .filter_map(|line| line.split_once(' '))
            .collect()
    }
}

/// The fields that come from a package's entries. None can hold a line break.
pub fn entry_fields(draft: &Draft) -> Fields {
    let names = REPEATED
        .map(|name| (name, name))
        .into_iter()
        .chain([("REPO", "repository"), ("DESC", "DESCRIPTION")]);
    let cpv = format!("{}/{}", draft.text("CATEGORY"), draft.text("PF"));
    let fields = names.map(|(key, name)| (key, draft.text(name)));
    fields.chain([("CPV", cpv)]).collect()
}

/// The header or a stanza: `KEY: value` lines and the blank line after them.
#[derive(Clone, Default)]
pub struct Block {
    bytes: Vec<u8>,
}

impl Block {
    /// Replaces this block with the next one. Returns false at the end of the index.
    pub fn read_next(&mut self, index: &mut impl BufRead) -> Result<bool> {
        self.bytes.clear();
        let mut index = index.take(MAX_BLOCK);
        loop {
            let start = self.bytes.len();
            index.read_until(b'\n', &mut self.bytes)?;
            ensure!(
                index.limit() > 0,
                "a stanza is over the limit of {} MiB",
                MAX_BLOCK >> 20
            );
            if is_blank(&self.bytes[start..]) {
                return Ok(!self.bytes.is_empty());
            }
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether this is only a blank line, where Portage stops reading.
    pub fn is_empty(&self) -> bool {
        is_blank(&self.bytes)
    }

    /// Where a new stanza goes among the others: by `CPV` as text, and then by build id.
    pub fn rank(&self) -> (Option<Vec<u8>>, Option<u64>) {
        let stated = || str::from_utf8(self.get("BUILD_ID")?).ok()?.parse().ok();
        let in_name = || {
            let name = self.get("PATH")?.rsplit(|&byte| byte == b'/').next()?;
            FileName::parse(name).build_id
        };
        (self.get("CPV").map(Vec::from), stated().or_else(in_name))
    }

    /// Ends the block with a blank line if it has none, so that another can follow.
    pub fn end(&mut self) {
        while !self.lines().last().is_some_and(is_blank) {
            self.bytes.push(b'\n');
        }
    }

    /// Whether Portage reads each line as we do. It passes over one character after the colon,
    /// whatever that is, and trims nothing. Its readers of files and of URLs disagree about CR.
    pub fn is_well_formed(&self) -> bool {
        let is_field = |line: &[u8]| {
            let Some((key, value)) = split(line) else {
                return false;
            };
            let rest = &line[key.len() + 1..];
            let Some((gap, untrimmed)) = rest.strip_suffix(b"\n").unwrap_or(rest).split_first()
            else {
                return true;
            };
            let is_single_word = || SINGLE_WORDS.iter().any(|word| word.as_bytes() == key);
            gap.is_ascii_whitespace() && (untrimmed.len() == value.len() || !is_single_word())
        };
        str::from_utf8(&self.bytes).is_ok()
            && memchr::memchr(b'\r', &self.bytes).is_none()
            && self.lines().all(|line| is_blank(line) || is_field(line))
    }

    /// Makes the block well formed and ends it, so that another can follow.
    pub fn mend(&mut self) {
        if !self.is_well_formed() || !self.bytes.ends_with(b"\n\n") {
            let fields = self.lines().filter_map(split);
            let lines = fields.flat_map(|(key, value)| [key, b": ", value, b"\n"]);
            let bytes = lines.chain([&b"\n"[..]]).collect::<Vec<_>>().concat();
            self.bytes = String::from_utf8_lossy(&bytes).replace('\r', " ").into();
        }
    }

    /// Like `mend`, and spells out the `PATH` that an old Portage left implied.
    pub fn mend_stanza(&mut self) {
        self.mend();
        if !self.has_path() {
            let path = self
                .path()
                .map(|path| String::from_utf8_lossy(&path).into_owned());
            self.set("PATH", path.as_deref());
        }
    }

    pub fn has_path(&self) -> bool {
        self.get("PATH").is_some_and(|path| !path.is_empty())
    }

    /// A field's value. If it is repeated the last counts, as it does for Portage.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let candidates = self
            .lines()
            .filter(|line| line.starts_with(key.as_bytes()))
            .filter_map(split);
        candidates
            .filter(|&(found, _)| found == key.as_bytes())
            .last()
            .map(|(_, value)| value)
    }

    /// For how many seconds a header lets clients keep their copy of the index without asking.
    pub fn ttl(&self) -> Option<f64> {
        let seconds = str::from_utf8(self.get("TTL")?).ok()?.parse().ok()?;
        (seconds > 0.0).then_some(seconds)
    }

    /// The file that a stanza belongs to, relative to the index.
    pub fn path(&self) -> Option<Cow<'_, [u8]>> {
        match self.get("PATH") {
            Some(path @ [_, ..]) => Some(path.into()),
            _ => self.get("CPV").map(|cpv| [cpv, b".tbz2"].concat().into()),
        }
    }

    /// The fields in which the stanza says something other than `fields`.
    pub fn outdated<'a, 'k, V: AsRef<str>>(
        &self,
        header: &Block,
        fields: &'a [(&'k str, V)],
    ) -> Vec<&'a (&'k str, V)> {
        let differs = |(key, value): &&(&str, V)| {
            let value = value.as_ref();
            let stated = self.get(key);
            let implied = implied(header, key);
            let wanted = if value.is_empty() {
                implied
            } else {
                value.as_bytes()
            };
            let is_left_alone = match *key {
                // Only some indexes carry DESC, and its line is the one sign of that. So it is
                // neither added nor, while the entry is gone, removed.
                "DESC" => stated.is_none() || value.is_empty(),
                // Portage writes this only for the package that it has just added.
                "REPO_REVISIONS" => stated.is_none(),
                _ => false,
            };
            stated.unwrap_or(implied) != wanted && !is_left_alone
        };
        fields.iter().filter(differs).collect()
    }

    /// Brings a stanza into line with `fields`, leaving out the values that Portage implies.
    pub fn update(&mut self, header: &Block, fields: &[(&str, impl AsRef<str>)]) {
        for (key, value) in self.outdated(header, fields) {
            let value = value.as_ref();
            let is_implied = value.is_empty() || value.as_bytes() == implied(header, key);
            self.set(key, Some(value).filter(|_| !is_implied));
        }
    }

    /// Replaces or removes a field. A new one goes where Portage would sort it.
    pub fn set(&mut self, key: &str, value: Option<&str>) {
        let has_key = |line: &&[u8]| split(line).is_some_and(|(found, _)| found == key.as_bytes());
        let sorts_later = |line: &&[u8]| {
            is_blank(line)
                || split(line).is_some_and(|(found, _)| order(found) > order(key.as_bytes()))
        };
        let mut lines: Vec<&[u8]> = self.lines().collect();
        let at = lines
            .iter()
            .position(has_key)
            .or_else(|| lines.iter().position(sorts_later))
            .unwrap_or(lines.len());
        lines.retain(|line| !has_key(line));

        let mut bytes = lines[..at].concat();
        if let Some(value) = value {
            if bytes.last().is_some_and(|&last| last != b'\n') {
                bytes.push(b'\n');
            }
            bytes.extend(format!("{key}: {value}\n").bytes());
        }
        bytes.extend(lines[at..].concat());
        self.bytes = bytes;
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &*self.bytes;
        std::iter::from_fn(move || {
            let len = memchr::memchr(b'\n', rest).map_or(rest.len(), |newline| newline + 1);
            rest.split_off(..len).filter(|line| !line.is_empty())
        })
    }
}

/// What a field means when a stanza leaves it out.
fn implied<'a>(header: &'a Block, key: &str) -> &'a [u8] {
    match key {
        "EAPI" | "SLOT" => b"0",
        "CHOST" | "REPO" => header.get(key).unwrap_or_default(),
        _ => b"",
    }
}

/// Portage sorts fields by their internal names, which puts `MTIME` and `REPO` last.
fn order(key: &[u8]) -> (bool, &[u8]) {
    (matches!(key, b"MTIME" | b"REPO"), key)
}

fn is_blank(line: &[u8]) -> bool {
    matches!(line, b"" | b"\n" | b"\r\n")
}

fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b':', line).map(|colon| (&line[..colon], line[colon + 1..].trim_ascii()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn updated(stanza: &[u8], entries: &[(&str, &[u8])]) -> String {
        let draft: Draft = entries
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let mut block = Block {
            bytes: stanza.to_vec(),
        };
        let mut fields = entry_fields(&draft);
        fields.retain(|&(key, _)| key != "CPV");
        let bytes = b"CHOST: x86\nREPO: gentoo\n\n".to_vec();
        block.update(&Block { bytes }, &fields);
        block.bytes.escape_ascii().to_string().replace("\\n", "|")
    }

    #[test]
    fn new_fields_go_where_portage_sorts_them() {
        let entries = [
            ("USE", &b"ssl"[..]),
            ("RDEPEND", b"a/b"),
            ("repository", b"local"),
        ];
        assert_eq!(
            updated(b"CPV: a/b-1\nSIZE: 1\nMTIME: 2\n\n", &entries),
            "CPV: a/b-1|RDEPEND: a/b|SIZE: 1|USE: ssl|MTIME: 2|REPO: local||"
        );
    }

    #[test]
    fn what_goes_without_saying_is_left_out() {
        let entries = [
            ("SLOT", &b"0\n"[..]),
            ("CHOST", b"x86\n"),
            ("USE", b" \n"),
            ("DESCRIPTION", b"text"),
        ];
        assert_eq!(
            updated(b"CHOST: arm\nCPV: a/b-1\nSLOT: 2\nUSE: x\n\n", &entries),
            "CPV: a/b-1||"
        );
    }

    #[test]
    fn an_entry_cannot_start_a_line_of_its_own() {
        let entries = [("USE", "a\n\nCPV: b\r\x1c\u{85}\u{2028}c".as_bytes())];
        assert_eq!(
            updated(b"CPV: a/b-1\n\n", &entries),
            "CPV: a/b-1|USE: a CPV: b c||"
        );
    }

    #[test]
    fn unknown_and_malformed_lines_keep_their_bytes() {
        assert_eq!(
            updated(b"ODD:\xff \nno key\nCPV: a/b-1", &[("USE", b"x")]),
            "ODD:\\xff |no key|CPV: a/b-1|USE: x|"
        );
    }
}
