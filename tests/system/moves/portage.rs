//! Moves, with the real Portage as the judge.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::signed::host_with_keys;

/// Names move within their family, and packages depend on the other family. Blockers name only
/// `BLOCKED`, which no package has. Portage goes wrong on a package that names itself.
const FAMILIES: [[&str; 4]; 2] = [
    ["a/p", "a/p-q", "b/p", "c/s"],
    ["a/pp", "b/r", "c/t", "c/u"],
];
const BLOCKED: [&str; 2] = ["x/one", "x/two"];
const DEPENDENCIES: [&str; 5] = ["BDEPEND", "DEPEND", "IDEPEND", "PDEPEND", "RDEPEND"];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn random_atom(random: &mut Rng, names: &[&str]) -> String {
    let (mark, name) = match random.u8(..5) {
        0 => (pick(random, &["!", "!!"]), pick(random, &BLOCKED)),
        _ => ("", pick(random, names)),
    };
    let version = random.u8(..14);
    let package = match pick(random, &["", "", "<", ">=", "~", "*"]) {
        "" => name.to_owned(),
        "*" => format!("={name}-{version}*"),
        operator => format!("{operator}{name}-{version}"),
    };
    let slots = ["", "", ":0", ":1", ":0=", ":0/0=", ":1/11=", ":=", ":*"];
    let (slot, flags) = (pick(random, &slots), pick(random, &["", "[ssl,-x(+)]"]));
    format!("{mark}{package}{slot}{flags}")
}

/// Names and slots only move forward, since Portage never comes to rest in a circle.
fn random_line(random: &mut Rng) -> String {
    let (names, from) = (FAMILIES[random.usize(..2)], random.usize(..3));
    let (old, new) = (names[from], pick(random, &names[from + 1..]));
    let slots = pick(random, &["0 1", "0 2", "1 2"]);
    match random.u8(..8) {
        0 => format!("move {old} {old}z\nmove {old}z {old}\n"),
        1 => format!("move {} {new}\n", pick(random, &BLOCKED)),
        2 => format!("slotmove >={old}-{} {slots}\n", random.u8(..12)),
        3 | 4 => format!("slotmove {old} {slots}\n"),
        _ => format!("move {old} {new}\n"),
    }
}

/// Each version has one build and all have one sub-slot, which keeps clear of Portage's faults.
fn fill_at_random(host: &Host, random: &mut Rng) {
    let sub_slot = pick(random, &["", "/11"]);
    for version in 1..=12 {
        let family = random.usize(..2);
        let name = pick(random, &FAMILIES[family]);
        let mut entries = build(&format!("{name}-{version}"), version, "");
        for entry in DEPENDENCIES {
            let [a, b, c] = [(); 3].map(|()| random_atom(random, &FAMILIES[1 - family]));
            let c = if c.starts_with('!') { "c/other" } else { &c };
            entries = with(entries, entry, format!("{a} {b} || ( {c} c/else )\n"));
        }
        let slot = format!("{}{sub_slot}\n", random.u8(..2));
        let repository = pick(random, &["scratch", "overlay", "unknown"]);
        entries = with(with(entries, "SLOT", slot), "repository", repository);
        let (id, extension) = (random.u8(1..4), pick(random, &["xpak", "gpkg.tar"]));
        let path = format!("{name}/{}-{version}-{id}.{extension}", &name[2..]);
        put(host, &path, entries);
    }
    for repository in ["repo", "overlay"] {
        let lines: String = (0..6).map(|_| random_line(random)).collect();
        let file = host.root.join(repository).join("profiles/updates/1Q-2026");
        fs::write(file, lines).unwrap();
    }
}

/// Portage keeps neither the order of entries nor the white space in them.
fn meanings(host: &Host) -> Vec<(String, BTreeMap<String, String>)> {
    let text = |value: &[u8]| String::from_utf8_lossy(value.trim_ascii()).into_owned();
    let meaning = |(entries, path): (Entries, String)| {
        let entries = entries
            .into_iter()
            .filter(|(name, _)| !name.ends_with("bz2"));
        (
            path,
            entries.map(|(name, value)| (name, text(&value))).collect(),
        )
    };
    contents(host).into_iter().map(meaning).collect()
}

#[test]
fn random_moves_end_as_portage_ends_them() {
    if !Host::portage_has("moves that keep a package's format", "3.0.82") {
        return;
    }
    let host = Host::with_portage(Format::Gpkg);
    host.sh(r#"mkdir -p {repo,overlay}/profiles/updates overlay/metadata
        echo overlay >overlay/profiles/repo_name; echo masters = scratch >overlay/metadata/layout.conf
        printf '%s\n' a b c x >>repo/profiles/categories
        echo "PORTAGE_REPOSITORIES+=$'\n[overlay]\nlocation = $PWD/overlay'" >>env"#);
    let seeds = std::env::var("XPAKFS_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        host.sh("rm -rf binpkgs/* start");
        fill_at_random(&host, &mut Rng::with_seed(seed));
        host.portage(
            "xpakfs check --reindex binpkgs || true; cp -a binpkgs start
            xpakfs move --repo repo --repo overlay binpkgs
            emaint movebin --check; emaint binhost --check",
        );
        let ours = meanings(&host);
        assert!(ours.len() > 12);
        // Portage needs another run for each line that follows on from a later one.
        host.portage(
            "rm -r binpkgs; mv start binpkgs
            for run in {1..6}; do emaint movebin --fix; ! emaint movebin --check || break; done",
        );
        let theirs = meanings(&host);
        let lines = host.sh("tail */profiles/updates/* -n 99");
        for (ours, theirs) in ours.iter().zip(&theirs) {
            assert_eq!(ours, theirs, "seed {seed}\n{lines}");
        }
        assert_eq!(ours.len(), theirs.len(), "seed {seed}");
    }
}

/// Signed packages of `foo` and of `bar`, which depends on it.
fn signed_host() -> Host {
    let host = host_with_keys();
    host.portage(
        "echo RDEPEND=app-misc/foo >>repo/app-misc/bar/bar-1.0.ebuild
        echo dev-libs >>repo/profiles/categories
        FEATURES=binpkg-signing emerge -BO foo bar",
    );
    host
}

/// Moves `foo` to `dev-libs/libfoo` in the repository `dir`.
pub fn move_in(host: &Host, dir: &str) {
    host.sh(&format!(
        "cd {dir}; mkdir -p profiles/updates dev-libs/libfoo
        echo move app-misc/foo dev-libs/libfoo >profiles/updates/1Q-2026
        mv app-misc/foo/foo-1.0.ebuild dev-libs/libfoo/libfoo-1.0.ebuild; rm -r app-misc/foo
        sed -i s,app-misc/foo,dev-libs/libfoo, app-misc/bar/*.ebuild"
    ));
}

#[test]
fn signed_packages_move_under_the_trust_rule_and_a_client_installs_them() {
    let host = signed_host();
    move_in(&host, "repo");
    let before = snapshot(&host);
    let complaint = host.fails("xpakfs move --repo repo binpkgs");
    assert_eq!(complaint.lines().count(), 1);
    assert_has(
        &complaint,
        "2 signed packages; run this again with -o sign=KEY",
    );
    assert_eq!(snapshot(&host), before);

    let before = host.sh("cat binpkgs/*/*/* binpkgs/Packages | md5sum; ls -R binpkgs");
    host.sh(
        "gpg --export builder@ >builder; gpg --export-ownertrust >trust
        print=$(gpg -k --with-colons builder@ | awk -F: '/^fpr/ { print $10 }')
        gpg -q --batch --yes --delete-secret-and-public-key $print",
    );
    let signing = "xpakfs move --repo repo -o sign=editor@example.org";
    for flag in ["--dry-run", ""] {
        let complaint = host.fails(&format!("{signing} {flag} binpkgs"));
        assert_eq!(
            complaint
                .matches("which is unknown; import that key")
                .count(),
            2,
            "{complaint}"
        );
    }
    assert_eq!(
        host.sh("cat binpkgs/*/*/* binpkgs/Packages | md5sum; ls -R binpkgs"),
        before
    );

    host.portage(&format!(
        "gpg -q --import builder; gpg -q --import-ownertrust trust; gpg -q --check-trustdb
        {signing} binpkgs
        xpakfs check --signatures binpkgs; emaint movebin --check; emaint binhost --check
        emaint movebin --fix; FEATURES=binpkg-request-signature emerge -K bar
        test -d prefix/var/db/pkg/dev-libs/libfoo-1.0"
    ));
    assert_eq!(host.installed("bar", "RDEPEND"), "dev-libs/libfoo\n");
    assert_eq!(packages(&host).len(), 3);

    assert_has(&host.fails("xpakfs undo binpkgs"), "-o sign=KEY");
    host.sh("xpakfs undo -o sign=editor@example.org binpkgs; xpakfs check --signatures binpkgs");
    assert_eq!(packages(&host).len(), 2);
}

#[test]
fn the_manuals_transcripts_hold() {
    let host = signed_host();
    move_in(&host, "repo");
    host.sh(
        "gpg -q --batch --passphrase '' --quick-generate-key binhost@example.org ed25519 sign
        mkdir -p var/db/repos; ln -s $PWD/repo var/db/repos/gentoo
        echo 'xpakfs() { command xpakfs \"${@/#\\/var/var}\"; }' >>env",
    );
    host.assert_transcripts_hold("docs/moves.md", "console");
}
