//! The transcripts in the documentation are run, on packages that the real Portage built.

use crate::signed::host_with_keys;
use crate::support::*;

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
    host.assert_transcripts_hold("docs/binhost.md", "console");
    host.portage(
        "rm -r prefix/var/db/pkg
        PKGDIR=$PWD/mirror FEATURES=binpkg-request-signature emerge -K bar
        test -d prefix/var/db/pkg/dev-libs/foo-1.0",
    );
}

#[test]
fn the_demo_runs() {
    let output = Host::new().sh(&format!("XPAKFS='{XPAKFS}' '{PROJECT}/scripts/demo'"));
    assert_has(&output, "RDEPEND: dev-libs/new");
}
