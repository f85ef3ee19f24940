//! `xpakfs move`.

mod crashes;
mod hook;
mod portage;
mod rules;
mod undo;

use crate::support::*;

/// Moves `old`, and with it what `foo` and `bar` depend on.
const MOVE: &str = "xpakfs move --rule 'move app-misc/old dev-libs/new'";

/// A build of `CATEGORY/PF` that Portage accepts.
fn build(cpv: &str, time: u32, rdepend: &str) -> Entries {
    let (category, pf) = cpv.split_once('/').unwrap();
    let mut all = sample("any");
    for (name, value) in [
        ("CATEGORY", category),
        ("PF", pf),
        (&format!("{pf}.ebuild"), "EAPI=8"),
        ("RDEPEND", rdepend),
        ("EAPI", "8"),
        ("BUILD_TIME", &time.to_string()),
        ("repository", "scratch"),
    ] {
        all = with(all, name, format!("{value}\n"));
    }
    all
}

/// Puts a package at `path`, in the format and with the build id that the path gives.
fn put(host: &Host, path: &str, entries: Entries) {
    let (format, stem) = match path.strip_suffix(".gpkg.tar") {
        Some(stem) => (Format::Gpkg, stem),
        None => (Format::Xpak, &path[..path.len() - 5]),
    };
    let entries = match path.matches('/').count() {
        2.. => with(entries, "BUILD_ID", stem.rsplit('-').next().unwrap()),
        _ => entries,
    };
    host.put(path, &format.build(&entries, PAYLOAD));
}

/// `old`, and `foo` and `bar`, which depend on it.
fn fill(host: &Host, format: Format) {
    put(host, &format.path("old"), build("app-misc/old-1.0", 1, ""));
    for name in ["foo", "bar"] {
        let entries = build(&format!("app-misc/{name}-1.0"), 2, ">=app-misc/old-1:0=");
        put(host, &format.path(name), entries);
    }
    host.sh("xpakfs check --reindex binpkgs");
}

fn host_of(format: Format) -> Host {
    let host = Host::new();
    fill(&host, format);
    host
}

/// Where `MOVE` puts the copy.
fn copy_of(format: Format) -> String {
    format.path("new").replace("app-misc", "dev-libs")
}

fn packages(host: &Host) -> Vec<String> {
    let found = host.sh("find binpkgs -mindepth 2 -type f ! -name '.*' -printf '%P\n' | sort");
    found.lines().map(str::to_owned).collect()
}

/// The entries of each package, which is thus known to be whole.
fn contents(host: &Host) -> Vec<(Entries, String)> {
    let all = packages(host).into_iter();
    all.map(|path| (host.entries(&path), path)).collect()
}

/// Changes with any write to SOURCE.
fn snapshot(host: &Host) -> String {
    host.sh("find binpkgs -printf '%p %i %C@\n' | sort")
}

#[track_caller]
fn assert_clean(host: &Host) {
    assert_eq!(host.sh("xpakfs check binpkgs") + &host.leftovers(), "");
}

#[test]
fn a_package_is_copied_and_its_dependents_follow_in_one_save_each() {
    for format in FORMATS {
        let host = host_of(format);
        let [old, foo, bar] = ["old", "foo", "bar"].map(|name| format.path(name));
        let (copy, original) = (copy_of(format), host.bytes(&old));
        let lines = format!("{MOVE} --rule 'slotmove dev-libs/new 0 2'");
        let before = snapshot(&host);
        let plan = host.sh(&format!("{lines} --dry-run binpkgs"));
        assert_eq!(snapshot(&host), before);

        let (mount, saves) = (host.mount(), host.count_replacements(&foo));
        let report = host.sh(&format!("{lines} mnt"));
        assert_eq!(
            report,
            format!(
                "moved {old} to {copy}\nupdated {bar}: changed RDEPEND\n\
                 updated {foo}: changed RDEPEND\nmoved 1 package, updated 2; 0 passed over\n"
            )
        );
        let done = plan.replace("would move", "moved");
        assert_eq!(done.replace("would update", "updated"), report);
        assert_eq!(saves.take(), 1);
        assert!(host.bytes(&old) == original);
        let expected = with(build("dev-libs/new-1.0", 1, ""), "SLOT", "2\n");
        assert_eq!(host.entries(&copy), with(expected, "BUILD_ID", "1"));
        assert_has(&host.index(), "CPV: dev-libs/new-1.0\n");
        assert_clean(&host);
        eventually("the mount to show the move", || {
            host.run("cat mnt/new-1.0/SLOT mnt/foo-1.0/RDEPEND").stdout
                == "2\n>=dev-libs/new-1:2=\n"
        });
        if format == Format::Gpkg {
            let all = members(&host.bytes(&copy));
            assert!(all.iter().all(|(name, _)| name.starts_with("new-1.0-1/")));
        }

        mount.finish();
        let before = snapshot(&host);
        let again = host.sh(&format!("{lines} binpkgs"));
        assert_eq!(again, "moved 0 packages, updated 0; 0 passed over\n");
        assert_eq!(snapshot(&host), before);
    }
}

#[test]
fn every_build_moves_and_nothing_is_overwritten() {
    let host = Host::new();
    // Builds 2 and 3 were made in the same second, and Portage has moved build 3.
    for (path, cpv, time, flags) in [
        ("a/p/p-1-1.xpak", "a/p-1", 1, "one"),
        ("a/p/p-1-2.gpkg.tar", "a/p-1", 2, "two"),
        ("a/p/p-1-3.gpkg.tar", "a/p-1", 2, "three"),
        ("a/p/p-1-9.xpak", "a/p-1", 3, "nine"),
        ("b/p/p-1-1.gpkg.tar", "b/p-1", 4, "newer"),
        ("b/p/p-1-3.gpkg.tar", "b/p-1", 2, "three"),
    ] {
        put(&host, path, with(build(cpv, time, ""), "USE", flags));
    }
    // A build that Portage has only begun.
    host.put("b/p/p-1-2.gpkg.tar", b"");
    for count in [3, 0] {
        let report = host.sh("xpakfs move --rule 'move a/p b/p' binpkgs");
        assert_has(&report, &format!("moved {count} packages"));
    }
    for (file, flags, id) in [
        ("1.gpkg.tar", "newer", "1"),
        ("4.xpak", "one", "4"),
        ("5.gpkg.tar", "two", "5"),
        ("9.xpak", "nine", "9"),
    ] {
        let found = ["USE", "BUILD_ID"].map(|name| host.entry(&format!("b/p/p-1-{file}"), name));
        assert_eq!(found, [flags, id]);
    }
}

#[test]
fn a_copy_keeps_its_layout_and_is_passed_over_where_that_has_no_room() {
    let host = Host::new();
    for (path, cpv, time) in [
        ("a/p-1.tbz2", "a/p-1", 1),
        ("a/p-2.gpkg.tar", "a/p-2", 2),
        ("All/p-3.tbz2", "a/p-3", 3),
        ("a/p-4.tbz2", "a/p-4", 4),
        ("b/q-4.gpkg.tar", "b/q-4", 3),
        ("a/misnamed-5.tbz2", "a/p-5", 6),
    ] {
        put(&host, path, build(cpv, time, ""));
    }
    host.put("other.rpm", b"not its business");
    for flag in ["--dry-run", ""] {
        let outcome = host.run(&format!("xpakfs move {flag} --rule 'move a/p b/q' binpkgs"));
        assert_eq!((outcome.status, outcome.stderr.lines().count()), (1, 2));
        assert_has(&outcome.stdout, "3 packages, ");
        assert_has(&outcome.stderr, "b/q-4.gpkg.tar is another build");
        assert_has(&outcome.stderr, "a/misnamed-5.tbz2: it cannot move");
    }
    let mut copies = packages(&host);
    copies.retain(|path| path.contains("/q-"));
    let expected = [
        "All/q-3.tbz2",
        "b/q-1.tbz2",
        "b/q-2.gpkg.tar",
        "b/q-4.gpkg.tar",
    ];
    assert_eq!(copies, expected);
    assert_eq!(get(&host.entries("b/q-1.tbz2"), "BUILD_ID"), None);
}

#[test]
fn a_package_that_was_rebuilt_under_its_new_name_needs_no_copy() {
    for (old, new) in [
        ("a/p-1.tbz2", "b/q-1.tbz2"),
        ("a/p-1.gpkg.tar", "b/q-1.gpkg.tar"),
        ("a/p-1.tbz2", "b/q-1.gpkg.tar"),
    ] {
        let host = Host::new();
        put(&host, old, build("a/p-1", 9, ""));
        put(&host, new, build("b/q-1", 10, ""));
        let before = snapshot(&host);
        let report = host.sh("xpakfs move --rule 'move a/p b/q' binpkgs 2>&1");
        assert_eq!(report, "moved 0 packages, updated 0; 0 passed over\n");
        assert_eq!(snapshot(&host), before);
    }
}

#[test]
fn a_part_of_a_pkgdir_moves_into_the_whole_and_new_directories_are_like_the_old() {
    let host = host_of(Format::Xpak);
    host.sh(
        "chmod 2775 binpkgs/app-misc; chmod 750 binpkgs/app-misc/old; chmod 640 binpkgs/*/old/*",
    );
    if has_root() {
        host.sh("chown -R 12:34 binpkgs/app-misc");
    }
    for count in ["1 package", "0 packages"] {
        let report = host.sh(&format!("umask 077; {MOVE} binpkgs/app-misc/old"));
        assert_has(&report, &format!("moved {count}, updated 0"));
    }
    let rights = |dir: &str| host.sh(&format!("cd binpkgs/{dir}; stat -c '%a %u %g' .. . *"));
    assert_eq!(rights("dev-libs/new"), rights("app-misc/old"));
    assert_clean(&host);
    host.sh("xpakfs undo binpkgs/app-misc/old");
    assert_eq!(packages(&host).len(), 3);
}

#[test]
fn a_rotted_or_damaged_package_is_named_and_the_rest_are_done() {
    let host = host_of(Format::Xpak);
    host.sh(
        "cd binpkgs/app-misc; cp -p old/* ../../was; sed -i s/days/DAYS/ old/*
        touch -r ../../was old/*; truncate -s 100 bar/*",
    );
    for flag in ["--dry-run", ""] {
        let outcome = host.run(&format!("{MOVE} {flag} binpkgs"));
        assert_eq!(outcome.status, 1);
        assert_has(&outcome.stderr, "may be corrupt");
        assert_has(&outcome.stderr, "passed over app-misc/bar/bar-1.0-1.xpak");
        assert_has(&outcome.stdout, " 1; 2 passed over");
    }
    assert!(!host.source.join("dev-libs").exists());
}

#[test]
fn a_copy_is_linked_into_place_where_no_rename_can_refuse_to_overwrite() {
    let host = host_of(Format::Gpkg);
    host.sh(&format!(
        "strace -f -o trace -e inject=renameat2:error=EINVAL {MOVE} binpkgs"
    ));
    assert_eq!(packages(&host).len(), 4);
    assert_clean(&host);
}

#[test]
fn a_file_that_appears_meanwhile_is_not_overwritten() {
    let (host, copy) = (host_of(Format::Xpak), copy_of(Format::Xpak));
    host.sh("mkdir -p binpkgs/dev-libs/new");
    let lock = host.lock("Packages");
    thread::scope(|scope| {
        let run = scope.spawn(|| host.fails(&format!("{MOVE} binpkgs")));
        eventually("the staged copy", || host.is_staged(&copy));
        put(&host, &copy, build("dev-libs/new-1.0", 9, ""));
        drop(lock);
        assert_has(&run.join().unwrap(), "File exists");
    });
    assert_eq!(host.entry(&copy, "BUILD_TIME"), "9\n");
    assert!(!host.sh("xpakfs log binpkgs").contains("moved"));
    assert_has(&host.sh(&format!("{MOVE} binpkgs")), "new-1.0-2.xpak");
}

#[test]
fn many_jobs_stay_within_the_usual_limit_on_descriptors_and_show_progress() {
    let host = Host::new();
    for number in 0..150 {
        let entries = build(&format!("app-misc/old-{number}"), 1, "!<app-misc/old-0");
        put(&host, &format!("app-misc/old/old-{number}-1.xpak"), entries);
    }
    let report = host.sh(&format!(
        "xpakfs check --reindex binpkgs; ulimit -n 1024
        XPAKFS_JOBS=64 TERM=xterm script -qec \"{MOVE} binpkgs\" /dev/null"
    ));
    assert_has(&report, "moved 150 packages, updated 150; 0 passed over");
    assert_has(&report, "/450");
    assert_clean(&host);
}

#[test]
fn without_lines_move_is_still_a_directory_to_mount() {
    let host = Host::with(Format::Xpak, &["foo"]);
    assert_has(&host.fails("xpakfs move mnt"), "xpakfs move --repo DIR");
    host.sh("mv binpkgs move");
    for arguments in ["move mnt", "move mnt -o ro", "-o ro move mnt"] {
        let script = format!("xpakfs {arguments}; ls mnt; fusermount3 -uz mnt");
        assert_eq!(host.sh(&script), "foo-1.0\n");
    }
}
