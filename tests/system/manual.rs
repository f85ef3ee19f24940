//! The transcripts in the documentation are run, on packages that the real Portage built.

use crate::signed::host_with_keys;
use crate::support::*;

/// What eclean-pkg does, through Portage, since the tests cannot install gentoolkit.
const ECLEAN_PKG: &str = r#"#!/bin/bash -e
awk '/^CPV: / { cpv = $2 } /^PATH: / { print cpv, $2 }' binpkgs/Packages | while read -r cpv file; do
    portageq best_visible "$PWD/prefix" ebuild "=$cpv" || rm "binpkgs/$file"
done
emaint binhost --fix
"#;

fn assert_transcripts_hold(page: &str) {
    let host = Host::with_portage(Format::Gpkg);
    host.portage("sed -i 's/^KEYWORDS=.*/KEYWORDS=\"amd64 ~arm64\"\\nRDEPEND=\"dev-libs\\/old\"/' repo/app-misc/*/*.ebuild
        echo dev-libs >>repo/profiles/categories
        USE=-ssl emerge -BO bar; emerge -BO foo; CFLAGS=-Os emerge -BO foo");
    host.assert_transcripts_hold(page, "console");
}

#[test]
fn the_readme_holds() {
    assert_transcripts_hold("README.md");
}

#[test]
fn the_recipes_hold() {
    assert_transcripts_hold("docs/recipes.md");
}

#[test]
fn the_daily_routine_holds_and_its_mirror_serves_a_client() {
    let host = host_with_keys();
    // The repository is one commit short of its upstream, in which `foo` has moved.
    host.sh(r#"gpg -q --batch --passphrase '' --quick-generate-key binhost@example.org ed25519 sign
        gpg -q --check-trustdb
        echo RDEPEND=app-misc/foo >>repo/app-misc/bar/bar-1.0.ebuild
        mv repo upstream; cd upstream; git init -q
        git config user.name tester; git config user.email tester@example.org
        git add .; git commit -qm start; git clone -q . ../repo
        mkdir dev-libs profiles/updates; mv app-misc/foo dev-libs; echo dev-libs >>profiles/categories
        sed -i s,app-misc/foo,dev-libs/foo, app-misc/bar/bar-1.0.ebuild
        echo move app-misc/foo dev-libs/foo >profiles/updates/1Q-2026; git add .; git commit -qm move
        echo "PORTAGE_REPOSITORIES+=$'\nsync-type = git\nsync-uri = file://$PWD'; MIRROR=mirror" >>../env"#);
    fs::write(host.root.join("script"), ECLEAN_PKG).unwrap();
    host.sh("install script bin/eclean-pkg");
    host.assert_transcripts_hold("docs/binhost.md", "console");
    host.portage(
        "rm -r prefix/var/db/pkg
        PKGDIR=$PWD/mirror FEATURES=binpkg-request-signature emerge -K bar
        test -d prefix/var/db/pkg/dev-libs/foo-1.0",
    );

    let page = text(Path::new(PROJECT).join("docs/binhost.md"));
    let section = page.split_once("## Before you publish").unwrap().1;
    let block = section.split_once("```console\n$ ").unwrap().1;
    let publish = block.split_once("```").unwrap().0;
    let publish = publish.replace("/var/cache/binpkgs", "binpkgs");
    let mirror = || host.sh("find mirror -type f -exec md5sum {} + | sort");
    let whole = mirror();
    host.portage(&format!(
        "(cd binpkgs; mkdir .gen; mv Packages* .gen; ln -s .gen/Packages* .); {publish}"
    ));
    assert_eq!(mirror(), whole);
    for accident in [
        "mv binpkgs/.gen/* binpkgs; rm -r binpkgs/app-misc",
        "rm -r binpkgs/dev-libs; xpakfs check --reindex binpkgs; test -s binpkgs/Packages",
        "rm binpkgs/Packages*",
    ] {
        host.sh(accident);
        host.fails(&format!(". ./env; {publish}"));
        assert_eq!(mirror(), whole, "{accident}");
    }
}

#[test]
fn the_ci_job_holds() {
    let host = Host::with(Format::Gpkg, &numbered(30));
    host.assert_transcripts_hold("docs/binhost.md", "console ci");
    assert_eq!(host.index().matches("dev-libs/new").count(), 30);
}

#[test]
fn the_commands_need_no_fuse() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Gpkg, &["foo"]);
    let said = host.sh_in_namespace(
        "rm /dev/fuse; mknod -m 666 /dev/urandom c 1 9; mknod -m 666 /dev/random c 1 8
        xpakfs move --rule 'move dev-libs/old dev-libs/new' binpkgs; xpakfs undo binpkgs
        mkdir -m 700 gnupg
        gpg -q --batch --passphrase '' --quick-generate-key ci@example.org ed25519 sign
        gpg -q --check-trustdb
        xpakfs sign --key ci@example.org binpkgs; xpakfs check --signatures --reindex binpkgs",
    );
    for part in ["updated 1;", "restored app-misc/foo", "signed 1 package;"] {
        assert_has(&said, part);
    }
}

#[test]
fn the_examples_of_help_fit_80_columns() {
    let help = Host::new().sh("xpakfs --help");
    let examples = help.split_once("Examples:\n").unwrap().1;
    let too_long: Vec<_> = examples.lines().filter(|line| line.len() > 80).collect();
    assert_eq!((examples.matches(" # ").count(), too_long), (10, vec![]));
}

#[test]
fn the_demo_runs() {
    let output = Host::new().sh(&format!("XPAKFS='{XPAKFS}' '{PROJECT}/scripts/demo'"));
    assert_has(&output, "RDEPEND: dev-libs/new");
}
