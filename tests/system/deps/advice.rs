//! Advice that would be wrong or harmful if it were given a little more freely.

use super::{add, findings, libraries};
use crate::support::*;

const DELETE: &str = "another build of this version is fine, so this one can be deleted";

/// The advice for a package with this one need.
fn advice(host: &Host, entry: &str, need: &str) -> String {
    let path = add(host, "app-misc/probe-1", &[(entry, need)]);
    let found = findings(host, &format!("binpkgs/{path}"));
    fs::remove_file(host.source.join(path)).unwrap();
    found.trim().split_once("; ").unwrap().1.to_owned()
}

#[test]
fn whichever_side_is_stale_is_the_one_to_build() {
    let host = libraries();
    let provides = ("PROVIDES", "x86_64: libhash.so libtwo.so.1.9");
    add(&host, "dev-libs/hash-1", &[("SLOT", "0/7f3c"), provides]);
    for flags in ["1", "2"] {
        add(&host, &format!("dev-libs/two-{flags}"), &[("IUSE", "ssl")]);
    }
    #[rustfmt::skip]
    let table = [
        ("RDEPEND", "dev-libs/icu:0/9=", "rebuild it"),
        ("RDEPEND", "dev-libs/icu:0/100=", "build a newer dev-libs/icu"),
        ("RDEPEND", "dev-libs/icu:0/76.1=", "build a newer dev-libs/icu"),
        ("RDEPEND", "dev-libs/hash:0/1a2b=", "build that slot of dev-libs/hash, or rebuild this package with another"),
        ("RDEPEND", "dev-lang/lua:5.3/5.3=", "build that slot of dev-lang/lua, or rebuild this package with another"),
        ("RDEPEND", "=dev-libs/icu-77*", "build that version of dev-libs/icu"),
        ("RDEPEND", "<dev-libs/icu-76.1", "update this package, or build that version of dev-libs/icu"),
        ("RDEPEND", "<dev-libs/two-2:0=[ssl]", "build <dev-libs/two-2:0 with USE=\"ssl\""),
        ("REQUIRES", "x86_64: libtwo.so.1.8", "rebuild it"),
        ("REQUIRES", "x86_64: libtwo.so.1.10", "build a newer version of the package that has libtwo.so"),
        ("REQUIRES", "x86_64: libhash.so.1", "add the package that provides it, or rebuild this one"),
    ];
    for (entry, need, expected) in table {
        assert_eq!(advice(&host, entry, need), expected, "{need}");
    }
}

#[test]
fn a_build_that_something_needs_is_not_to_be_deleted() {
    let old = [("IUSE", "ssl"), ("PROVIDES", "x86_64: lib.so.1")];
    let new = [
        ("IUSE", "ssl"),
        ("PROVIDES", "x86_64: lib.so.1 libtls.so.1"),
        ("RDEPEND", "dev-libs/openssl"),
        ("USE", "ssl"),
    ];
    for (entry, need, expected) in [
        ("RDEPEND", "a/lib[ssl]", "add that package"),
        ("PDEPEND", "|| ( a/lib[ssl] a/none )", "add that package"),
        ("REQUIRES", "x86_64: libtls.so.1", "add that package"),
        ("RDEPEND", "a/lib !a/lib[ssl]", DELETE),
        ("REQUIRES", "x86_64: lib.so.1", DELETE),
    ] {
        let host = Host::new();
        add(&host, "a/lib-1", &old);
        add(&host, "a/lib-1", &new);
        add(&host, "b/top-1", &[(entry, need)]);
        for source in ["binpkgs", "binpkgs/a"] {
            assert_has(&findings(&host, source), &format!("; {expected}\n"));
        }
    }
}

#[test]
fn a_build_stays_while_the_other_would_bring_a_slot_conflict() {
    let host = Host::new();
    add(&host, "a/flac-1", &[("SLOT", "0/12")]);
    add(&host, "a/flac-2", &[("SLOT", "0/14")]);
    add(&host, "a/lib-1", &[("RDEPEND", "a/flac:0/12= b/absent")]);
    add(&host, "a/lib-1", &[("RDEPEND", "a/flac:0/14=")]);
    let top = add(&host, "a/top-1", &[("RDEPEND", "a/flac:0/12= a/lib")]);
    let advice = "; rebuild a/top-1, and then delete this build\n";
    assert_has(&findings(&host, "binpkgs"), advice);

    fs::remove_file(host.source.join(top)).unwrap();
    add(&host, "a/top-1", &[("RDEPEND", "a/flac:0/14= a/lib")]);
    assert_has(&findings(&host, "binpkgs"), DELETE);

    // Here the build that is fine is the stale one.
    host.sh("rm binpkgs/a/lib/*");
    add(&host, "a/lib-1", &[("RDEPEND", "a/flac:0/12=")]);
    add(&host, "a/lib-1", &[("RDEPEND", "a/flac:0/14= b/absent")]);
    assert_has(&findings(&host, "binpkgs"), "; add that package\n");
}

#[test]
fn an_any_of_group_may_be_left_empty_before_eapi_7() {
    let emptied = "|| ( doc? ( a/none ) )";
    let nested = format!("|| ( a/b {emptied} )");
    for (eapi, rdepend, expected) in [
        ("6", emptied, ""),
        ("", &format!("|| ( {emptied} {emptied} )"), ""),
        ("6", &nested, "needs a/b, and no package has that name"),
        ("7", emptied, "empty; rebuild it with a flag that the group"),
    ] {
        let host = Host::new();
        let values = [("EAPI", eapi), ("IUSE", "doc"), ("RDEPEND", rdepend)];
        add(&host, "app-misc/foo-1", &values);
        let found = findings(&host, "binpkgs");
        assert_eq!(found.is_empty(), expected.is_empty(), "{found}");
        assert_has(&found, expected);
    }
}

#[test]
fn a_name_that_a_package_was_built_with_is_no_typo() {
    let host = Host::with_portage(Format::Gpkg);
    add(&host, "x11-libs/libXft-1", &[]);
    host.portage(
        "echo 'RDEPEND=\"\n\tx11-libs/libXft\"' >>repo/app-misc/bar/*.ebuild
        echo 'RDEPEND=\"\n\t>=x11-libs/libXt-1\"' >>repo/app-misc/foo/*.ebuild
        emerge -BO foo bar",
    );
    let guesses = || findings(&host, "binpkgs/app-misc").matches("mean").count();
    assert_eq!(guesses(), 0);

    let _mount = host.mount();
    host.sh("sed -i s/libXft/libXtf/ mnt/bar-1.0/RDEPEND; sync mnt");
    assert_has(&findings(&host, "mnt/bar-1.0"), "mean x11-libs/libXft?");
    // The name is real, as foo shows.
    host.sh("sed -i s/libXtf/libXt/ mnt/bar-1.0/RDEPEND; sync mnt");
    assert_eq!(guesses(), 0);
}

#[test]
fn without_a_record_in_the_environment_depend_vouches_for_a_name() {
    let host = libraries();
    let typo = ("RDEPEND", "dev-libs/now");
    add(&host, "app-misc/a-1", &[typo, ("DEPEND", "dev-libs/now")]);
    for number in 0..40 {
        add(&host, &format!("app-misc/b-{number}"), &[typo]);
    }
    assert_eq!(findings(&host, "binpkgs").matches("mean").count(), 0);
    // Only the first 32 packages that need a name are asked.
    host.sh("rm -r binpkgs/app-misc/a");
    add(&host, "app-misc/c-1", &[typo, ("DEPEND", "dev-libs/now")]);
    assert_eq!(findings(&host, "binpkgs").matches("mean").count(), 41);
}
