//! Portage's own readers judge `check`, on indexes and gpkg containers that are changed at random.
//! `XPAKFS_SEEDS=N` runs N rounds.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use fastrand::Rng;

use crate::support::*;

const MUTANTS: usize = 500;
const SLIPS: [&str; 17] = [
    " ", "  ", "\t", "\r", "\n", "\r\n", "\n\n", "\n \n", ":", "/", ".", "0", "x", "\0", "\x0c",
    "\u{a0}", "\u{2028}",
];

fn seeds() -> Range<u64> {
    0..std::env::var("XPAKFS_SEEDS").map_or(1, |rounds| rounds.parse().unwrap())
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Changes one line of ASCII text, most often at the edge of a word.
fn slip(rng: &mut Rng, text: &str) -> String {
    let mut lines: Vec<_> = text.split_inclusive('\n').map(str::to_owned).collect();
    let at = rng.usize(..lines.len());
    let line = &mut lines[at];
    let gaps = line.match_indices([' ', '\n']).map(|(gap, _)| gap);
    let mut spots: Vec<_> = gaps.flat_map(|gap| [gap, gap + 1]).collect();
    spots.extend([0, rng.usize(..line.len())]);
    let spot = pick(rng, &spots);
    let character = spot..line.len().min(spot + 1);
    match rng.u8(..10) {
        0 => line.clear(),
        1 => *line = line.repeat(2),
        2 => line.replace_range(character, ""),
        3 => line.replace_range(character, pick(rng, &SLIPS)),
        4 => line.replace_range(spot.min(line.len() - 1)..line.len() - 1, ""),
        _ => line.insert_str(spot, pick(rng, &SLIPS)),
    }
    lines.concat()
}

/// The numbers of the mutants that Portage refuses. Each is in `binpkgs/NUMBER`.
fn refused(host: &Host, arguments: &str) -> BTreeSet<usize> {
    let script = format!("{PROJECT}/tests/system/support/portage_mutants.py");
    let paths = host.portage(&format!("python '{script}' {arguments}"));
    let numbers = paths.lines().map(|path| path.split('/').nth(1).unwrap());
    numbers.map(|number| number.parse().unwrap()).collect()
}

/// What `check` prints, by the number of the mutant.
fn findings(host: &Host, options: &str) -> HashMap<usize, String> {
    let outcome = host.run(&format!("xpakfs check {options} binpkgs"));
    let names_stanza = |line: &str| options.contains("--reindex") && line.contains(" stanza ");
    assert!(
        outcome.stderr.lines().all(names_stanza),
        "{}",
        outcome.stderr
    );
    let mut findings = HashMap::<_, String>::new();
    for line in outcome.stdout.lines() {
        if let Some((number, finding)) = line.split_once('/') {
            *findings.entry(number.parse().unwrap()).or_default() += finding;
        }
    }
    findings
}

/// Returns the changed index, and whether the change is one that `check` must let pass.
fn index_mutant(rng: &mut Rng, index: &str) -> (String, bool) {
    let mut blocks: Vec<_> = index.split_inclusive("\n\n").map(str::to_owned).collect();
    let at = rng.usize(..blocks.len());
    let kind = rng.u8(..30);
    match kind {
        0 => blocks[at].insert_str(0, "FUTURE:  any text \n"),
        1 => blocks[1..].reverse(),
        2 => blocks[at] = blocks[at].replace(": ", ":\t"),
        3 => blocks.push("\n\n".to_owned()),
        4 => blocks[at] = blocks[at].replace("PATH:", "OTHER:"),
        5 => return (index.replace('\n', "\r\n"), false),
        6 => return (index[..rng.usize(..index.len())].to_owned(), false),
        7 => blocks[at] = blocks[at].repeat(2),
        _ => blocks[at] = slip(rng, &blocks[at]),
    }
    (blocks.concat(), kind < 4)
}

#[test]
fn every_index_that_portage_misreads_is_found_and_repaired() {
    for seed in seeds() {
        let (host, rng) = (Host::with_portage(Format::Xpak), &mut Rng::with_seed(seed));
        let paths = [(Format::Xpak, "a"), (Format::Gpkg, "b")].map(|(format, name)| {
            let mut all = sample(name);
            all.extend(entries(&[
                ("BUILD_ID", "1"),
                ("BUILD_TIME", "1000"),
                ("CHOST", "x86_64-pc-linux-gnu"),
                ("EAPI", "8"),
                ("IUSE", "doc ssl"),
                ("KEYWORDS", "amd64"),
                ("repository", "scratch"),
            ]));
            host.add(format, name, &all)
        });
        host.sh("xpakfs check --reindex binpkgs; mv binpkgs original; mkdir binpkgs");
        let original = text(host.root.join("original/Packages"));
        let mutants: Vec<_> = (0..MUTANTS).map(|_| index_mutant(rng, &original)).collect();
        for (number, (index, _)) in mutants.iter().enumerate() {
            host.put(&format!("{number}/Packages"), index.as_bytes());
            for path in &paths {
                let link = host.source.join(format!("{number}/{path}"));
                fs::create_dir_all(link.parent().unwrap()).unwrap();
                fs::hard_link(host.root.join("original").join(path), link).unwrap();
            }
        }

        let judge = || refused(&host, "index original/Packages binpkgs/*/Packages");
        let (misread, found) = (judge(), findings(&host, ""));
        assert!((MUTANTS / 4..MUTANTS * 9 / 10).contains(&misread.len()));
        for (number, (index, is_harmless)) in mutants.iter().enumerate() {
            let (is_misread, finding) = (misread.contains(&number), found.get(&number));
            let is_right = match finding {
                Some(_) => !is_harmless,
                None => !is_misread,
            };
            assert!(is_right, "seed {seed}: {finding:?} for {index:?}");
        }

        findings(&host, "--reindex");
        let left = findings(&host, "");
        for number in judge().into_iter().chain(left.keys().copied()) {
            // A changed digest cannot be told from a package that has rotted.
            let finding = left.get(&number);
            let is_digest = finding.is_some_and(|it| it.contains("does not match its digests"));
            assert!(
                is_digest,
                "seed {seed}: {finding:?} for {:?}",
                mutants[number].0
            );
        }
    }
}

/// A tar of members whose paths are stored exactly as given.
fn raw_tar(members: &Entries, header: fn() -> ::tar::Header) -> Vec<u8> {
    let mut builder = ::tar::Builder::new(Vec::new());
    for (path, content) in members {
        let mut header = header();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_cksum();
        builder.append(&header, &**content).unwrap();
    }
    builder.into_inner().unwrap()
}

/// Returns the changed gpkg, what was done to it, and whether `check` may be the stricter judge.
fn gpkg_mutant(rng: &mut Rng, original: &[u8]) -> (Vec<u8>, String, bool) {
    let mut members = members(original);
    let mut manifest = String::from_utf8(members.pop().unwrap().1).unwrap();
    let (at, kind) = (rng.usize(..members.len()), rng.u8(..20));
    let top = pick(
        rng,
        &[".", "..", "", "/top", "./top", "a/b", "a b", "é", "other-2"],
    );
    let name = members[at].0.replace("top/", "");
    let extra = pick(
        rng,
        &[
            "notes",
            "image.tar.zst.sig",
            "gpkg-1.sig",
            "Manifest.sig",
            &name,
        ],
    );
    match kind {
        0 => drop(members.remove(at)),
        1 => members[at].0 = format!("{top}/{name}"),
        2 => members[at].1.push(0),
        3 | 4 => {
            members.push((format!("top/{extra}"), b"x".into()));
            manifest += &manifest_line(extra, b"x").repeat(rng.usize(..3));
        }
        5 => {
            let renamed = name.clone() + pick(rng, &[".xz", "x", ".sig"]);
            manifest = manifest.replace(&name, &renamed);
            members[at].0 = format!("top/{renamed}");
        }
        6 => {
            let line = pick(rng, &["SIGNED MESSAGE", "SIGNATURE"]);
            let at = pick(rng, &[0, manifest.len()]);
            manifest.insert_str(at, &format!("-----BEGIN PGP {line}-----\n\n"));
        }
        7..14 => manifest = slip(rng, &manifest),
        _ => {}
    }
    members.push(("top/Manifest".to_owned(), manifest.clone().into()));
    match kind {
        14 => rng.shuffle(&mut members),
        15 => members
            .iter_mut()
            .for_each(|(path, _)| *path = path.replace("top", top)),
        _ => {}
    }

    let mut gpkg = raw_tar(
        &members,
        pick(rng, &[::tar::Header::new_gnu, ::tar::Header::new_ustar]),
    );
    let offset = pick(rng, &[0, 3, 100, 124, 134, 156, 257, 262, 263, 264, 345]);
    match kind {
        16 => gpkg.extend(vec![
            pick(rng, &[0, b'\n', 0xff]);
            pick(rng, &[1, 511, 512, 2000])
        ]),
        17 => gpkg.truncate(rng.usize(1..gpkg.len())),
        18 | 19 => {
            gpkg[offset] = pick(rng, b"\0 0157x/");
            let mut first = ::tar::Header::from_byte_slice(&gpkg[..512]).clone();
            first.set_cksum();
            gpkg[..512].copy_from_slice(first.as_bytes());
        }
        _ => {}
    }
    let paths: Vec<_> = members.iter().map(|(path, _)| path).collect();
    let (byte, len) = (gpkg.get(offset), gpkg.len());
    let story = format!("kind {kind}: {paths:?}, {byte:?} at {offset}, {len} bytes, {manifest:?}");
    // Python's tarfile takes a file that is cut short of its closing blocks, and a broken header.
    (gpkg, story, kind >= 17)
}

#[test]
fn our_verdicts_on_gpkg_containers_are_portages() {
    for seed in seeds() {
        let (host, rng) = (Host::with_portage(Format::Gpkg), &mut Rng::with_seed(seed));
        let original = Format::Gpkg.build(&sample("foo"), PAYLOAD);
        let mutants: Vec<_> = (0..MUTANTS).map(|_| gpkg_mutant(rng, &original)).collect();
        for (number, (gpkg, ..)) in mutants.iter().enumerate() {
            host.put(&format!("{number}/foo-1.0.gpkg.tar"), gpkg);
        }

        let (refused, found) = (refused(&host, "gpkg binpkgs/*/*"), findings(&host, ""));
        assert!((MUTANTS / 4..MUTANTS * 9 / 10).contains(&refused.len()));
        let mut disagreements = Vec::new();
        for (number, (_, story, may_be_stricter)) in mutants.iter().enumerate() {
            match (refused.contains(&number), found.get(&number)) {
                (true, Some(_)) | (false, None) => {}
                (false, Some(_)) if *may_be_stricter => {}
                (_, finding) => disagreements.push(format!("{finding:?} for {story}")),
            }
        }
        assert!(disagreements.is_empty(), "seed {seed}: {disagreements:#?}");
    }
}
