//! `check --deps` beside Portage's own matching, and beside emerge.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{add, add_as, findings, libraries};
use crate::support::*;

/// The prefix's profile gives the last two to every package.
const FLAGS: [&str; 5] = ["a", "b", "c", "amd64", "prefix"];
const SLOTS: [&str; 5] = ["0", "0/0", "0/1", "1", "1/2"];
const ATOMS_EACH: usize = 40;
const DEPENDENTS: usize = 150;

/// Makes libraries at random, and dependencies that come near them.
struct Generator {
    rng: Rng,
    /// The name and version of each library.
    libraries: Vec<(String, String)>,
}

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.rng.usize(..choices.len())]
    }

    fn flags(&mut self, from: &[&'static str]) -> Vec<&'static str> {
        from.iter().copied().filter(|_| self.rng.bool()).collect()
    }

    /// The pieces are few, so that versions are often close, or equal but spelled otherwise.
    fn version(&mut self) -> String {
        let pieces: [&[&str]; 7] = [
            &["1", "1", "1", "1", "01", "0", "00", "10"],
            &["", ".0", ".00", ".1", ".01", ".010", ".10", ".2"],
            &["", "", "", "", ".0", ".18446744073709551616"],
            &["", "", "", "", "a", "b"],
            &[
                "", "", "", "_alpha", "_beta1", "_pre", "_rc01", "_p", "_p0", "_p1",
            ],
            &["", "", "", "", "", "_p", "_rc2"],
            &["", "", "-r0", "-r1", "-r01", "-r10"],
        ];
        pieces.map(|choices| self.pick(choices)).concat()
    }

    /// Often `version` itself, or its start, or its start with another end.
    fn version_near(&mut self, version: &str) -> String {
        let other = self.version();
        let mut cut = |text: &str| {
            let starts = text.match_indices(['.', '_', '-']).map(|(at, _)| at);
            let ends: Vec<_> = starts.chain([text.len()]).collect();
            ends[self.rng.usize(..ends.len())]
        };
        let start = &version[..cut(version)];
        match self.rng.u8(..5) {
            0 => other,
            1 => version.to_owned(),
            2 if !start.contains('-') => start.to_owned() + self.pick(&["_p", "_pre", "-r1"]),
            _ => start.to_owned(),
        }
    }

    fn library(&mut self, host: &Host, number: usize) {
        let (name, version) = (format!("app-misc/lib{number}"), self.version());
        let slot = self.pick(&SLOTS);
        let eapi = if slot.contains('/') {
            "8"
        } else {
            self.pick(&["4", "8"])
        };
        let (iuse, used) = (
            self.flags(&FLAGS[..3]).join(" +"),
            self.flags(&FLAGS).join(" "),
        );
        let values = [
            ("EAPI", eapi),
            ("IUSE", &iuse),
            ("SLOT", slot),
            ("USE", &used),
        ];
        add_as(host, Format::Xpak, &name, &version, &values);
        self.libraries.push((name, version));
    }

    /// Each of `forms` has an `F` for the flag and its default.
    fn atom(&mut self, forms: &[&'static str]) -> String {
        let (name, version) = self.libraries[self.rng.usize(..self.libraries.len())].clone();
        let version = self.version_near(&version);
        let mut atom = match self.pick(&["", "", "<", "<=", "=", "*", "~", ">=", ">"]) {
            "" => name,
            "*" => format!("={name}-{version}*"),
            operator => format!("{operator}{name}-{version}"),
        };
        match self.rng.u8(..8) {
            0 => atom += &format!(":{}{}", self.pick(&SLOTS), self.pick(&["", "="])),
            1 => atom += self.pick(&[":=", ":*"]),
            _ => {}
        }
        if self.rng.u8(..3) == 0 {
            let flag = self.pick(&FLAGS).to_owned() + self.pick(&["", "(+)", "(-)"]);
            let more = self.pick(&["", "", ",d(+)", ",-d(-)", ",-d(+)"]);
            atom += &format!("[{}{more}]", self.pick(forms).replace('F', &flag));
        }
        atom
    }

    fn term(&mut self, depth: u8) -> String {
        if depth == 0 || self.rng.u8(..4) == 0 {
            return self.atom(&["F", "-F", "F?", "!F?", "F=", "!F="]);
        }
        let opening = self.pick(&["||", "||", "||", "", "a?", "!b?"]);
        let members: Vec<_> = (0..self.rng.u8(1..4))
            .map(|_| self.term(depth - 1))
            .collect();
        format!("{opening} ( {} )", members.join(" "))
    }

    fn dependent(&mut self, host: &Host, number: usize) {
        let atoms: Vec<_> = (0..ATOMS_EACH).map(|_| self.atom(&["F", "-F"])).collect();
        let values = [
            ("IDEPEND", &*self.term(2)),
            ("IUSE", "a b c"),
            ("PDEPEND", &self.term(3)),
            ("RDEPEND", &atoms.join(" ")),
            ("USE", &self.flags(&FLAGS).join(" ")),
        ];
        add(host, &format!("app-misc/user{number}-1"), &values);
    }
}

/// A finding in the words of `portage_unmet.py`.
fn gist(finding: &str) -> String {
    match finding.split(' ').collect::<Vec<_>>()[..] {
        [path, "RDEPEND", "needs", atom, ..] => {
            format!("{path} RDEPEND {}", atom.trim_end_matches(','))
        }
        [path, entry, ..] => format!("{path} {entry}"),
        _ => panic!("{finding}"),
    }
}

#[test]
fn random_dependencies_are_unmet_exactly_if_portage_cannot_match_them() {
    let seeds = std::env::var("XPAKFS_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let host = Host::with_portage(Format::Xpak);
        let mut generator = Generator {
            rng: Rng::with_seed(seed),
            libraries: Vec::new(),
        };
        (0..150).for_each(|number| generator.library(&host, number % 100));
        (0..DEPENDENTS).for_each(|number| generator.dependent(&host, number));
        // As in Gentoo's profiles. EAPI 4 has the flag only because it is masked.
        host.portage("echo prefix >repo/profiles/default/use.mask; emaint binhost --fix");
        let script = format!("python '{PROJECT}/tests/system/deps/portage_unmet.py'");
        let theirs: BTreeSet<_> = host.portage(&script).lines().map(str::to_owned).collect();
        let ours: BTreeSet<_> = findings(&host, "binpkgs").lines().map(gist).collect();
        let disputed: Vec<_> = ours.symmetric_difference(&theirs).take(20).collect();
        assert!(disputed.is_empty(), "seed {seed}: {disputed:#?}");
        let atoms = DEPENDENTS * ATOMS_EACH;
        assert!((atoms / 4..atoms * 3 / 4).contains(&ours.len()));
    }
}

#[test]
fn emerge_refuses_exactly_the_packages_that_have_a_finding() {
    let host = libraries();
    host.sh(&format!(
        "'{PROJECT}/scripts/portage-prefix' .
        printf '%s\\n' dev-lang dev-libs net-misc >>repo/profiles/categories"
    ));
    let cases = [
        ("RDEPEND", "dev-libs/icu:0/76= =dev-lang/lua-5.1*", true),
        ("RDEPEND", "dev-libs/icu:0/74=", false),
        (
            "RDEPEND",
            "|| ( dev-libs/nwe net-misc/curl[ftp,x(+)] )",
            true,
        ),
        ("RDEPEND", "net-misc/curl[ftp,idn]", false),
        ("PDEPEND", "dev-libs/nwe", false),
        ("IDEPEND", "dev-libs/nwe", false),
        ("BDEPEND", "dev-libs/nwe", true),
        ("REQUIRES", "x86_64: libicuuc.so.76", true),
        ("REQUIRES", "x86_32: libicuuc.so.76", false),
    ];
    for (number, (entry, value, _)) in cases.into_iter().enumerate() {
        add(
            &host,
            &format!("app-misc/case{number}-1"),
            &[(entry, value)],
        );
    }
    host.portage("emaint binhost --fix");
    for (number, (_, value, is_met)) in cases.into_iter().enumerate() {
        let name = format!("app-misc/case{number}");
        let emerge = host.run(&format!(
            ". ./env; emerge -pK --ignore-soname-deps=n {name}"
        ));
        assert_eq!(emerge.status == 0, is_met, "{value}: {emerge:?}");
        let found = findings(&host, &format!("binpkgs/{name}"));
        assert_eq!(found.is_empty(), is_met, "{value}: {found}");
    }
}

#[test]
fn the_recipe_holds() {
    let host = Host::with_portage(Format::Gpkg);
    host.portage(
        "echo dev-libs >>repo/profiles/categories
        for name in old new; do
            install -D repo/app-misc/foo/foo-1.0.ebuild repo/dev-libs/$name/$name-1.0.ebuild
        done
        sed -i '$a RDEPEND=dev-libs/old' repo/app-misc/*/*.ebuild
        emerge -BO old new bar foo",
    );
    host.assert_transcripts_hold("docs/dependencies.md", "console");
}
