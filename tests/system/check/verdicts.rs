//! Portage judges our reading of entries, on valid values and on slips of them.
//! `XPAKFS_SEEDS=N` runs N rounds.

use std::collections::{BTreeSet, HashMap};

use fastrand::Rng;

use super::stanzas;
use crate::support::*;

const PACKAGES: usize = 2500;
const FLAGS: [&str; 5] = ["ssl", "doc", "gtk+", "forced", "amd64"];
const SLIPS: &str = "( ) [ ] || ! ? = * : / - _ . , + @ ~ < > :: -> 0 1 r a -r1 -1 _p (+) \
    é \u{feff} \u{a0} \r\n \0";

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

/// Often nothing, so that the old EAPIs get valid atoms too.
fn perhaps<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    if rng.u8(..5) == 0 {
        pick(rng, choices)
    } else {
        ""
    }
}

fn atom(rng: &mut Rng) -> String {
    let name = pick(
        rng,
        &["dev-libs/bar", "x11-libs/gtk+", "a.b/font-100dpi", "_/9-r"],
    );
    let version = pick(rng, &["1", "1.2.3b", "2_rc1_p-r3", "0.9_alpha20240101"]);
    let package = match pick(rng, &["", "", ">=", "<", "<=", ">", "~", "=", "*"]) {
        "" => name.to_owned(),
        "*" => format!("={name}-{version}*"),
        operator => format!("{operator}{name}-{version}"),
    };
    let uses = [
        "[ssl]",
        "[-x,ssl=]",
        "[!ssl?,doc?]",
        "[!doc=]",
        "[ssl(+)?,x(-)]",
        "[doc(-)=,doc(-)]",
    ];
    let slot = perhaps(rng, &[":0", ":2.7", ":=", ":*", ":0=", ":0/1.2", ":0/1.2="]);
    [
        perhaps(rng, &["!", "!!"]),
        &package,
        slot,
        perhaps(rng, &uses),
    ]
    .concat()
}

fn groups(rng: &mut Rng, depth: u8, word: fn(&mut Rng) -> String) -> String {
    let members = (0..rng.u8(1..4)).map(|_| {
        let opener = match rng.u8(..if depth == 0 { 1 } else { 6 }) {
            0 | 1 => return word(rng),
            2 => String::new(),
            3 => format!("{}{}? ", pick(rng, &["", "!"]), pick(rng, &FLAGS)),
            _ => "|| ".to_owned(),
        };
        format!("{opener}( {} )", groups(rng, depth - 1, word))
    });
    members.collect::<Vec<_>>().join(" ")
}

fn valid_entry(rng: &mut Rng) -> (&'static str, String) {
    let depth = rng.u8(..5);
    match rng.u8(..12) {
        0 => ("SLOT", pick(rng, &["0", "3.12", "0/1.2_b+"]).to_owned()),
        1 => ("EAPI", pick(rng, &["8", "9-pre1", "0"]).to_owned()),
        2 => ("IUSE", "+ssl -doc".to_owned()),
        3 => (
            pick(rng, &["REQUIRES", "PROVIDES"]),
            "x86_32: a.so x86_64: a.so b.so.1".to_owned(),
        ),
        4 | 5 => (
            pick(rng, &["LICENSE", "PROPERTIES", "RESTRICT"]),
            groups(rng, depth, |rng| {
                pick(rng, &["MIT", "GPL-2+", "test"]).to_owned()
            }),
        ),
        _ => (
            pick(rng, &["BDEPEND", "DEPEND", "IDEPEND", "PDEPEND", "RDEPEND"]),
            groups(rng, depth / 2, atom),
        ),
    }
}

/// Deletes, inserts or replaces a character, or deletes a word.
fn slip(rng: &mut Rng, valid: &str) -> String {
    let slips: Vec<_> = SLIPS.split(' ').chain([" "; 4]).collect();
    let at = rng.usize(..=valid.len());
    let (before, after) = valid.split_at(at);
    let rest = after.get(1..).unwrap_or_default();
    match rng.u8(..4) {
        0 => [before, rest].concat(),
        1 => [before, pick(rng, &slips), after].concat(),
        2 => [before, pick(rng, &slips), rest].concat(),
        _ => [
            before.trim_end_matches(|c| c != ' '),
            after.trim_start_matches(|c| c != ' '),
        ]
        .concat(),
    }
}

fn round(seed: u64) {
    let (host, rng) = (Host::with_portage(Format::Xpak), &mut Rng::with_seed(seed));
    let mut cases = Vec::new();
    for name in numbered(PACKAGES) {
        let eapi = pick(
            rng,
            &["0", "1", "2", "3", "4", "5", "6", "7", "8", "8", "8", "9"],
        );
        let (entry, valid) = valid_entry(rng);
        let value = if rng.u8(..3) == 0 {
            valid
        } else {
            slip(rng, &valid)
        };
        // From EAPI 5, USE and the profile give a package the last two.
        let iuse = FLAGS[..if eapi < "5" { 5 } else { 3 }].join(" ");
        let mut all = sample(&name);
        for (name, value) in [
            ("CHOST", "x86_64-pc-linux-gnu"),
            ("EAPI", eapi),
            ("IUSE", &iuse),
            ("USE", "forced ssl"),
            (entry, &value),
        ] {
            all = with(all, name, value);
        }
        cases.push((
            host.add(Format::Xpak, &name, &all),
            format!("EAPI {eapi} {entry} {value:?}"),
        ));
    }

    let rejected = host.portage(&format!(
        "emaint binhost --fix >/dev/null
        python '{PROJECT}/tests/system/support/portage_verdicts.py'"
    ));
    let rejected: BTreeSet<_> = rejected.lines().collect();
    assert!(
        (PACKAGES / 4..PACKAGES * 3 / 4).contains(&rejected.len()),
        "{}",
        rejected.len()
    );
    let found = host.run("xpakfs check binpkgs").stdout;
    let findings = found.lines().filter_map(|line| line.split_once(": "));
    let findings: HashMap<_, _> = findings.collect();
    cases.retain(|(path, _)| rejected.contains(&**path) != findings.contains_key(&**path));
    let disagreements: Vec<_> = cases
        .iter()
        .map(|(path, case)| (case, findings.get(&**path)))
        .collect();
    assert!(disagreements.is_empty(), "seed {seed}: {disagreements:#?}");
    let stale = found.lines().find(|line| line.contains("--reindex"));
    assert_eq!(stale, None, "seed {seed}");

    let theirs = stanzas(&host);
    host.fails("rm binpkgs/Packages*; xpakfs check --reindex binpkgs");
    let ours = stanzas(&host);
    for (ours, theirs) in ours.split("\n\n").zip(theirs.split("\n\n")) {
        assert_eq!(ours, theirs, "seed {seed}");
    }
    assert_eq!(ours.len(), theirs.len());
}

#[test]
fn our_verdicts_and_stanzas_are_portages() {
    if !Host::portage_has("EAPI 9 and today's rules for names", "3.0.82") {
        return;
    }
    let rounds = std::env::var("XPAKFS_SEEDS").map_or(1, |rounds| rounds.parse().unwrap());
    (0..rounds).for_each(round);
}
