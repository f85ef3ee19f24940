//! Telling scratch files, such as an editor's backups and temporary files, from new entries.

use super::program::Program;

const SUFFIXES: [&[u8]; 6] = [b"~", b".bak", b".orig", b".rej", b".tmp", b".new"];
/// vim's test of whether it may create files.
const VIM_PROBE: &[u8] = b"4913";
/// The name, with or without `.bz2`, under which vim has a file compressed.
const VIM_PACKING: &[u8] = b"X~=@l9q5";

const RANDOM_LEN: usize = 6;

/// How a file is being made.
#[derive(Clone, Copy, Default)]
pub struct Creation {
    pub truncates: bool,
    pub is_exclusive: bool,
    /// Exclusive, read-write and private, as `mkstemp` does it.
    pub is_like_mkstemp: bool,
}

pub fn is_scratch(
    name: &[u8],
    creation: Creation,
    is_entry: impl Fn(&[u8]) -> bool,
    maker: impl Fn() -> Program,
) -> bool {
    if matches!(name, [b'.' | b'#', ..] | VIM_PROBE)
        || name.starts_with(VIM_PACKING)
        || SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
    {
        return true;
    }
    if let Some(rest) = name.strip_suffix(b".bck") {
        // Helix renames the entry to this.
        let split = rest.split_last_chunk::<RANDOM_LEN>();
        return split.is_some_and(|(stem, tail)| is_entry(stem) && is_random(tail));
    }
    is_of_known_tool(name, creation, &is_entry, &maker)
        || (creation.is_like_mkstemp
            && (says_temporary(name, &is_entry) || maker() == Program::Mktemp))
}

/// These names end in six random characters. A word can look like that (`sediments`,
/// `XXHASH64`, `DEPEND.options`), so in doubt the way in which the file is made has to agree.
fn is_of_known_tool(
    name: &[u8],
    creation: Creation,
    is_entry: impl Fn(&[u8]) -> bool,
    maker: impl Fn() -> Program,
) -> bool {
    let Some((stem, random)) = name.split_last_chunk::<RANDOM_LEN>() else {
        return false;
    };
    let is_beside_entry = |infix: &[u8]| stem.strip_suffix(infix).is_some_and(&is_entry);
    random.iter().all(u8::is_ascii_alphanumeric)
        && match stem {
            b"sed" => creation.is_like_mkstemp || is_random(random),
            b"XX" => creation.is_like_mkstemp, // perl
            _ if stem.ends_with(b".gawk.") => true,
            _ if is_beside_entry(b".o") => {
                creation.is_exclusive && (is_random(random) || maker() == Program::Patch)
            }
            _ => creation.is_like_mkstemp && is_beside_entry(b""), // busybox sed
        }
}

/// Whether random characters follow an entry's name, `tmp` or `temp`, with or without a separator
/// before them and an extension after them.
fn says_temporary(name: &[u8], is_entry: impl Fn(&[u8]) -> bool) -> bool {
    (1..name.len()).any(|at| {
        let (stem, rest) = name.split_at(at);
        let ([b'.' | b'-' | b'_', rest @ ..] | rest) = rest;
        let tail = rest.split(|&byte| byte == b'.').next().unwrap_or_default();
        match stem.rsplit(|byte| !byte.is_ascii_alphanumeric()).next() {
            // Python's random characters are lower case, so they can look like a word.
            Some(b"tmp") => tail.len() >= RANDOM_LEN,
            Some(b"temp") => is_random(tail),
            _ => is_entry(stem) && is_random(tail),
        }
    })
}

/// Whether `tail` looks random, which is to say like neither words, numbered words nor a date.
/// In doubt the answer is no, because an entry that is taken for a scratch file is lost.
fn is_random(tail: &[u8]) -> bool {
    let is_word = |word: &[u8]| {
        let digits = word.iter().rev().take_while(|byte| byte.is_ascii_digit());
        let (letters, digits) = word.split_at(word.len() - digits.count());
        let is_vowel = |letter: &u8| b"aeiouy".contains(&letter.to_ascii_lowercase());
        let is_one_case = letters.iter().all(u8::is_ascii_uppercase)
            || letters.iter().skip(1).all(u8::is_ascii_lowercase);
        letters.iter().all(u8::is_ascii_alphabetic)
            && is_one_case
            && letters
                .split(is_vowel)
                .all(|consonants| consonants.len() <= 4)
            && digits.len() <= 8
    };
    tail.len() >= RANDOM_LEN && !tail.split(|byte| b"-_".contains(byte)).all(is_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MKSTEMP: Creation = Creation {
        truncates: false,
        is_exclusive: true,
        is_like_mkstemp: true,
    };

    fn assert_scratch(expected: bool, creation: Creation, names: &str) {
        for name in names.split_whitespace() {
            let is_entry = |name: &[u8]| name == b"DEPEND";
            let found = is_scratch(name.as_bytes(), creation, is_entry, || Program::Other);
            assert_eq!(found, expected, "{name}");
        }
    }

    #[test]
    fn what_editors_leave_is_scratch() {
        let always = ".USE.swp #USE# USE~ USE.bak USE.orig USE.rej a.tmp a.new 4913 sedA1b2C3
            DEPENDa1B2c3.bck";
        assert_scratch(true, Creation::default(), always);
        let temporary = "sedabcdef XXabcdef DEPENDa1B2c3 DEPEND.gawk.a1B2c3 DEPEND.oa1B2c3
            DEPEND.a1B2c3 DEPEND-aBcDeF DEPEND_k3x_9q0z DEPEND1234567890 DEPEND20260101-42-x7k2p
            tmp.a1B2c3D4e5 tmpabcdefgh tmpk3x_9q0z.txt new.tmp123456 temp-a1B2c3";
        assert_scratch(true, MKSTEMP, temporary);
    }

    #[test]
    fn any_other_name_is_an_entry() {
        let plain = "sediments XXH64SUM DEPENDENCIES DEPEND.a1B2c3 DEPEND.bck DEPENDENCIES.bck";
        assert_scratch(false, Creation::default(), plain);
        let always = "NOTES CFLAGS_OLD license.json DEPEND_SAVED 49130 DEPEND.backup DEPEND.options
            DEPEND_BACKUP2 DEPEND.20260101 DEPEND-before-move template temperature tmpfiles.conf";
        assert_scratch(false, MKSTEMP, always);
    }
}
