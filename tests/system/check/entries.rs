//! What findings say of entries, and the faults that depend on more than one value.

use crate::support::*;

/// What `check` finds in a package with no index, without the remedies.
fn problems(changes: &[(&str, &[u8])]) -> Vec<String> {
    let (host, mut entries) = (Host::new(), with(sample("foo"), "EAPI", "8"));
    for (name, value) in changes {
        entries = with(entries, name, value);
    }
    host.add(Format::Xpak, "foo", &entries);
    let found = host.run("xpakfs check binpkgs").stdout;
    let problem = |line: &str| {
        line.split_once(": ")
            .unwrap()
            .1
            .rsplit_once("; ")
            .unwrap()
            .0
            .to_owned()
    };
    found.lines().map(problem).collect()
}

#[test]
fn a_finding_quotes_the_bad_word_and_says_why() {
    for (name, value, word, which) in [
        (
            "RDEPEND",
            "a/b a/c-1",
            "a/c-1",
            "has a version but no operator",
        ),
        (
            "RDEPEND",
            "|| ( a/b a/c)",
            "a/c)",
            "needs a space beside its parenthesis",
        ),
        (
            "RDEPEND",
            "a/b::gentoo",
            "a/b::gentoo",
            "has a repository, not allowed in any EAPI",
        ),
        (
            "DEPEND",
            "a/b[x?]",
            "a/b[x?]",
            "tests x, a flag that is not in IUSE",
        ),
        (
            "DEPEND",
            "a/b a/\x1b[2J",
            "a/\\u{1b}[2J",
            "has a malformed package name",
        ),
        (
            "LICENSE",
            "ssl? MIT",
            "ssl?",
            "is not followed by a group in parentheses",
        ),
        (
            "REQUIRES",
            "libc.so.6",
            "libc.so.6",
            "needs an ABI such as \"x86_64:\" before it",
        ),
        ("SLOT", "1 2", "1 2", "is not a valid slot"),
        ("EAPI", "5_pre1", "5_pre1", "Portage does not support"),
        ("CATEGORY", "../x", "../x", "is not a valid category"),
        ("PF", "foo", "foo", "is not a package name and a version"),
    ] {
        assert_eq!(
            problems(&[(name, value.as_bytes())]),
            [format!("{name} has \"{word}\", which {which}")]
        );
    }
    assert_eq!(
        problems(&[("EAPI", b"4"), ("RDEPEND", b"a/b:= c/d a/b:= e")]),
        [
            r#"RDEPEND has "a/b:=", which has a slot operator, not allowed before EAPI 5"#,
            r#"RDEPEND has "e", which has no category"#,
        ]
    );
}

#[test]
fn a_wrong_encoding_is_named() {
    for (value, cause) in [
        (&b"\xef\xbb\xbfa/b\r\n"[..], "starts with a byte-order mark"),
        (
            b"\xff\xfea\0/\0b\0",
            "is in UTF-16, and Portage reads UTF-8",
        ),
        (b"\0a\0/\0b", "is in UTF-16, and Portage reads UTF-8"),
    ] {
        assert_eq!(
            problems(&[("RDEPEND", value)]),
            [format!("RDEPEND {cause}")]
        );
    }
}

#[test]
fn nesting_and_length_have_limits() {
    let nested = |depth| format!("{}a/b{}", "|| ( a/c ".repeat(depth), " )".repeat(depth));
    let problems = |value: String| problems(&[("RDEPEND", value.as_bytes())]);
    assert!(problems(nested(100)).is_empty());
    for depth in [101, 50_000] {
        assert_eq!(
            problems(nested(depth)),
            ["RDEPEND nests groups more than 100 deep"]
        );
    }
    assert_eq!(
        problems(nested(500_000)),
        ["RDEPEND is over the limit of 1 MiB"]
    );
}

#[test]
fn the_flags_of_the_profile_come_from_the_index_or_else_the_package() {
    let conditional = ("RDEPEND", &b"kernel_linux? ( a/b ) own? ( a/c )"[..]);
    let unknown =
        |flag| format!(r#"RDEPEND has "{flag}?", which tests {flag}, a flag that is not in IUSE"#);
    assert_eq!(problems(&[conditional]), [unknown("own")]);
    assert_eq!(
        problems(&[conditional, ("IUSE_EFFECTIVE", b"own")]),
        [unknown("kernel_linux")]
    );

    let host = Host::new();
    host.add(
        Format::Xpak,
        "foo",
        &with(sample("foo"), conditional.0, conditional.1),
    );
    host.sh(
        "printf '%s\\n' 'IUSE_IMPLICIT: own' 'TIMESTAMP: 1' >binpkgs/Packages
        xpakfs check --reindex binpkgs",
    );
}

#[test]
fn an_entry_that_cannot_be_unpacked_is_a_finding() {
    assert_eq!(
        problems(&[("../x", b"")]),
        ["has the entry \"../x\", which cannot be a file"]
    );
}
