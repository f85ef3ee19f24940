//! Slot conflicts: those that are certain, and those that a client can get around.

use super::{add, findings};
use crate::support::*;

/// A host with flac as 0/12 and 0/14, and a build for each `NAME-VERSION RDEPEND...` in `builds`,
/// which semicolons separate. All are in the category `a`.
fn host_with(builds: &str) -> Host {
    let host = Host::new();
    add(&host, "a/flac-1.3", &[("SLOT", "0/12")]);
    add(&host, "a/flac-1.4", &[("SLOT", "0/14")]);
    for build in builds.split(';') {
        let (pf, rdepend) = build.trim().split_once(' ').unwrap();
        let rdepend = rdepend.replace("OLD", "a/flac:0/12=");
        let rdepend = rdepend.replace("NEW", "a/flac:0/14=");
        add(&host, &format!("a/{pf}"), &[("RDEPEND", &rdepend)]);
    }
    host
}

/// The findings in the short words of `host_with`.
fn conflicts(host: &Host, arguments: &str) -> String {
    let found = findings(host, arguments);
    let lines = found.lines().map(|line| {
        let (path, rest) = line.split_once(".xpak: has a slot conflict").expect(line);
        [path.rsplit('/').next().unwrap(), rest].concat()
    });
    let text = lines.collect::<Vec<_>>().join("\n");
    let text = text.replace("a/flac:0/12=", "OLD");
    text.replace("a/flac:0/14=", "NEW").replace("a/", "")
}

#[test]
fn a_certain_conflict_names_both_needs_and_the_package_to_rebuild() {
    #[rustfmt::skip]
    let table = [
        ("player-1 OLD; top-1 NEW a/player",
            "top-1-1: it needs NEW, player-1 needs OLD; rebuild player-1"),
        ("player-1 NEW; top-1 OLD a/player",
            "top-1-1: it needs OLD, player-1 needs NEW; rebuild it"),
        ("player-1 OLD; mid-1 a/player; mixer-1 NEW; top-1 a/mid a/mixer; above-1 a/top NEW",
            "top-1-1: player-1 (through mid-1) needs OLD, mixer-1 needs NEW; rebuild player-1"),
        ("player-1 OLD; mixer-1 OLD; top-1 NEW a/player a/mixer",
            "top-1-1: it needs NEW, player-1 needs OLD; rebuild mixer-1, player-1"),
        ("player-9 OLD; player-10 OLD; top-1 NEW a/player",
            "top-1-1: it needs NEW, player-10 needs OLD; rebuild player-10"),
        ("player-1 OLD; player-2 NEW; top-1 NEW <a/player-2",
            "top-1-1: it needs NEW, player-1 needs OLD; rebuild player-1"),
        ("player-1 OLD; mixer-1 OLD; top-1 NEW || ( a/player ( a/mixer a/flac ) )",
            "top-1-1: it needs NEW, player-1 needs OLD; rebuild player-1"),
        ("player-1 <a/flac-1.4; top-1 NEW a/player",
            "top-1-1: it needs NEW, player-1 needs <flac-1.4; update player-1 to accept flac-1.4"),
        ("player-1 OLD a/top; top-1 NEW a/player; above-1 a/top",
            "top-1-1: it needs NEW, player-1 needs OLD; rebuild player-1"),
        ("player-1 NEW; top-1 OLD a/player; top-1 NEW a/player",
            "top-1-1: it needs OLD, player-1 needs NEW; another build of this version is fine, so this one can be deleted"),
    ];
    for (builds, expected) in table {
        assert_eq!(conflicts(&host_with(builds), "binpkgs"), expected);
    }
}

#[test]
fn a_conflict_that_a_client_can_avoid_is_no_finding() {
    for builds in [
        "player-1 OLD; mixer-1 NEW",
        "player-1 OLD; player-1 NEW; top-1 NEW a/player",
        "player-1 a/flac; player-2 OLD; top-1 NEW a/player",
        "player-1 OLD; mixer-1 NEW; top-1 NEW || ( a/player a/mixer )",
        "player-1 OLD; top-1 NEW || ( a/player b/elsewhere )",
        "player-1 || ( OLD NEW ); top-1 NEW a/player",
        "player-1 OLD; top-1 NEW !a/player",
    ] {
        assert_eq!(conflicts(&host_with(builds), "binpkgs"), "", "{builds}");
    }

    let host = host_with("player-1 OLD; top-1 NEW a/player");
    host.sh("printf 'CPV: a/player-0\n\n' >elsewhere");
    assert_eq!(conflicts(&host, "--with elsewhere binpkgs"), "");
    host.put("a/player/player-2-1.xpak", b"damaged");
    assert_eq!(conflicts(&host, "binpkgs/a/top"), "");

    let host = host_with("player-1 a/flac:1; top-1 NEW a/player; mixer-1 OLD");
    add(&host, "a/flac-1.2", &[("SLOT", "1")]);
    assert_eq!(conflicts(&host, "binpkgs"), "");
}

#[test]
fn an_unmet_need_is_to_be_mended_first() {
    let host = host_with("player-1 OLD; top-1 NEW a/player b/absent");
    assert_eq!(findings(&host, "binpkgs").lines().count(), 1);
    add(&host, "b/absent-1", &[]);
    assert_has(&conflicts(&host, "binpkgs"), "rebuild player-1");
}

#[test]
fn flags_conflict_if_no_one_build_has_them_all() {
    for (builds, expected) in [
        (
            "x-1 a/lib[x]; y-1 a/lib[y]; top-1 a/x a/y a/lib[z]",
            "top-1-1: it needs lib[z], x-1 needs lib[x], y-1 needs lib[y]; build =lib-1 with USE=\"x y z\"",
        ),
        (
            "x-1 a/lib[x]; top-1 a/x a/lib[-x]",
            "top-1-1: it needs lib[-x], x-1 needs lib[x]; rebuild the packages that need lib so that they agree on x",
        ),
    ] {
        let host = host_with(builds);
        for flags in ["x y", "x z", "y z"] {
            add(&host, "a/lib-1", &[("IUSE", "x y z"), ("USE", flags)]);
        }
        assert_eq!(conflicts(&host, "binpkgs"), expected);
    }
}

#[test]
fn a_conflict_is_found_at_any_depth() {
    let links = (1..1000).map(|at| format!("link{at}-1 a/link{};", at - 1));
    let host = host_with(&format!(
        "{} link0-1 OLD; top-1 NEW a/link999",
        links.collect::<String>()
    ));
    assert_eq!(
        conflicts(&host, "binpkgs"),
        "top-1-1: it needs NEW, link0-1 (through link999-1) needs OLD; rebuild link0-1"
    );
}

#[test]
fn a_package_with_more_than_128_builds_is_not_followed() {
    let host = host_with("player-1 OLD; top-1 NEW a/player");
    for number in 0..126 {
        add(&host, &format!("a/flac-0.{number}"), &[]);
    }
    assert_has(&conflicts(&host, "binpkgs"), "rebuild player-1");
    add(&host, "a/flac-0", &[]);
    assert_eq!(conflicts(&host, "binpkgs"), "");
}

/// Tracing each of the conflicts takes a look at all the needs, which are as many.
#[test]
fn the_search_gives_up_before_its_work_grows_quadratic() {
    const LIBRARIES: usize = 3000;
    let each = |form: &str| -> String {
        let numbers = (0..LIBRARIES).map(|at| form.replace('#', &at.to_string()));
        numbers.collect()
    };
    let (old, new) = (each("=a/lib#-1 "), each("=a/lib#-2 "));
    let host = host_with(&format!("player-1 {old}; top-1 {new} a/player"));
    let index = each("CPV: a/lib#-1\n\nCPV: a/lib#-2\n\n");
    fs::write(host.root.join("libraries"), index).unwrap();
    let found = conflicts(&host, "--with libraries binpkgs").lines().count();
    assert!((100..LIBRARIES).contains(&found), "{found}");
}
