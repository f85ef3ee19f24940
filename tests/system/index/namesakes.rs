//! No file that xpakfs writes agrees with another of its index in file name, size and mtime.

use crate::signed::host_with_keys;
use crate::support::*;

/// Categories of one length, so that their packages have one size.
fn categories(count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("cat-{number:02}"))
        .collect()
}

/// Adds each name to each category, and indexes them. All files are dated 25 seconds ahead, so that
/// their next versions ask for one and the same second.
fn fill(host: &Host, format: Format, categories: &[String], names: &[String]) {
    for category in categories {
        for name in names {
            let entries = with(sample(name), "CATEGORY", format!("{category}\n"));
            let entries = with(entries, "BUILD_ID", "1");
            let path = format.path(name).replace("app-misc", category);
            host.put(&path, &format.build(&entries, PAYLOAD));
        }
    }
    host.sh("touch -d '25 seconds' binpkgs/*/*/*; xpakfs check --reindex binpkgs");
}

#[track_caller]
fn assert_apart(host: &Host) {
    let alike = "find binpkgs -mindepth 3 ! -name '.*' -printf '%f %s %Ts\\n' | sort | uniq -d";
    assert_eq!(host.sh(alike), "");
    assert_eq!(host.sh("xpakfs check binpkgs"), "");
}

#[test]
fn a_run_of_saves_keeps_namesakes_apart() {
    for format in FORMATS {
        let host = Host::new();
        fill(&host, format, &categories(2), &numbered(20));
        let _mount = host.mount();
        host.sh("sed -i s/old/new/ mnt/*/RDEPEND; sync mnt");
        assert_apart(&host);
    }
}

#[test]
fn parallel_saves_in_two_mounts_keep_namesakes_apart() {
    let host = Host::new();
    fill(&host, Format::Xpak, &categories(4), &numbered(10));
    let _mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
    host.sh(
        "for folder in one/cat-0[01]:* two/cat-0[23]:*; do echo new >$folder/USE & done
        wait; sync one two",
    );
    assert_apart(&host);
}

#[test]
fn more_namesakes_than_seconds_to_run_ahead_by_stay_apart() {
    let host = Host::new();
    fill(&host, Format::Xpak, &categories(70), &numbered(1));
    let _mount = host.mount();
    for value in ["one", "two"] {
        host.sh(&format!("echo {value} | tee mnt/*/USE; sync mnt"));
        assert_apart(&host);
    }
}

#[test]
fn a_save_avoids_a_namesakes_file_and_also_its_outdated_stanza() {
    let host = Host::new();
    fill(&host, Format::Xpak, &categories(2), &numbered(1));
    let mtime = |category: &str| {
        let path = format!("{category}/pkg0/pkg0-1.0-1.xpak");
        fs::metadata(host.source.join(path)).unwrap().mtime()
    };
    let start = mtime("cat-00");
    host.sh(&format!(
        "touch -d @{} binpkgs/cat-01/*/*; xpakfs check --reindex binpkgs
        touch -d @{} binpkgs/cat-01/*/*",
        start + 1,
        start + 2
    ));
    let _mount = host.mount();
    host.sh("echo tls >mnt/cat-00:pkg0-1.0/USE");
    assert_eq!(mtime("cat-00"), start + 3);
    assert_has(&host.index(), &format!("MTIME: {}\n", start + 3));
}

#[test]
fn a_copy_that_a_killed_move_left_unlisted_is_set_apart_as_it_joins_the_index() {
    let host = Host::new();
    fill(&host, Format::Xpak, &categories(2), &numbered(1));
    host.sh(
        "cd binpkgs; mv cat-01 ..; xpakfs check --reindex .; mv ../cat-01 .; cd cat-01/pkg0
        touch .$(ls).xpakfs2-2 .$(ls).xpakfs1-$(md5sum <* | cut -c-32)",
    );
    host.sh("xpakfs check --fix binpkgs");
    assert_apart(&host);
}

#[test]
fn portage_keeps_every_stanza_after_sign_move_and_undo() {
    let host = host_with_keys();
    let names = numbered(8);
    fill(&host, Format::Gpkg, &categories(2), &names);
    host.sh("printf 'cat-0%s\n' 0 1 2 >>repo/profiles/categories");
    // The first copies are namesakes of their originals, and the others only of each other.
    let lines = names.iter().map(|name| {
        format!(
            "move cat-00/{name} cat-02/{name}\n\
             move cat-00/{name} cat-00/new{name}\nmove cat-01/{name} cat-01/new{name}\n"
        )
    });
    fs::create_dir(host.root.join("repo/profiles/updates")).unwrap();
    let updates = host.root.join("repo/profiles/updates/1Q-2026");
    fs::write(updates, lines.collect::<String>()).unwrap();

    for (command, stanzas) in [
        ("sign --key editor@example.org", 16),
        ("move --repo repo -o sign=editor@example.org", 40),
        ("undo -o sign=editor@example.org", 16),
    ] {
        host.sh(&format!("xpakfs {command} binpkgs"));
        assert_apart(&host);
        host.portage("emaint binhost --fix");
        assert_eq!(host.index().matches("\nCPV: ").count(), stanzas);
    }
}
