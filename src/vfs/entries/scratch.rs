//! Which new names are what an editor leaves beside a file, and not entries.

const SUFFIXES: [&[u8]; 6] = [b"~", b".bak", b".orig", b".rej", b".tmp", b".new"];
/// vim's test of whether it may create files.
const VIM_PROBE: &[u8] = b"4913";
/// The name, with or without `.bz2`, under which vim has a file compressed.
const VIM_PACKING: &[u8] = b"X~=@l9q5";

/// How a file is being made.
#[derive(Clone, Copy, Default)]
pub struct Creation {
    pub truncates: bool,
    pub is_exclusive: bool,
    /// Exclusive, read-write and private, as `mkstemp` does it.
    pub is_like_mkstemp: bool,
}

pub fn is_scratch(name: &[u8], creation: Creation, is_entry: impl Fn(&[u8]) -> bool) -> bool {
    if matches!(name, [b'.' | b'#', ..] | VIM_PROBE)
        || name.starts_with(VIM_PACKING)
        || SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
    {
        return true;
    }
    // The rest end in six random characters. A word can look like that (`sediments`,
    // `DEPENDENCIES`), so the way in which the file is made has to agree.
    let Some((stem, random)) = name.split_last_chunk::<6>() else {
        return false;
    };
    let is_beside_entry = |infix: &[u8]| stem.strip_suffix(infix).is_some_and(&is_entry);
    random.iter().all(u8::is_ascii_alphanumeric)
        && match stem {
            b"sed" => creation.is_exclusive || !random.iter().all(u8::is_ascii_lowercase),
            b"XX" => true, // perl
            _ if stem.ends_with(b".gawk.") => true,
            _ if is_beside_entry(b".o") => creation.is_exclusive, // patch
            _ => creation.is_like_mkstemp && is_beside_entry(b""), // busybox sed
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MKSTEMP: Creation = Creation {
        truncates: false,
        is_exclusive: true,
        is_like_mkstemp: true,
    };

    fn is(name: &str, creation: Creation) -> bool {
        is_scratch(name.as_bytes(), creation, |name| name == b"DEPEND")
    }

    #[test]
    fn what_editors_leave_is_scratch() {
        for name in [
            ".USE.swp",
            "#USE#",
            "USE~",
            "USE.bak",
            "USE.orig",
            "USE.rej",
            "a.tmp",
            "a.new",
            "4913",
            "sedA1b2C3",
            "XXabcdef",
        ] {
            assert!(is(name, Creation::default()), "{name}");
        }
        for name in [
            "sedabcdef",
            "DEPENDa1B2c3",
            "DEPEND.gawk.a1B2c3",
            "DEPEND.oa1B2c3",
        ] {
            assert!(is(name, MKSTEMP), "{name}");
        }
    }

    #[test]
    fn any_other_name_is_an_entry() {
        for name in ["sediments", "DEPENDENCIES", "DEPEND.options"] {
            assert!(!is(name, Creation::default()), "{name}");
        }
        for name in [
            "NOTES",
            "CFLAGS_OLD",
            "license.json",
            "DEPEND_SAVED",
            "49130",
        ] {
            assert!(!is(name, MKSTEMP), "{name}");
        }
    }
}
