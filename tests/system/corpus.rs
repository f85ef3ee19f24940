//! Real packages from the folder that XPAKFS_CORPUS names, judged by Portage's readers and rpm.

use crate::rpm::assert_matches_rpm;
use crate::support::*;

const ENTROPY_MARK: &[u8] = b"|ENTROPY:PROJECT:DB:MAGIC:START|";

/// The package as Portage can read it, and Entropy's database.
fn split(package: &[u8]) -> (&[u8], &[u8]) {
    package.split_at(memchr::memmem::rfind(package, ENTROPY_MARK).unwrap_or(package.len()))
}

fn read_folder(folder: &Path) -> Entries {
    names(folder)
        .into_iter()
        .map(|name| (name.clone(), fs::read(folder.join(name)).unwrap()))
        .collect()
}

/// Each package's entries according to Portage, sorted by name.
fn judge(host: &Host, paths: &[&str]) -> Vec<Entries> {
    host.sh("rm -rf judged; mkdir judged");
    let copy = |(number, path): (usize, &&str)| {
        let copy = host.root.join(format!(
            "judged/{number}-{}",
            path.rsplit('/').next().unwrap()
        ));
        fs::write(&copy, split(&host.bytes(path)).0).unwrap();
        copy.display().to_string()
    };
    let copies: Vec<_> = paths.iter().enumerate().map(copy).collect();
    host.portage(&format!(
        "python '{PROJECT}/tests/system/support/portage_reader.py' judged/*"
    ));
    copies
        .iter()
        .map(|copy| read_folder(format!("{copy}.entries").as_ref()))
        .collect()
}

#[test]
fn every_package_reads_right_and_every_unsigned_gentoo_one_saves_right() {
    let Ok(corpus) = std::env::var("XPAKFS_CORPUS") else {
        return skipped("XPAKFS_CORPUS is not set");
    };
    let host = Host::with_portage(Format::Gpkg);
    host.sh(&format!(
        "cp -r '{}'/. binpkgs; chmod -R u+w binpkgs",
        fs::canonicalize(corpus).unwrap().display()
    ));
    // Any finding in a value is a false alarm, except that some files have been renamed.
    for line in host.run("xpakfs check binpkgs").stdout.lines() {
        let is_about_a_value = line.contains("through a mount") || line.contains("environment.bz2");
        assert!(
            !is_about_a_value || line.contains("does not match the file name"),
            "{line}"
        );
    }
    let mount = host.mount_with("-o layout=tree");
    let folder = |path: &str| {
        mount.join(
            [".gpkg.tar", ".xpak", ".tbz2", ".rpm"]
                .iter()
                .find_map(|end| path.strip_suffix(end))
                .unwrap(),
        )
    };
    let found = host.sh("find binpkgs -type f -regextype egrep -regex '.*[.](gpkg.tar|xpak|tbz2|rpm)' -printf '%P\\n'");

    let mut unsigned = Vec::new();
    for path in found.lines() {
        let bytes = host.bytes(path);
        if path.ends_with(".rpm") {
            assert!(
                assert_matches_rpm(&host, &host.source.join(path), &folder(path)) > 20,
                "{path}"
            );
        } else if path.ends_with(".gpkg.tar")
            && members(&bytes)
                .iter()
                .any(|(name, _)| name.ends_with(".sig"))
        {
            // Portage will not read it without the key.
            let mut expected = unpack(&bytes).0;
            expected.sort();
            assert!(read_folder(&folder(path)) == expected, "{path}");
        } else {
            unsigned.push(path);
        }
    }
    assert!(!unsigned.is_empty(), "the corpus has no Gentoo packages");

    let mut expected = judge(&host, &unsigned);
    for (path, expected) in unsigned.iter().zip(&mut expected) {
        assert!(read_folder(&folder(path)) == *expected, "{path}");
        if let Some(stored) = get(expected, "environment.bz2") {
            assert!(
                fs::read(folder(path).join("environment")).unwrap()
                    == filter("bzip2", "-dc", &stored),
                "{path}"
            );
        }
        let old = host.bytes(path);
        save(folder(path).join("RDEPEND"), "dev-libs/new\n").unwrap();
        let new = host.bytes(path);
        assert!(
            unpack(split(&old).0).1 == unpack(split(&new).0).1 && split(&old).1 == split(&new).1,
            "{path}"
        );
        *expected = with(expected.clone(), "RDEPEND", "dev-libs/new\n");
        expected.sort();
    }
    mount.sync().unwrap();
    assert!(judge(&host, &unsigned) == expected);
    assert!(!host.run("xpakfs check binpkgs").stdout.contains("stale"));
    assert_eq!(mount.finish(), "");
}
