//! What a package's file name says: `PN-VERSION[-rN][-BUILD_ID].EXTENSION`.

/// In order of preference, for when two files want one folder name.
const EXTENSIONS: [&[u8]; 4] = [b".gpkg.tar", b".xpak", b".tbz2", RPM];
const RPM: &[u8] = b".rpm";

#[derive(Debug, PartialEq, Eq)]
pub struct FileName<'a> {
    /// The name without its extension.
    pub stem: &'a [u8],
    /// The name and version without the build id; the stem, for a name of any other form.
    pub pf: &'a [u8],
    /// The name without the version, where there is a version.
    pub pn: Option<&'a [u8]>,
    pub build_id: Option<u64>,
    /// Lower for a more preferred extension.
    pub rank: usize,
}

impl<'a> FileName<'a> {
    pub fn parse(name: &'a [u8]) -> Self {
        let rank = EXTENSIONS
            .iter()
            .take_while(|extension| !name.ends_with(extension))
            .count();
        let stem =
            &name[..name.len() - EXTENSIONS.get(rank).map_or(0, |extension| extension.len())];
        let plain = Self {
            stem,
            pf: stem,
            pn: None,
            build_id: None,
            rank,
        };
        if name.ends_with(RPM) {
            return plain;
        }
        if let Some((pf, digits)) = split_last(stem)
            && is_number(digits)
            && let Some(pn) = package_name(pf)
        {
            let build_id = str::from_utf8(digits)
                .ok()
                .and_then(|digits| digits.parse().ok());
            return Self {
                pf,
                pn: Some(pn),
                build_id: build_id.or(Some(u64::MAX)),
                ..plain
            };
        }
        Self {
            pn: package_name(stem),
            ..plain
        }
    }
}

/// Whether an entry's name can be the name of a file.
pub fn is_file_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= 255
        && !name.iter().any(|b| matches!(b, b'/' | 0))
}

/// Whether a file is worth opening. Its content decides what it is.
pub fn has_package_extension(name: &[u8]) -> bool {
    EXTENSIONS.iter().any(|extension| name.ends_with(extension))
}

/// The `PN` of a `PF`, such as `foo` of `foo-1.0-r1`. `None` if there is no valid version.
pub fn package_name(pf: &[u8]) -> Option<&[u8]> {
    let (mut name, mut version) = split_last(pf)?;
    if version.strip_prefix(b"r").is_some_and(is_number) {
        (name, version) = split_last(name)?;
    }
    (!name.is_empty() && is_version(version)).then_some(name)
}

/// Dotted numbers, perhaps a letter, then suffixes such as `_rc2`.
fn is_version(version: &[u8]) -> bool {
    let mut parts = version.split(|&byte| byte == b'_');
    let numbers = match parts.next().unwrap_or_default() {
        [numbers @ .., b'a'..=b'z'] => numbers,
        numbers => numbers,
    };
    let is_suffix = |part: &[u8]| {
        let word = part
            .iter()
            .take_while(|byte| byte.is_ascii_alphabetic())
            .count();
        matches!(&part[..word], b"alpha" | b"beta" | b"pre" | b"rc" | b"p")
            && part[word..].iter().all(u8::is_ascii_digit)
    };
    numbers.split(|&byte| byte == b'.').all(is_number) && parts.all(is_suffix)
}

fn is_number(digits: &[u8]) -> bool {
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

fn split_last(name: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memrchr(b'-', name).map(|hyphen| (&name[..hyphen], &name[hyphen + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_a_build_id_only_after_a_complete_name_and_version() {
        for (name, pf, build_id) in [
            ("foo-1.0-12.xpak", "foo-1.0", Some(12)),
            ("foo-1.0b_rc2_p-r3-1.gpkg.tar", "foo-1.0b_rc2_p-r3", Some(1)),
            ("qemu-0-1.xpak", "qemu-0", Some(1)),
            ("foo-1.0-r3.tbz2", "foo-1.0-r3", None),
            ("keys-20220406.gpkg.tar", "keys-20220406", None),
            ("font-adobe-100dpi-1.gpkg.tar", "font-adobe-100dpi-1", None),
            ("hello-2.0-1.rpm", "hello-2.0-1", None),
            ("notes.xpak", "notes", None),
            ("no-extension", "no-extension", None),
        ] {
            let parsed = FileName::parse(name.as_bytes());
            assert_eq!(
                (parsed.pf, parsed.build_id),
                (pf.as_bytes(), build_id),
                "{name}"
            );
        }
    }
}
