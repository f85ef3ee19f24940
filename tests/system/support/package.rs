//! Builds and reads packages with none of the product's code.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use sha2::Digest;

pub type Entries = Vec<(String, Vec<u8>)>;

/// Starts as gzip does, because `check` reports a payload whose first bytes Portage does not know.
pub const PAYLOAD: &[u8] = b"\x1f\x8ba payload that took days to compile";
pub const ENVIRONMENT: &str = "declare -- GREETING=\"hello\"\n";
pub const FORMATS: [Format; 2] = [Format::Xpak, Format::Gpkg];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Xpak,
    Gpkg,
}

impl Format {
    /// Where build 1 of `app-misc/NAME-1.0` goes.
    pub fn path(self, name: &str) -> String {
        let extension = if self == Self::Xpak {
            "xpak"
        } else {
            "gpkg.tar"
        };
        format!("app-misc/{name}/{name}-1.0-1.{extension}")
    }

    pub fn build(self, entries: &Entries, payload: &[u8]) -> Vec<u8> {
        match self {
            Self::Xpak => xpak(entries, payload),
            Self::Gpkg => gpkg(&[
                (
                    "metadata.tar.zst",
                    &zstd::encode_all(&*metadata_tar(entries), 1).unwrap(),
                ),
                ("image.tar.zst", payload),
            ]),
        }
    }
}

pub fn entries(pairs: &[(&str, &str)]) -> Entries {
    pairs
        .iter()
        .map(|&(name, value)| (name.to_owned(), value.into()))
        .collect()
}

/// The entries of `app-misc/NAME-1.0`, in no sorted order.
pub fn sample(name: &str) -> Entries {
    let mut sample = entries(&[
        ("SLOT", "0\n"),
        ("CFLAGS", "-O2 -pipe\n"),
        ("RDEPEND", "dev-libs/old\n"),
        ("CATEGORY", "app-misc\n"),
        ("PF", &format!("{name}-1.0\n")),
        ("USE", "ssl\n"),
    ]);
    let mut stored = Vec::new();
    bzip2::read::BzEncoder::new(ENVIRONMENT.as_bytes(), bzip2::Compression::fast())
        .read_to_end(&mut stored)
        .unwrap();
    sample.push(("environment.bz2".to_owned(), stored));
    sample
}

/// Sets an entry in place, or adds it last.
pub fn with(mut entries: Entries, name: &str, value: impl AsRef<[u8]>) -> Entries {
    match entries.iter_mut().find(|(known, _)| known == name) {
        Some((_, old)) => *old = value.as_ref().to_vec(),
        None => entries.push((name.to_owned(), value.as_ref().to_vec())),
    }
    entries
}

pub fn without(mut entries: Entries, name: &str) -> Entries {
    entries.retain(|(known, _)| known != name);
    entries
}

pub fn get(entries: &Entries, name: &str) -> Option<Vec<u8>> {
    entries
        .iter()
        .rfind(|(known, _)| known == name)
        .map(|(_, value)| value.clone())
}

pub fn be(value: usize) -> [u8; 4] {
    u32::try_from(value).unwrap().to_be_bytes()
}

pub fn blob(entries: &Entries) -> Vec<u8> {
    let (mut index, mut values) = (Vec::new(), Vec::new());
    for (name, value) in entries {
        index.extend(
            [
                &be(name.len()),
                name.as_bytes(),
                &be(values.len()),
                &be(value.len()),
            ]
            .concat(),
        );
        values.extend(value);
    }
    [
        &b"XPAKPACK"[..],
        &be(index.len()),
        &be(values.len()),
        &index,
        &values,
        b"XPAKSTOP",
    ]
    .concat()
}

pub fn xpak(entries: &Entries, payload: &[u8]) -> Vec<u8> {
    let blob = blob(entries);
    [payload, &blob, &be(blob.len()), b"STOP"].concat()
}

pub fn tar<'a>(folder: &str, members: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, content) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        builder
            .append_data(&mut header, format!("{folder}/{name}"), content)
            .unwrap();
    }
    builder.into_inner().unwrap()
}

pub fn metadata_tar(entries: &Entries) -> Vec<u8> {
    tar(
        "metadata",
        entries.iter().map(|(name, value)| (&**name, &**value)),
    )
}

pub fn manifest_line(name: &str, content: &[u8]) -> String {
    let (blake2b, sha512) = (
        blake2b_simd::blake2b(content),
        sha2::Sha512::digest(content),
    );
    format!(
        "DATA {name} {} BLAKE2B {} SHA512 {}\n",
        content.len(),
        blake2b.to_hex(),
        hex::encode(sha512)
    )
}

/// A gpkg of `gpkg-1`, these members and their Manifest.
pub fn gpkg(members: &[(&str, &[u8])]) -> Vec<u8> {
    let members = [&[("gpkg-1", &b""[..])], members].concat();
    let manifest: String = members
        .iter()
        .map(|(name, content)| manifest_line(name, content))
        .collect();
    tar(
        "top",
        members
            .into_iter()
            .chain([("Manifest", manifest.as_bytes())]),
    )
}

/// The files of a tar archive, by their full paths.
pub fn members(archive: &[u8]) -> Entries {
    let read = |mut member: tar::Entry<&[u8]>| {
        let mut content = Vec::new();
        member.read_to_end(&mut content).unwrap();
        (member.path().unwrap().display().to_string(), content)
    };
    tar::Archive::new(archive)
        .entries()
        .unwrap()
        .map(Result::unwrap)
        .map(read)
        .collect()
}

pub const COMPRESSORS: [(&str, &str); 7] = [
    (".zst", "zstd"),
    (".bz2", "bzip2"),
    (".gz", "gzip"),
    (".xz", "xz"),
    (".lz4", "lz4"),
    (".lz", "lzip"),
    (".lzo", "lzop"),
];

pub fn filter(program: &str, flags: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new(program)
        .args(flags.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input).unwrap());
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success(), "{program} {flags}");
    output.stdout
}

/// A package's entries and payload. Panics unless the package is whole.
pub fn unpack(package: &[u8]) -> (Entries, Vec<u8>) {
    if package.ends_with(b"STOP") {
        unpack_xpak(package)
    } else {
        unpack_gpkg(package)
    }
}

fn unpack_xpak(package: &[u8]) -> (Entries, Vec<u8>) {
    let integer = |bytes: &[u8], at: usize| {
        u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
    };
    let (payload, rest) = package.split_at(package.len() - 8 - integer(package, package.len() - 8));
    let (mut index, values) = rest[16..].split_at(integer(rest, 8));
    let mut entries = Entries::new();
    while !index.is_empty() {
        let end = 4 + integer(index, 0);
        let value = &values[integer(index, end)..][..integer(index, end + 4)];
        entries.push((
            String::from_utf8_lossy(&index[4..end]).into(),
            value.to_vec(),
        ));
        index = &index[end + 8..];
    }
    assert!(rest.starts_with(b"XPAKPACK") && values[integer(rest, 12)..].starts_with(b"XPAKSTOP"));
    (entries, payload.to_vec())
}

fn unpack_gpkg(package: &[u8]) -> (Entries, Vec<u8>) {
    let last_part =
        |(path, content): (String, _)| (path.split_once('/').unwrap().1.to_owned(), content);
    let outer: Entries = members(package).into_iter().map(last_part).collect();
    let manifest = String::from_utf8(get(&outer, "Manifest").unwrap()).unwrap();
    for (name, content) in outer.iter().filter(|(name, _)| name != "Manifest") {
        let line = manifest
            .lines()
            .find(|line| line.starts_with(&format!("DATA {name} ")))
            .unwrap();
        assert!(
            manifest_line(name, content)
                .split_whitespace()
                .all(|word| line.contains(word)),
            "{name}"
        );
    }
    let member = |start: &str| {
        outer
            .iter()
            .find(|(name, _)| name.starts_with(start))
            .unwrap()
    };
    let (name, packed) = member("metadata.tar");
    let inner = match COMPRESSORS
        .iter()
        .find(|(suffix, _)| name.ends_with(suffix))
    {
        Some((".zst", _)) => zstd::decode_all(&**packed).unwrap(),
        Some((_, program)) => filter(program, "-dc", packed),
        None => packed.clone(),
    };
    (
        members(&inner).into_iter().map(last_part).collect(),
        member("image.tar").1.clone(),
    )
}
