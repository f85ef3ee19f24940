//! On random binhosts with every kind of fault, doing what the findings say ends them, loses no
//! package, and leaves an index from which emerge resolves everything.

use std::collections::BTreeSet;

use crate::support::*;

const REINDEX: &str = "run xpakfs check --reindex";

/// Each is run in the PKGDIR, with a package's path in `$file` and its name in `$name`.
const FAULTS: [&str; 11] = [
    "touch $file",
    "sed -i \"\\,^PATH: $file,,/^$/s/^USE.*/USE: other/\" Packages",
    "cp $file app-misc/$name/$name-1.0-2.${file#*-1.0-1.}",
    "mkdir -p incoming; mv $file incoming",
    "mv $file app-misc/$name-1.0-1.tbz2",
    "for dir in one two; do mkdir -p $dir; cp $file $dir; done",
    "truncate -s 99 $file",
    "touch app-misc/$name/$name-1.0-7.xpak",
    "cp $file ~/kept; echo noise >$file; mv ~/kept app-misc/$name/$name-1.0-3.${file#*-1.0-1.}",
    "mv app-misc/$name ~/away-$name; ln -s ~/disk-$name app-misc/$name",
    "touch -d @1 app-misc/$name/.${file##*/}.xpakfs-new-0123456789abcdef",
];
const INDEX_FAULTS: [&str; 4] = [
    "sed -i /^VERSION/d Packages",
    "sed '1,/^$/d' Packages >~/more; cat ~/more >>Packages",
    "echo noise >Packages.gz",
    "mkdir .gen; mv Packages* .gen; ln -s .gen/Packages* .",
];

struct Binhost {
    host: Host,
    /// By the number in each package's name.
    packages: Vec<(Format, Entries)>,
}

impl Binhost {
    /// Has a package for each fault, and one more whose entries go wrong. Each needs an earlier one.
    fn random(rng: &mut fastrand::Rng) -> Self {
        let package = |(number, name): (usize, &String)| {
            let need = (number > 0).then(|| format!("app-misc/pkg{}", rng.usize(..number)));
            let all = with(sample(name), "RDEPEND", need.unwrap_or_default());
            let all = with(with(all, "KEYWORDS", "amd64"), "EAPI", "8");
            (FORMATS[rng.usize(..2)], with(all, "BUILD_TIME", "1"))
        };
        let names = numbered(FAULTS.len() + 1);
        let packages: Vec<_> = names.iter().enumerate().map(package).collect();
        let host = Host::with_portage(Format::Gpkg);
        for (name, (format, entries)) in names.iter().zip(&packages) {
            host.add(*format, name, entries);
        }
        host.sh("touch -d @9 binpkgs/*/*/*; xpakfs check --reindex binpkgs");
        Self { host, packages }
    }

    fn spoil(&self, rng: &mut fastrand::Rng, index_fault: &str) {
        let mut numbers: Vec<_> = (0..self.packages.len()).collect();
        rng.shuffle(&mut numbers);
        let edited = numbers.pop().unwrap();
        let (format, entries) = &self.packages[edited];
        let wrong = with(entries.clone(), "RDEPEND", "|| (");
        self.host.add(*format, &format!("pkg{edited}"), &wrong);
        for (number, fault) in numbers.into_iter().zip(FAULTS) {
            let name = format!("pkg{number}");
            let file = self.packages[number].0.path(&name);
            self.host
                .sh(&format!("cd binpkgs; name={name} file={file}; {fault}"));
        }
        self.host.sh(&format!("cd binpkgs; {index_fault}"));
    }

    /// Does what a finding says, but for reindexing.
    fn follow(&self, finding: &str) {
        let (path, rest) = finding.split_once(": ").unwrap();
        let remedy = rest.rsplit_once("; ").unwrap().1;
        let name = path.split('/').nth(1).unwrap_or_default();
        let package = || &self.packages[name[3..].parse::<usize>().unwrap()];
        let script = match remedy.split(' ').collect::<Vec<_>>()[..] {
            ["rebuild", ..] => {
                let (format, entries) = package();
                let next = path.replace("-1.0-1.", "-1.0-2.");
                return self.host.put(&next, &format.build(entries, PAYLOAD));
            }
            ["correct", "it", "through", ..] => {
                let _mount = self.host.mount_with("-o layout=tree");
                let value = String::from_utf8(get(&package().1, "RDEPEND").unwrap()).unwrap();
                self.host.sh(&format!(
                    "echo {value} >mnt/app-misc/{name}/{name}-1.0-1/RDEPEND; sync mnt"
                ));
                return;
            }
            ["move", "it", "to", to, ..] => format!("mv {path} {to}"),
            ["delete", "it"] | ["if", _, "replaces", "it,", "delete", ..] => format!("rm {path}"),
            ["restore", "its", "target,", ..] => format!("mv ~/away-{name} ~/disk-{name}"),
            ["publish", ..] => format!("cp -p --remove-destination $(realpath {path}) {path}"),
            [.., "--fix"] => "xpakfs check --fix . || true".to_owned(),
            ["correct", "its", "entries", "first,", ..] => return,
            _ => return assert_eq!(remedy, REINDEX),
        };
        self.host.sh(&format!("cd binpkgs; {script}"));
    }

    /// How many files have a package's whole payload.
    fn count_builds(&self) -> usize {
        let found = self.host.sh("grep -rl 'took days' binpkgs [ad]*-pkg*");
        let is_whole = |path: &&str| fs::metadata(self.host.root.join(path)).unwrap().len() > 99;
        found.lines().filter(is_whole).count()
    }
}

#[test]
fn following_the_remedies_ends_the_findings_and_breaks_nothing() {
    let seeds = std::env::var("XPAKFS_SEEDS").map_or(INDEX_FAULTS.len(), |n| n.parse().unwrap());
    for seed in 0..seeds {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let binhost = Binhost::random(&mut rng);
        let host = &binhost.host;
        binhost.spoil(&mut rng, INDEX_FAULTS[seed % INDEX_FAULTS.len()]);
        let builds = binhost.count_builds();

        let (mut followed, mut rebuilds) = (BTreeSet::new(), 0);
        loop {
            let found = host.run("xpakfs check binpkgs").stdout;
            if found.is_empty() {
                break;
            }
            for finding in found.lines() {
                let is_new = followed.insert(finding.to_owned());
                assert!(is_new, "seed {seed}: still there: {finding}");
                binhost.follow(finding);
            }
            rebuilds += found.matches("; rebuild it").count();
            if found.contains(REINDEX) {
                host.run("xpakfs check --reindex binpkgs");
            }
        }
        assert_eq!(binhost.count_builds(), builds + rebuilds, "seed {seed}");
        let all = numbered(binhost.packages.len()).join(" app-misc/");
        host.portage(&format!("emerge -pK app-misc/{all}"));
    }
}
