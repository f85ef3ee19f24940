//! The transcripts in the documentation are run, on packages that the real Portage built.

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
fn the_demo_runs() {
    let output = Host::new().sh(&format!("XPAKFS='{XPAKFS}' '{PROJECT}/scripts/demo'"));
    assert_has(&output, "RDEPEND: dev-libs/new");
}
