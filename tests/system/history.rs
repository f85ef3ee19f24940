//! `xpakfs log` and `xpakfs undo`.

use crate::support::*;

mod commands;
mod large;

const HISTORY: &str = ".local/state/xpakfs";

/// The log without its times.
fn log(host: &Host, arguments: &str) -> String {
    host.sh(&format!(
        "xpakfs log {arguments} | sed -E 's/^[-0-9]{{10}}T[:0-9]{{8}}Z  //'"
    ))
}

#[test]
fn the_log_lists_saves_newest_first_however_source_is_spelled() {
    let host = Host::with(Format::Xpak, &["foo", "bar"]);
    let _mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
    host.sh("echo a >one/foo-1.0/USE; echo b >two/bar-1.0/NOTES
        mv one/foo-1.0/CFLAGS one/foo-1.0/CC; ln -s binpkgs link");
    let expected = "app-misc/foo/foo-1.0-1.xpak  removed CFLAGS, added CC
app-misc/bar/bar-1.0-1.xpak  added NOTES
app-misc/foo/foo-1.0-1.xpak  changed USE
";
    for source in [
        "binpkgs",
        "link/",
        "$PWD/bin/../binpkgs/.",
        "--since 2d binpkgs",
    ] {
        assert_eq!(log(&host, source), expected);
    }
    assert_eq!(
        log(&host, "binpkgs/app-misc/bar"),
        "bar-1.0-1.xpak  added NOTES\n"
    );
    assert_eq!(log(&host, "--since 0s binpkgs") + &log(&host, "bin"), "");
    assert_eq!(
        host.sh(&format!("stat -c %a {HISTORY} {HISTORY}/*")),
        "700\n600\n600\n"
    );
}

#[test]
fn patches_are_unified_diffs_with_no_raw_control_characters() {
    let host = Host::new();
    host.put("foo.xpak", &xpak(&sample("foo"), PAYLOAD));
    let _mount = host.mount();
    host.sh(
        r"cd mnt/foo; printf 'ssl\n\033[2J\377' >USE; printf 'a\0b' >$'B\aIN'
        sed -i s/hello/howdy/ environment; rm SLOT",
    );
    assert_eq!(
        log(&host, "--patch binpkgs"),
        r#"foo.xpak  removed SLOT
--- a/foo.xpak/SLOT
+++ /dev/null
@@ -1 +0,0 @@
-0

foo.xpak  changed environment.bz2
--- a/foo.xpak/environment
+++ b/foo.xpak/environment
@@ -1 +1 @@
-declare -- GREETING="hello"
+declare -- GREETING="howdy"

foo.xpak  added B\x07IN
Binary entry foo.xpak/B\x07IN differs: absent -> 3 bytes

foo.xpak  changed USE
--- a/foo.xpak/USE
+++ b/foo.xpak/USE
@@ -1 +1,2 @@
 ssl
+\x1b[2J\xff
\ No newline at end of file

"#
    );
}

#[test]
fn colour_follows_the_terminal_and_a_closed_pipe_is_no_error() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    host.sh("seq 100000 >mnt/foo-1.0/NOTES");
    let is_coloured = |prefix: &str| {
        host.sh(&format!(
            "TERM=xterm {prefix} script -qec 'xpakfs log binpkgs' /dev/null"
        ))
        .contains('\x1b')
    };
    assert_eq!((is_coloured(""), is_coloured("NO_COLOR=1")), (true, false));
    let outcome = host.run("xpakfs log --patch binpkgs | head -1");
    assert_eq!((outcome.status, &*outcome.stderr), (0, ""));
}

#[test]
fn undo_brings_back_everything_after_every_entry_was_deleted() {
    for format in FORMATS {
        let host = Host::with(format, &numbered(5));
        let mount = host.mount();
        host.sh("mv mnt/pkg0-1.0/{CFLAGS,CC}; rm -rf mnt/*/*");
        assert_eq!(host.entries(&format.path("pkg3")), []);
        assert_eq!(
            host.sh("xpakfs undo --since 10m binpkgs").lines().count(),
            5
        );
        mount.sync().unwrap();
        for name in numbered(5) {
            assert_eq!(host.entries(&format.path(&name)), sample(&name));
            assert_eq!(text(mount.join(format!("{name}-1.0/USE"))), "ssl\n");
        }
        assert_eq!(host.sh("xpakfs check binpkgs"), "");
    }
}

#[test]
fn undo_works_unmounted_has_a_dry_run_and_can_itself_be_undone() {
    let (host, path) = (Host::with(Format::Gpkg, &["foo"]), Format::Gpkg.path("foo"));
    let mount = host.mount_with("-o history=elsewhere");
    host.sh("cd mnt/foo-1.0; echo 1 >USE; echo 2 >USE; echo 3 >USE");
    mount.finish();
    assert_has(
        &host.run("xpakfs undo --last 1 binpkgs").stderr,
        "nothing to undo",
    );

    let undo = |arguments: &str| {
        (
            host.sh(&format!(
                "xpakfs undo -o history=elsewhere {arguments} binpkgs"
            )),
            host.entry(&path, "USE"),
        )
    };
    assert_eq!(
        undo("--last 2 --dry-run"),
        (
            format!("would restore {path}: changed USE\n"),
            "3\n".to_owned()
        )
    );
    assert_eq!(
        undo("--last 2"),
        (format!("restored {path}: changed USE\n"), "1\n".to_owned())
    );
    assert_eq!(undo("--last 1").1, "3\n");
    assert_eq!(undo("--last 99").1, "ssl\n");
    assert_eq!(
        log(&host, "-o history=elsewhere binpkgs").lines().count(),
        6
    );
    host.assert_indexed(&[&path]);
}

#[test]
fn undo_passes_over_and_names_what_has_changed_since() {
    let host = Host::with(Format::Xpak, &["foo", "gone"]);
    let mount = host.mount();
    host.sh("sed -i s/^/x/ mnt/*/{USE,CFLAGS}");
    mount.finish();
    let path = host.add(
        Format::Xpak,
        "foo",
        &with(host.entries(&Format::Xpak.path("foo")), "USE", "rebuilt"),
    );
    host.sh("rm -r binpkgs/app-misc/gone");
    for flag in ["--dry-run", ""] {
        let outcome = host.run(&format!("xpakfs undo {flag} --since 1h binpkgs"));
        assert_eq!(outcome.status, 1);
        assert_has(
            &outcome.stderr,
            "foo-1.0-1.xpak: passed over USE, which has changed since",
        );
        assert_has(&outcome.stderr, "gone-1.0-1.xpak");
    }
    assert_eq!(host.entries(&path), with(sample("foo"), "USE", "rebuilt"));
}

#[test]
fn a_torn_last_record_is_passed_over_and_later_saves_are_kept() {
    let host = Host::with(Format::Xpak, &["foo"]);
    for script in [
        format!("echo a >mnt/foo-1.0/A; echo b >mnt/foo-1.0/B; truncate -s -3 {HISTORY}/*"),
        "echo c >mnt/foo-1.0/C".to_owned(),
    ] {
        let _mount = host.mount();
        host.sh(&script);
    }
    host.sh(&format!(
        "echo 'xpakfs history 5' >{HISTORY}/later.xpakfs-history"
    ));
    assert_eq!(
        log(&host, "binpkgs/app-misc/foo"),
        "foo-1.0-1.xpak  added C\nfoo-1.0-1.xpak  added A\n"
    );
    assert_has(
        &host.run("xpakfs log binpkgs").stderr,
        "from a later xpakfs",
    );
}

#[test]
fn history_is_bounded_and_holds_only_what_changed() {
    let host = Host::new();
    host.add(
        Format::Xpak,
        "foo",
        &with(sample("foo"), "BIG", vec![0; 20 << 20]),
    );
    let _mount = host.mount();
    let size = || {
        host.sh(&format!("cat {HISTORY}/*.xpakfs-history | wc -c"))
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    host.sh(&format!(
        "echo a >mnt/foo-1.0/USE; echo mine >{HISTORY}/notes"
    ));
    assert!(size() < 400);
    host.sh("set -m; for turn in {1..8}; do head -c 20M /dev/urandom >mnt/foo-1.0/BIG; done");
    assert!(size() <= 256 << 20);
    assert_eq!(
        log(&host, "binpkgs/app-misc/foo"),
        "foo-1.0-1.xpak  changed BIG\n".repeat(5)
    );
    assert_eq!(text(host.root.join(HISTORY).join("notes")), "mine\n");
}

#[test]
fn a_mount_says_when_it_starts_that_history_cannot_be_written() {
    let host = Host::with(Format::Xpak, &["foo"]);
    for dir in ["binpkgs/Packages/history", "mnt/history"] {
        let outcome = host.run(&format!(
            "xpakfs -o history={dir} binpkgs mnt
            echo $RANDOM >mnt/foo-1.0/USE; fusermount3 -uz mnt"
        ));
        assert_eq!(outcome.status, 0);
        assert_has(&outcome.stderr, "history cannot be written");
    }
    let mount = host.mount_with("-o nohistory");
    save(mount.join("foo-1.0/USE"), "new").unwrap();
    assert!(!host.root.join(HISTORY).exists());
}

#[test]
fn a_save_that_a_crash_interrupted_can_be_undone() {
    let host = crate::crashes::interrupted_host();
    host.sh("xpakfs undo --last 1 binpkgs");
    assert_eq!(host.entries(&Format::Xpak.path("foo")), sample("foo"));
}

#[test]
fn a_save_that_failed_at_the_last_step_is_not_listed() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_under_strace("-e trace=renameat2 -e inject=renameat2:error=EIO");
    assert_eq!(errno(save(mount.join("foo-1.0/USE"), "new")), libc::EIO);
    assert_eq!(host.sh("xpakfs log binpkgs"), "");
}

#[test]
fn saves_that_cancel_out_leave_nothing_to_undo() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    host.sh("echo new >mnt/foo-1.0/USE; xpakfs undo --last 1 binpkgs");
    assert_has(
        &host.sh("xpakfs undo --last 2 binpkgs 2>&1"),
        "already as it was",
    );
}

#[test]
fn history_follows_xdg_state_home() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.start("env XDG_STATE_HOME=$PWD/state xpakfs -f binpkgs", "mnt");
    save(mount.join("foo-1.0/USE"), "new").unwrap();
    assert_eq!(names(host.root.join("state/xpakfs")).len(), 1);
    assert_has(
        &host.sh("XDG_STATE_HOME=$PWD/state xpakfs log binpkgs"),
        "changed USE",
    );
}
