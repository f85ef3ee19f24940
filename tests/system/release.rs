//! What `scripts/dist` makes. Compiling it takes many minutes, so the binary that is being tested
//! stands in for the result, unless `XPAKFS_FULL_RELEASE` is set.

mod platforms;

use std::collections::BTreeSet;

use crate::support::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PACKAGE: &str = "target/dist/overlay/app-portage/xpakfs";

/// Gentoo's names for SPDX's. Where a crate offers a choice, the first in this list counts.
const LICENCES: [(&str, &str); 7] = [
    ("MIT", "MIT"),
    ("Apache-2.0", "Apache-2.0"),
    ("BSD-2-Clause", "BSD-2"),
    ("BSD-3-Clause", "BSD"),
    ("bzip2-1.0.6", "BZIP2"),
    ("Unicode-3.0", "Unicode-3.0"),
    ("Zlib", "ZLIB"),
];

/// Runs a script in which `scripts/dist` writes to the host's `target`, with `release/cargo.sh` as
/// cargo.
#[track_caller]
fn with_dist(host: &Host, script: &str) -> String {
    let cargo = env!("CARGO");
    host.sh(&format!(
        "ln -sfn '{PROJECT}/scripts' scripts; ln -sf '{PROJECT}/tests/system/release/cargo.sh' bin/cargo
        export REAL_CARGO='{cargo}' TESTED_BINARY='{XPAKFS}' BUILD_LOG=$PWD/builds
        export CARGO_TARGET_DIR=$PWD/target XZ_OPT=-0; unset RUSTFLAGS CARGO_BUILD_JOBS
        {script}"
    ))
}

/// A prefix whose repository is called `gentoo`, is named in repos.conf, and provides what the
/// ebuild depends on. Its builds have no network.
fn gentoo_host() -> Host {
    let host = Host::with_portage(Format::Gpkg);
    host.sh(
        r#"echo gentoo >repo/profiles/repo_name; echo app-portage >>repo/profiles/categories
        echo 'unset PORTAGE_REPOSITORIES' >>./env; mkdir -p prefix/var/db/repos
        top=$PWD; cd prefix/etc/portage; mkdir profile repos.conf package.accept_keywords
        printf '[gentoo]\nlocation = %s\n' "$top/repo" >repos.conf/gentoo.conf
        printf '%s\n' dev-lang/rust-bin-1.95.0 sys-fs/fuse-3.17.4 >profile/package.provided
        printf '%s\n' 'FEATURES="${FEATURES} buildpkg network-sandbox"' 'MAKEOPTS="-j2 -l9"' \
            'LDFLAGS="-Wl,-O1 -Wl,--as-needed"' >>make.conf"#,
    );
    host
}

/// The manual's commands for Gentoo, with the system's directories moved into the host's prefix.
fn install_commands(host: &Host) -> String {
    let manual = host.sh(&format!("cd '{PROJECT}'; grep -rh '' README.md docs"));
    let mut blocks = manual.split("```");
    let block = blocks.find(|block| block.contains("\nemerge app-portage/xpakfs"));
    let commands = block.unwrap().strip_prefix("sh").unwrap();
    let prefix = host.root.join("prefix");
    commands
        .replace("/etc/", &format!("{}/etc/", prefix.display()))
        .replace("/var/", &format!("{}/var/", prefix.display()))
}

#[test]
fn the_ebuild_installs_as_the_manual_says_and_mounts_its_own_package() {
    let host = gentoo_host();
    let commands = install_commands(&host);
    let output = with_dist(&host, &format!(". ./env; exec 2>&1; {commands}"));
    assert!(!output.contains("QA Notice"), "{output}");
    assert_eq!(
        text(host.root.join("builds")),
        "build --frozen --release jobs=2 flags= -C link-arg=-Wl,-O1 -C link-arg=-Wl,--as-needed\n"
    );

    let version = host.sh("prefix/usr/bin/xpakfs --version");
    assert_eq!(version, format!("xpakfs {VERSION}\n"));
    host.sh(&format!(
        "cd prefix/usr/share
        ls man/man1/xpakfs.1* bash-completion/completions/xpakfs zsh/site-functions/_xpakfs
        ls fish/vendor_completions.d/xpakfs.fish
        diff '{PROJECT}/README.md' doc/xpakfs-{VERSION}/README.md
        diff -r '{PROJECT}/docs' doc/xpakfs-{VERSION}/docs"
    ));

    let mount = host.start("prefix/usr/bin/xpakfs -f -o image binpkgs", "mnt");
    let folder = format!("mnt/xpakfs-{VERSION}");
    assert_eq!(host.sh(&format!("cat {folder}/repository")), "xpakfs\n");
    host.sh(&format!(
        "cmp prefix/usr/bin/xpakfs {folder}/image$PWD/prefix/usr/bin/xpakfs
        prefix/usr/bin/xpakfs check binpkgs"
    ));
    assert_eq!(mount.finish(), "");
}

#[test]
fn a_release_has_a_static_binary_and_an_ebuild_that_names_the_tarballs_address() {
    let host = Host::new();
    with_dist(&host, "scripts/dist 'https://example.org/get?a&b'");
    let tarball = format!("xpakfs-{VERSION}.tar.xz");
    let made = names(host.root.join("target/dist"));
    assert_eq!(made, ["overlay", "xpakfs", &tarball]);

    let ebuild = text(host.root.join(format!("{PACKAGE}/xpakfs-{VERSION}.ebuild")));
    let uri = r#"SRC_URI="https://example.org/get?a&b -> ${P}.tar.xz""#;
    assert_has(&ebuild, uri);
    assert!(!ebuild.contains("fetch"), "{ebuild}");
    let packed = fs::read(host.root.join("target/dist").join(&tarball)).unwrap();
    assert_eq!(
        text(host.root.join(PACKAGE).join("Manifest")),
        manifest_line(&tarball, &packed).replace("DATA", "DIST")
    );

    let version = host.sh("target/dist/xpakfs --version");
    assert_eq!(version, format!("xpakfs {VERSION}\n"));
    assert_has(&text(host.root.join("builds")), "+crt-static");
    if std::env::var_os("XPAKFS_FULL_RELEASE").is_some() {
        assert_has(&host.sh("ldd target/dist/xpakfs"), "statically linked");
    }
}

#[test]
fn an_address_that_would_be_code_in_the_ebuild_is_refused() {
    let host = Host::new();
    for url in ["https://example.org/$(id)", "https://a\"b", "example.org"] {
        let script = format!("CARGO_TARGET_DIR=$PWD '{PROJECT}/scripts/dist' '{url}'");
        assert_has(&host.fails(&script), "usage:");
    }
}

#[test]
fn the_ebuild_names_exactly_the_licences_of_the_crates() {
    let offers = Host::new().sh(&format!(
        "cd '{PROJECT}'; '{}' tree --locked --target all --edges no-dev --prefix none --format '{{l}}'",
        env!("CARGO")
    ));
    let needed: BTreeSet<_> = offers
        .lines()
        .flat_map(|offer| offer.split(" AND "))
        .map(|choice| {
            let words: Vec<_> = choice.split([' ', '/', '(', ')']).collect();
            let chosen = LICENCES.iter().find(|(spdx, _)| words.contains(spdx));
            let (_, name) = chosen.unwrap_or_else(|| panic!("a new licence: {choice}"));
            *name
        })
        .collect();
    let ebuild = format!("{PROJECT}/packaging/overlay/app-portage/xpakfs/xpakfs.ebuild");
    let line = format!("\nLICENSE+=\" {}\"\n", Vec::from_iter(needed).join(" "));
    assert_has(&text(ebuild), &line);
}
