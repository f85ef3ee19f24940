//! Which packages are on offer: the sound ones of the PKGDIR, and those of `--with`.

use super::{add, add_as, findings};
use crate::support::*;

const LIBRARY: [(&str, &str); 4] = [
    ("IUSE", "+ssl doc"),
    ("PROVIDES", "x86_64: libbase.so.2"),
    ("SLOT", "0/2"),
    ("USE", "ssl"),
];
const NEEDS: [(&str, &str); 2] = [
    ("RDEPEND", ">=sys-libs/base-2:0/2=[ssl,-doc]"),
    ("REQUIRES", "x86_64: libbase.so.2"),
];

/// A host whose one package needs a library that is in the indexed PKGDIR `other`.
fn needy() -> Host {
    let host = Host::new();
    add_as(&host, Format::Gpkg, "sys-libs/base", "2-r1", &LIBRARY);
    host.sh("xpakfs check --reindex binpkgs; mv binpkgs other; mkdir binpkgs");
    add(&host, "app-misc/foo-1", &NEEDS);
    assert_eq!(findings(&host, "binpkgs").lines().count(), 2);
    host
}

#[test]
fn a_part_of_a_pkgdir_is_served_by_the_whole() {
    let host = Host::new();
    let path = add(&host, "app-misc/foo-1", &NEEDS);
    add(&host, "sys-libs/base-2", &LIBRARY);
    add(&host, "sys-apps/elsewhere-1", &[("RDEPEND", "a/b")]);
    for _ in ["with no index", "with an index"] {
        for part in ["app-misc", "app-misc/foo", &path] {
            assert_eq!(findings(&host, &format!("binpkgs/{part}")), "");
        }
        assert_has(&findings(&host, "binpkgs/sys-apps"), "needs a/b");
        host.sh("xpakfs check --reindex binpkgs");
    }
    let _mount = host.mount();
    assert_eq!(findings(&host, "mnt/foo-1"), "");
}

#[test]
fn two_pkgdirs_in_one_source_do_not_serve_each_other() {
    let host = needy();
    host.sh("mkdir both; mv binpkgs other both");
    assert_eq!(findings(&host, "both").lines().count(), 2);
}

#[test]
fn a_package_that_is_not_sound_offers_nothing() {
    for format in FORMATS {
        let host = Host::new();
        add(&host, "app-misc/foo-1", &[("RDEPEND", "sys-libs/base")]);
        let path = add_as(&host, format, "sys-libs/base", "2", &[("PDEPEND", "( a/b")]);
        let name = path.rsplit('/').next().unwrap();
        let line = format!("needs sys-libs/base, but {name} is not sound; mend that first");
        for size in [99, 0, 0] {
            assert_has(&findings(&host, "binpkgs"), &line);
            assert_has(&findings(&host, "binpkgs/app-misc"), &line);
            host.sh(&format!("truncate -s {size} binpkgs/{path}"));
        }
    }
}

#[test]
fn with_takes_a_pkgdir_or_an_index_in_any_guise() {
    let host = needy();
    host.sh(
        r"gzip <other/Packages >download; mkdir cache; cp other/Packages cache
        cp -r other unindexed; rm unindexed/Packages*; ln -s other link
        { printf '\xef\xbb\xbf'; sed 's/$/\r/' other/Packages; } >windows
        printf 'TIMESTAMP: 1\nVERSION: 0\n\n' >no-stanzas",
    );
    for with in [
        "other",
        "link/",
        "unindexed",
        "cache",
        "other/Packages",
        "download",
        "windows",
        "<(cat download)",
        "no-stanzas --with other",
        "other --with no-stanzas",
    ] {
        assert_eq!(
            findings(&host, &format!("--with {with} binpkgs")),
            "",
            "{with}"
        );
    }
    host.sh("xpakfs other mnt");
    assert_eq!(findings(&host, "--with mnt binpkgs"), "");
}

#[test]
fn with_takes_installed_packages_in_both_layouts() {
    let host = needy();
    let dir = host.root.join("db/sys-libs/base-2-r1");
    fs::create_dir_all(&dir).unwrap();
    let unmet = || findings(&host, "--with db binpkgs").lines().count();
    for (name, value) in LIBRARY {
        fs::write(dir.join(name), format!("{value}\n")).unwrap();
    }
    host.sh("mkdir db/sys-libs/-MERGING-base-3; touch db/world db/sys-libs/stray-1");
    assert_eq!(unmet(), 0);

    host.sh(&format!(
        "'{PROJECT}/target/venv/bin/python' -c 'from portage.dbapi import vartree
vartree._consolidate_to_metadata_file(\"db/sys-libs/base-2-r1\", delete_individual=True)'"
    ));
    assert_eq!(names(&dir), ["metadata"]);
    assert_eq!(unmet(), 0);
    // A copy has another mtime, and `metadata` is all that it has.
    host.sh("touch -d @9 db/sys-libs/base-2-r1");
    assert_eq!(unmet(), 0);

    // A single file counts unless `metadata` is current.
    fs::write(dir.join("SLOT"), "0/3\n").unwrap();
    assert_eq!(unmet(), 1);
    host.sh("cd db/sys-libs/base-2-r1; stat -c '#dir_mtime=%.9Y' . | tr -d . >>metadata");
    assert_eq!(unmet(), 0);
}

#[test]
fn any_other_path_is_refused_before_anything_is_changed() {
    let host = needy();
    host.sh(
        "mkdir -p empty repo/app-misc/foo src/tools/make-4; touch nothing
        printf 'Package: bash\\nVersion: 5\\n\\n' >debian
        iconv -t UTF-16 other/Packages >utf16; gzip <other/Packages | head -c -9 >cut.gz",
    );
    let refusal = |path| {
        let outcome = host.run(&format!(
            "xpakfs check --reindex --deps --with {path} binpkgs"
        ));
        assert_eq!((outcome.status, &*outcome.stdout), (1, ""), "{path}");
        assert_has(&outcome.stderr, &format!("bad --with: {path}: "));
        outcome.stderr
    };
    let package = "binpkgs/app-misc/foo/foo-1-1.xpak";
    for path in [
        "empty", "repo", "src", "nothing", "debian", "utf16", package,
    ] {
        assert_has(
            &refusal(path),
            "not a PKGDIR, a Packages or Packages.gz file",
        );
    }
    assert_has(&refusal("absent"), "No such file");
    refusal("cut.gz");
    assert!(!host.source.join("Packages").exists());
    assert_eq!(host.run("xpakfs check --with other binpkgs").status, 2);
}
