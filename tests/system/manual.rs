//! The transcripts in the documentation are run, on packages that the real Portage built.

use crate::support::*;

/// Runs the `console` blocks of a page in order, and compares what each command prints.
fn assert_transcripts_hold(page: &str) {
    let host = Host::with_portage(Format::Gpkg);
    host.portage("sed -i 's/^KEYWORDS=.*/KEYWORDS=\"amd64 ~arm64\"\\nRDEPEND=\"dev-libs\\/old\"/' repo/app-misc/*/*.ebuild
        echo dev-libs >>repo/profiles/categories
        USE=-ssl emerge -BO bar; emerge -BO foo; CFLAGS=-Os emerge -BO foo");
    let page = text(Path::new(PROJECT).join(page));
    let blocks = page
        .split("```console\n")
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0);
    let transcript = blocks
        .collect::<String>()
        .replace("/var/cache/binpkgs", "binpkgs")
        .replace("/mnt/x", "mnt");
    let transcript = format!("\n{transcript}").replace("$ umount", "$ fusermount3 -uz");

    let steps: Vec<_> = transcript.split("\n$ ").skip(1).collect();
    assert!(steps.len() > 3);
    for step in steps {
        let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
        let outcome = host.run(&format!(". ./env; {command}"));
        // Times differ from run to run.
        let timeless = |text: &str| {
            text.lines()
                .map(|line| {
                    let line = line.split_once("Z  ").map_or(line, |(_, rest)| rest);
                    // So do the user, and the point at which a command line is cut.
                    let line = line
                        .split_once("  3 packages")
                        .map_or(line, |(_, rest)| rest);
                    line.split(" mnt/").next().unwrap().to_owned()
                })
                .collect::<Vec<_>>()
        };
        assert_eq!(
            timeless(outcome.stdout.trim_end()),
            timeless(expected.trim_end()),
            "{command}\n{}",
            outcome.stderr
        );
        assert!(
            outcome.stderr.is_empty() && (outcome.status == 0 || command.starts_with("diff")),
            "{command}: {outcome:?}"
        );
    }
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
