//! The header of an index that `check --reindex` makes from nothing.

use crate::support::*;

const REINDEX: &str = "rm -f binpkgs/Packages*; xpakfs check --reindex binpkgs";

#[test]
fn a_client_with_an_empty_profile_installs_from_it() {
    let host = Host::with_portage(Format::Gpkg);
    host.portage(
        r#"printf '%s\n' USE_EXPAND=ELIBC ELIBC=glibc USE_EXPAND_VALUES_ELIBC='"glibc musl"' \
            'USE_EXPAND_IMPLICIT="ARCH ELIBC"' >>repo/profiles/default/make.defaults
        emerge -B foo bar"#,
    );
    let profile = || host.sh("grep -E '^(ARCH|IUSE_IMPLICIT|USE_EXPAND)' binpkgs/Packages");
    let theirs = profile();
    host.sh(REINDEX);
    assert_eq!(profile(), theirs);

    let _mount = host.mount();
    host.portage(
        "echo 'app-misc/bar[elibc_glibc,-elibc_musl,-prefix]' >mnt/foo-1.0/RDEPEND; sync mnt
        cd prefix/etc/portage; rm make.profile; mkdir make.profile
        echo ACCEPT_KEYWORDS=amd64 >>make.conf; emerge -K foo",
    );
    assert_eq!(host.installed("bar", "PF"), "bar-1.0\n");
}

#[test]
fn the_newest_package_gives_the_settings_and_decides_about_packages_gz() {
    for (entry, variable, has_gzipped) in [
        ("", "", true),
        ("compress-index strict", "", true),
        ("strict", "compress-index", false),
        ("", "strict", false),
    ] {
        let host = Host::new();
        for (name, time, features) in [("a", 9, "other"), ("b", 10, entry), ("c", 8, "other")] {
            let text = format!("declare -x ARCH=\"{name}\"\ndeclare -x FEATURES=\"{variable}\"\n");
            let all = with(sample(name), "BUILD_TIME", time.to_string());
            let all = with(
                all,
                "environment.bz2",
                filter("bzip2", "-c", text.as_bytes()),
            );
            host.add(Format::Xpak, name, &with(all, "FEATURES", features));
        }
        host.sh(&format!("{REINDEX}; xpakfs check binpkgs"));
        assert!(host.index().starts_with("ARCH: b\nPACKAGES: 3\n"));
        assert_eq!(host.source.join("Packages.gz").exists(), has_gzipped);
    }
}
