//! Follows the advice of `check --deps` on random binhosts, with `emerge -pK` as the judge.
//!
//! A binhost has a history: all is built, some libraries move on, some of their users are rebuilt,
//! and then a few things go wrong. An operator follows one finding at a time until none is left.
//! A search of all combinations judges each step on every binhost, and emerge judges some of them.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{add, findings};
use crate::support::*;

const PACKAGES: usize = 4;
/// No binhost has this package at first, but some clients do.
const ABSENT: &str = "app-misc/absent";

/// How many binhosts are mended without emerge, which is quick.
const BINHOSTS: u64 = 230;

/// Each kind of remedy: the start of a problem, and a part of its advice. The first match counts.
const KINDS: [(&str, &str); 15] = [
    ("", "can be deleted"),
    ("has a slot conflict", "rebuild it"),
    ("has a slot conflict", "rebuild app-misc/"),
    ("has a slot conflict", "to accept"),
    ("has a slot conflict", "with USE="),
    ("REQUIRES", "rebuild it"),
    ("REQUIRES", "build a newer"),
    ("RDEPEND", "rebuild it"),
    ("RDEPEND", "build a newer"),
    ("RDEPEND", "update this package, or"),
    ("RDEPEND", "build that version"),
    ("RDEPEND", "build that slot"),
    ("RDEPEND", "with USE="),
    ("RDEPEND", "add that package"),
    ("RDEPEND", "did you mean"),
];

/// Version N of a package has the sub-slot N, and provides `libNAME.so.N`.
#[derive(Clone, Debug, Default)]
struct Build {
    name: String,
    version: u32,
    flags: BTreeSet<String>,
    needs: Vec<Need>,
}

#[derive(Clone, Debug, Default)]
struct Need {
    name: String,
    link: Link,
    /// The version that the package was built against.
    version: u32,
    flag: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Link {
    #[default]
    Any,
    SubSlot,
    Soname,
    FixedSlot,
    AtLeast,
    Exactly,
}

impl Need {
    fn atom(&self) -> String {
        let Self { name, version, .. } = self;
        let flag = self.flag.map(|flag| format!("[{flag}]"));
        let atom = match self.link {
            Link::Any | Link::Soname => name.clone(),
            Link::SubSlot => format!("{name}:0/{version}="),
            Link::FixedSlot => format!("{name}:0/{version}"),
            Link::AtLeast => format!(">={name}-{version}"),
            Link::Exactly => format!("~{name}-{version}"),
        };
        atom + &flag.unwrap_or_default()
    }

    fn is_met_by(&self, build: &Build) -> bool {
        let has_version = match self.link {
            Link::Any => true,
            Link::AtLeast => build.version >= self.version,
            _ => build.version == self.version,
        };
        let has_flag = self.flag.is_none_or(|flag| build.flags.contains(flag));
        build.name == self.name && has_version && has_flag
    }

    fn soname(&self) -> Option<String> {
        (self.link == Link::Soname).then(|| soname(&self.name, self.version))
    }
}

fn soname(name: &str, version: u32) -> String {
    format!("lib{}.so.{version}", name.replace("app-misc/", ""))
}

impl Build {
    fn cpv(&self) -> String {
        format!("{}-{}", self.name, self.version)
    }
}

struct Binhost {
    host: Host,
    /// By path.
    builds: BTreeMap<String, Build>,
    /// Each package as it was last built, whether or not the binhost still has that build.
    recipes: BTreeMap<String, Build>,
}

impl Binhost {
    fn random(host: Host, rng: &mut Rng) -> Self {
        let mut binhost = Self {
            host,
            builds: BTreeMap::new(),
            recipes: BTreeMap::new(),
        };
        let names: Vec<_> = (0..PACKAGES)
            .map(|at| format!("app-misc/pkg{at}"))
            .collect();
        for (at, name) in names.iter().enumerate() {
            let mut needs = Vec::new();
            for lower in &names[..at] {
                use Link::*;
                let links = [Any, Any, SubSlot, SubSlot, SubSlot, SubSlot, Soname];
                let links = [&links[..], &[FixedSlot, AtLeast, Exactly]].concat();
                let need = Need {
                    name: lower.clone(),
                    link: rng.choice(links).unwrap(),
                    version: 1,
                    flag: ["x", "y"].get(rng.usize(..5)).copied(),
                };
                needs.extend((rng.u8(..5) > 0).then_some(need));
            }
            binhost.put(Build {
                name: name.clone(),
                version: 1,
                flags: ["x", "y"].map(String::from).into(),
                needs,
            });
        }
        for name in &names {
            let mut build = binhost.recipes[name].clone();
            match rng.u8(..6) {
                0 | 1 => build.version += 1,
                2 => {}
                3 => binhost.remove(&format!("{name}/{}-1-1.xpak", &name["app-misc/".len()..])),
                _ => continue,
            }
            for need in &mut build.needs {
                need.version = binhost.recipes[&need.name].version;
            }
            binhost.put(build);
        }
        for _ in 0..3 {
            binhost.go_wrong(rng);
        }
        binhost
    }

    fn go_wrong(&mut self, rng: &mut Rng) {
        let path = rng.choice(self.builds.keys()).unwrap().clone();
        let mut build = self.builds[&path].clone();
        let namesakes = self
            .builds
            .values()
            .filter(|other| other.name == build.name);
        let is_alone = namesakes.count() == 1;
        let without = |flag: &str| Build {
            flags: &build.flags - &[flag.to_owned()].into(),
            ..build.clone()
        };
        let absent = Need {
            name: ABSENT.to_owned(),
            ..Need::default()
        };
        let replacements = match rng.u8(..7) {
            0..3 if !is_alone => Vec::new(),
            0 | 3 => vec![without("x"), without("y")],
            1 | 4 => vec![without("x")],
            2 | 5 => {
                let other = without(rng.choice(["x", "y"]).unwrap());
                build.needs.push(absent);
                vec![other, build]
            }
            _ => {
                if let Some(need) = build.needs.first_mut() {
                    need.name = need.name.replace("pkg", "pgk");
                    need.link = Link::Any;
                }
                vec![build]
            }
        };
        self.remove(&path);
        replacements.into_iter().for_each(|build| self.put(build));
    }

    fn put(&mut self, build: Build) {
        let atoms: Vec<_> = build.needs.iter().map(Need::atom).collect();
        let sonames: Vec<_> = build.needs.iter().filter_map(Need::soname).collect();
        let abi = if sonames.is_empty() { "" } else { "x86_64: " };
        let provides = soname(&build.name, build.version);
        let values = [
            ("IUSE", "x y"),
            ("PROVIDES", &format!("x86_64: {provides}")),
            ("RDEPEND", &atoms.join(" ")),
            ("REQUIRES", &(abi.to_owned() + &sonames.join(" "))),
            ("SLOT", &format!("0/{}", build.version)),
            ("USE", &Vec::from_iter(build.flags.clone()).join(" ")),
        ];
        let path = add(&self.host, &build.cpv(), &values);
        self.recipes.insert(build.name.clone(), build.clone());
        self.builds.insert(path, build);
    }

    fn remove(&mut self, path: &str) {
        fs::remove_file(self.host.source.join(path)).unwrap();
        self.builds.remove(path);
    }

    fn newest(&self, name: &str) -> &Build {
        let builds = self.builds.values().filter(|build| build.name == name);
        builds.max_by_key(|build| build.version).unwrap()
    }

    /// Adds a build that is linked with the newest libraries, as a builder would make it.
    fn compile(&mut self, mut build: Build) {
        for need in &mut build.needs {
            if matches!(need.link, Link::SubSlot | Link::Soname) {
                need.version = self.newest(&need.name).version;
            }
        }
        self.put(build);
    }

    /// Does what the finding for the build at `path` says, knowing no more than its words.
    fn follow(&mut self, path: &str, problem: &str, advice: &str) {
        let subject = self.builds[path].clone();
        let is_named = |need: &&Need| {
            let shown = need.soname().filter(|_| problem.starts_with("REQUIRES"));
            let shown = shown.unwrap_or_else(|| need.atom());
            problem.split(' ').nth(2).unwrap().trim_end_matches(',') == shown
        };
        let need = subject.needs.iter().find(is_named);
        let wanted = |binhost: &Self| Build {
            version: need.unwrap().version,
            ..binhost.recipes[&need.unwrap().name].clone()
        };
        let words: Vec<_> = advice
            .split([' ', ','])
            .filter(|word| !word.is_empty())
            .collect();
        match words[..] {
            ["another", ..] => self.remove(path),
            ["add", "that", "package"] => self.put(Build {
                name: need.unwrap().name.clone(),
                version: 1,
                ..Build::default()
            }),
            ["did", "you", "mean", meant] => {
                let mut build = subject.clone();
                let typo = build.needs.iter_mut().find(|need| is_named(&&**need));
                typo.unwrap().name = meant.trim_end_matches('?').to_owned();
                self.remove(path);
                self.put(build);
            }
            [ref first @ .., "and", "then", "delete", "this", "build"] => {
                self.follow(path, problem, &first.join(" "));
                self.remove(path);
            }
            ["rebuild", ref names @ ..] => {
                names.iter().for_each(|name| self.rebuild(name, path, None));
            }
            ["update", ref names @ .., "to", "accept", cpv] => {
                for name in names {
                    self.rebuild(name, path, Some(cpv));
                }
            }
            ["build", "a", "newer", ..]
            | ["build", "that", ..]
            | ["update", "this", "package", "or", "build", "that", ..] => {
                self.compile(wanted(self));
            }
            ["build", target, "with", ref flags @ ..] => {
                let exact = target.strip_prefix('=');
                let is_target = |build: &&Build| match exact {
                    Some(cpv) => build.cpv() == cpv,
                    None if target == build.name => build.version == self.newest(target).version,
                    None => build.cpv() == wanted(self).cpv(),
                };
                let mut build = self.builds.values().rfind(is_target).unwrap().clone();
                let flags = flags
                    .iter()
                    .map(|flag| flag.replace("USE=", "").replace('"', ""));
                build.flags.extend(flags);
                self.compile(build);
            }
            _ => panic!("unknown advice: {advice}"),
        }
    }

    /// Compiles the builds that advice calls `name` again. With `accepted`, their needs are first
    /// changed to take that version. The build at `subject`, which has the finding, is replaced.
    fn rebuild(&mut self, name: &str, subject: &str, accepted: Option<&str>) {
        let is_meant = |(path, build): &(String, Build)| match name {
            "it" => path == subject,
            cpv => build.cpv() == cpv,
        };
        for (path, mut build) in self.builds.clone().into_iter().filter(is_meant) {
            let (package, version) = accepted.unwrap_or("-0").rsplit_once('-').unwrap();
            for need in build.needs.iter_mut().filter(|need| need.name == package) {
                (need.version, need.flag) = (version.parse().unwrap(), None);
            }
            if path == subject {
                self.remove(&path);
            }
            self.compile(build);
        }
    }

    /// Builds that can be installed together, `chosen` among them, found by trying everything.
    fn plan(&self, chosen: Paths) -> Option<Paths> {
        let builds = || chosen.iter().map(|path| &self.builds[path]);
        let mut needs = builds().flat_map(|build| &build.needs);
        let Some(need) = needs.find(|need| !builds().any(|build| need.is_met_by(build))) else {
            return Some(chosen);
        };
        if builds().any(|build| build.name == need.name) {
            return None;
        }
        let mut choices = self
            .builds
            .iter()
            .filter(|(_, build)| need.is_met_by(build));
        choices.find_map(|(path, _)| self.plan(&chosen | &only(path)))
    }

    /// The builds for which there is a plan.
    fn solvable(&self) -> Paths {
        let mut paths = self.paths();
        paths.retain(|path| self.plan(only(path)).is_some());
        paths
    }

    /// Those of the builds that emerge installs, each on its own.
    fn installable(&self, paths: &Paths, client: Client) -> Paths {
        let requests: Vec<_> = paths.iter().map(|path| only(path)).collect();
        let judged = paths.iter().zip(self.emerge(&requests, client));
        let fine = judged.filter(|(_, installs)| *installs);
        fine.map(|(path, _)| path.clone()).collect()
    }

    /// For each request, whether emerge installs those builds together.
    fn emerge(&self, requests: &[Paths], client: Client) -> Vec<bool> {
        if requests.is_empty() {
            return Vec::new();
        }
        let provided = match client {
            Client::Bare => String::new(),
            Client::WithAbsent => format!("{ABSENT}-1"),
        };
        let atom = |path: &String| {
            let file = path.rsplit('/').next().unwrap();
            format!("=app-misc/{} ", file.trim_end_matches(".xpak"))
        };
        let argument = |paths: &Paths| format!("'{}' ", String::from_iter(paths.iter().map(atom)));
        let verdicts = self.host.portage(&format!(
            "mkdir -p prefix/etc/portage/profile
            echo {provided} >prefix/etc/portage/profile/package.provided
            xpakfs check --reindex binpkgs
            python '{PROJECT}/tests/system/deps/portage_installs.py' {}
            rm binpkgs/Packages*",
            String::from_iter(requests.iter().map(argument))
        ));
        assert_eq!(verdicts.lines().count(), requests.len());
        verdicts.lines().map(|line| line == "installs").collect()
    }

    fn paths(&self) -> Paths {
        self.builds.keys().cloned().collect()
    }
}

type Paths = BTreeSet<String>;

fn only(path: &str) -> Paths {
    [path.to_owned()].into()
}

#[derive(Clone, Copy)]
enum Client {
    Bare,
    /// Has the package [`ABSENT`] from elsewhere.
    WithAbsent,
}

#[derive(Clone, Copy, PartialEq)]
enum Judge {
    Check,
    CheckAndEmerge,
}

/// Mends one binhost. Returns the kinds of remedy that this took.
fn mend(seed: u64, judge: Judge) -> BTreeSet<(&'static str, &'static str)> {
    let asks_emerge = judge == Judge::CheckAndEmerge;
    let host = match judge {
        Judge::Check => Host::new(),
        Judge::CheckAndEmerge => Host::with_portage(Format::Xpak),
    };
    let mut rng = Rng::with_seed(seed);
    let mut binhost = Binhost::random(host, &mut rng);
    let mut found = findings(&binhost.host, "binpkgs");
    let mut story = format!("seed {seed}: {:?}\n", binhost.builds);
    let (mut kinds, mut conflicts) = (BTreeSet::new(), BTreeSet::new());

    while let Some(line) = rng.choice(found.lines().collect::<Vec<_>>()) {
        story += &format!("{line}\n");
        assert!(story.lines().count() < 50, "no end: {story}");
        let solvable = binhost.solvable();
        let path_in = |line: &str| line.split(':').next().unwrap().to_owned();
        let blamed: Paths = found.lines().map(path_in).collect();
        assert!(blamed.is_disjoint(&solvable), "false alarm: {story}");
        if asks_emerge {
            let lines = found.lines().filter(|line| line.contains("slot conflict"));
            let new = lines.filter(|line| conflicts.insert(line.to_string()));
            let false_alarms = binhost.installable(&new.map(path_in).collect(), Client::WithAbsent);
            assert_eq!(false_alarms, Paths::new(), "{story}");
        }

        let (path, rest) = line.split_once(": ").unwrap();
        let (problem, advice) = rest.split_once("; ").unwrap();
        let is_kind =
            |(start, part): &(&str, &str)| problem.starts_with(start) && advice.contains(part);
        kinds.extend(KINDS.into_iter().find(is_kind));
        // The build works for a client that has what the binhost lacks, so deleting it can do harm.
        let mut worked = Paths::new();
        if asks_emerge && advice.contains("delete") {
            // A package depends only on those whose names come before its own.
            let mut dependents = binhost.paths();
            dependents.retain(|other| binhost.builds[other].name > binhost.builds[path].name);
            worked = binhost.installable(&dependents, Client::WithAbsent);
        }
        binhost.follow(path, problem, advice);
        assert_eq!(
            binhost.installable(&worked, Client::WithAbsent),
            worked,
            "{story}"
        );
        assert!(solvable.is_subset(&binhost.solvable()), "harm: {story}");
        let left = findings(&binhost.host, "binpkgs");
        assert!(!left.contains(line), "the finding stays: {story}");
        found = left;
    }
    if asks_emerge {
        // emerge tries the newest builds first, and may give up before it comes to an old set
        // that fits. It must then accept that set when the client names it.
        let solvable = binhost.solvable();
        let refused = &solvable - &binhost.installable(&solvable, Client::Bare);
        let plans = refused.iter().filter_map(|path| binhost.plan(only(path)));
        let verdicts = binhost.emerge(&plans.collect::<Vec<_>>(), Client::Bare);
        assert!(!verdicts.contains(&false), "{refused:?}: {story}");
    }
    kinds
}

#[test]
fn following_advice_ends_each_finding_and_breaks_nothing() {
    let more = std::env::var("XPAKFS_SEEDS").map_or(0, |seeds| seeds.parse().unwrap());
    let kinds: Vec<_> = (0..BINHOSTS).map(|seed| mend(seed, Judge::Check)).collect();
    // emerge is slow, so it judges just enough binhosts to see each kind of remedy.
    let (mut seeds, mut unseen) = (BTreeSet::from_iter(0..more), BTreeSet::from(KINDS));
    while !unseen.is_empty() {
        let gain = |(_, kinds): &(u64, &BTreeSet<_>)| unseen.intersection(kinds).count();
        let (seed, kinds) = (0..).zip(&kinds).max_by_key(gain).unwrap();
        assert!(!unseen.is_disjoint(kinds), "never advised: {unseen:?}");
        unseen = &unseen - kinds;
        seeds.insert(seed);
    }
    for seed in seeds {
        mend(seed, Judge::CheckAndEmerge);
    }
}
