//! History by command: the plain `undo`, `log --commands`, and mount points as SOURCE.

use super::HISTORY;
use crate::support::*;

/// Runs each line as a job of its own, as an interactive shell does.
fn jobs(host: &Host, lines: &str) -> String {
    host.sh(&format!("set -m\n{lines}"))
}

/// The commands without their times and users.
fn commands(host: &Host, arguments: &str) -> String {
    host.sh(&format!(
        r#"xpakfs log --commands {arguments} | sed -E "s/^[-0-9]{{10}}T[:0-9]{{8}}Z  $(id -un)  //""#
    ))
}

#[test]
fn one_undo_takes_back_a_whole_command_whatever_tool_it_was() {
    let names = numbered(3);
    let saved_at_once = [
        "sed -i s/old/new/ mnt/*/RDEPEND",
        "sed -i.old s/ssl/gtk/ mnt/*/USE",
        "ruby -pi -e '$_.upcase!' mnt/*/RDEPEND",
        "echo a >new; for dir in mnt/*; do install new $dir/SLOT; done",
        "for dir in mnt/*; do echo a >new; mv new $dir/CFLAGS; done",
        "for dir in mnt/*; do echo a >$dir/draft; mv $dir/draft $dir/USE; done",
        "for dir in mnt/*; do : >$dir/USE; done; sync mnt; test $(grep -c ^USE binpkgs/Packages) = 0",
    ];
    // An emptied file is saved after its `close`, which only a command on the mount waits for.
    let saved_later = ("for dir in mnt/*; do : >$dir/USE; done", "mnt");
    let cases = saved_at_once.map(|script| (script, "binpkgs"));
    let cases = cases.into_iter().chain([saved_later]);
    for (format, (script, source)) in FORMATS.into_iter().cycle().zip(cases) {
        let host = Host::with(format, &names);
        let _mount = host.mount();
        jobs(
            &host,
            &format!("(echo earlier >mnt/pkg0-1.0/NOTES)\n({script})"),
        );
        let report = host.sh(&format!("xpakfs undo {source}"));
        assert!(report.starts_with("undoing "), "{report}");
        assert_eq!(report.matches("restored").count(), 3, "{script}");
        for name in &names[1..] {
            assert_eq!(host.entries(&format.path(name)), sample(name), "{script}");
        }
        let earlier = with(sample("pkg0"), "NOTES", "earlier\n");
        assert_eq!(host.entries(&format.path("pkg0")), earlier, "{script}");
    }
}

#[test]
fn each_undo_goes_one_command_further_back() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    jobs(
        &host,
        "cd mnt/foo-1.0; sed -i s/ssl/1/ USE\nsed -i s/1/2/ USE\nsed -i s/2/3/ USE",
    );
    let undo = |arguments: &str| {
        host.sh(&format!("xpakfs undo {arguments} binpkgs 2>&1")) + &host.entry(&path, "USE")
    };
    let plan = undo("--dry-run");
    assert!(plan.starts_with("would undo "), "{plan}");
    assert_has(
        &plan,
        &format!("sed -i s/2/3/ USE\nwould restore {path}: changed USE\n3\n"),
    );
    assert!(undo("").ends_with("\n2\n") && undo("").ends_with("\n1\n"));
    assert_eq!(
        commands(&host, "binpkgs"),
        "\
1 package  USE  xpakfs undo binpkgs
1 package  USE  xpakfs undo binpkgs
1 package  USE  sed -i s/2/3/ USE  (undone)
1 package  USE  sed -i s/1/2/ USE  (undone)
1 package  USE  sed -i s/ssl/1/ USE
"
    );
    // A counted undo is a command like any other, and here it redoes.
    assert!(undo("--last 1").ends_with("\n2\n"));
    assert_has(&commands(&host, "binpkgs"), "s/1/2/ USE\n");
    assert!(undo("").ends_with("\n1\n") && undo("").ends_with("\nssl\n"));
    assert_eq!(undo(""), "xpakfs: nothing to undo\nssl\n");
}

#[test]
fn two_commands_at_once_stay_apart_and_one_through_two_mounts_stays_whole() {
    let host = Host::with(Format::Xpak, &["foo", "bar"]);
    let _mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
    // The two take turns.
    jobs(
        &host,
        "mkfifo a b
        (echo 1 >one/foo-1.0/A; echo >a; read <b; echo 2 >two/bar-1.0/A; echo >a) &
        (read <a; echo 1 >one/foo-1.0/B; echo >b; read <a; echo 2 >one/foo-1.0/C); wait",
    );
    assert_eq!(
        host.sh("xpakfs log --commands binpkgs | awk -F'  ' '{ print $3, $4 }'"),
        "1 package B, C\n2 packages A\n"
    );
    host.sh("xpakfs undo binpkgs");
    let left = host.entries(&Format::Xpak.path("foo"));
    assert_eq!(left, with(sample("foo"), "A", "1\n"));
}

#[test]
fn a_command_is_split_where_another_has_changed_its_entry_in_between() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    jobs(
        &host,
        "cd mnt/foo-1.0; echo one >USE\nsed -i s/one/two/ USE\necho three >USE",
    );
    for expected in ["two\n", "one\n", "ssl\n"] {
        host.sh("xpakfs undo binpkgs");
        assert_eq!(host.entry(&path, "USE"), expected);
    }
}

#[test]
fn the_log_shows_the_writing_program_and_its_net_change_as_text() {
    let host = Host::new();
    host.put("foo.xpak", &xpak(&sample("foo"), PAYLOAD));
    let _mount = host.mount();
    jobs(
        &host,
        r"env printf $'gtk\n\033[2J%.0s' $(seq 100) >mnt/foo/NOTES
        ruby -pi -e '$_ = $_.upcase' mnt/foo/USE",
    );
    let log = commands(&host, "--patch binpkgs");
    let (ruby, printf) = log.split_once("\n\n").unwrap();
    assert_eq!(
        ruby,
        "1 package  USE  ruby -pi -e '$_ = $_.upcase' mnt/foo/USE
--- a/foo.xpak/USE
+++ b/foo.xpak/USE
@@ -1 +1 @@
-ssl
+SSL"
    );
    let line = printf.lines().next().unwrap();
    assert!(
        line.starts_with(r"1 package  NOTES  printf gtk\x0a\x1b[2J%.0s 1 2 3"),
        "{line}"
    );
    assert!(line.ends_with("...") && line.len() < 130);
    assert_eq!(commands(&host, "--since 0s binpkgs"), "");
}

#[test]
fn what_cannot_be_undone_is_named_once_and_what_may_yet_be_is_tried_again() {
    let host = Host::with(Format::Xpak, &["foo", "gone", "rebuilt"]);
    let mount = host.mount();
    jobs(
        &host,
        "sed -i s/O2/O3/ mnt/foo-1.0/CFLAGS\nsed -i s/ssl/gtk/ mnt/*/USE",
    );
    mount.finish();
    host.add(
        Format::Xpak,
        "rebuilt",
        &with(sample("rebuilt"), "USE", "new"),
    );
    host.sh(
        "rm -r binpkgs/app-misc/gone; mv binpkgs/Packages real; ln -s ../real binpkgs/Packages",
    );
    let complaints = host.fails("xpakfs undo binpkgs");
    for part in ["gone-1.0-1.xpak", "passed over USE", "symlink"] {
        assert_has(&complaints, part);
    }
    assert_has(
        &host.sh("mv real binpkgs/Packages; xpakfs undo binpkgs"),
        "s/ssl/gtk/",
    );
    assert_has(&commands(&host, "binpkgs"), "(partly undone)");
    assert_has(&host.sh("xpakfs undo binpkgs"), "s/O2/O3/");
    assert_eq!(host.entries(&Format::Xpak.path("foo")), sample("foo"));
}

#[test]
fn a_mount_point_or_folder_stands_for_what_is_behind_it() {
    for (layout, foo) in [("flat", "foo-1.0"), ("tree", "app-misc/foo/foo-1.0-1")] {
        let host = Host::with(Format::Xpak, &["foo", "bar"]);
        host.put("bad-1.xpak", b"junk");
        let _mount = host.mount_with(&format!("-o layout={layout},history=elsewhere"));
        host.sh("find mnt/ -name USE -exec sed -i s/ssl/gtk/ {} + || true");
        assert_eq!(
            host.sh("xpakfs log mnt"),
            host.sh("xpakfs log -o history=elsewhere binpkgs")
        );
        assert_eq!(host.sh(&format!("xpakfs check mnt/{foo}")), "");
        for path in ["mnt", "mnt/bad-1"] {
            assert_has(
                &host.run(&format!("xpakfs check {path}")).stdout,
                "bad-1.xpak: damaged",
            );
        }

        let uses = || ["foo", "bar"].map(|name| host.entry(&Format::Xpak.path(name), "USE"));
        host.sh(&format!("cd mnt/{foo}; xpakfs undo ."));
        assert_eq!(uses(), ["ssl\n", "gtk\n"]);
        host.sh("xpakfs undo mnt");
        assert_eq!(uses(), ["ssl\n", "ssl\n"]);
    }
}

#[test]
fn undo_does_not_guess_for_an_entry_or_a_mount_without_history() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    host.sh("echo gtk >mnt/foo-1.0/USE");
    assert_has(
        &host.fails("xpakfs undo mnt/foo-1.0/CFLAGS"),
        "name the package's folder",
    );
    mount.finish();
    let _mount = host.mount_with("-o nohistory");
    assert_has(
        &host.fails("xpakfs undo mnt"),
        "this mount keeps no history",
    );
    assert_eq!(host.entry(&Format::Xpak.path("foo"), "USE"), "gtk\n");
}

#[test]
fn the_log_says_where_it_found_no_history() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let outcome = host.run("xpakfs log -o history=nowhere binpkgs");
    assert_eq!((outcome.status, &*outcome.stdout), (0, ""));
    assert_has(&outcome.stderr, "binpkgs in nowhere");
}

/// Commit 161b938 wrote the fixture: `sed -i` on both `USE`, and after a pause two more edits.
#[test]
fn history_of_version_1_works_beside_the_present_one() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    host.put("foo.xpak", &blob(&entries(&[("USE", "gtk\n")])));
    host.put(
        "bar.xpak",
        &blob(&entries(&[("USE", "gtk\n"), ("NOTES", "note\n")])),
    );
    host.sh(&format!(
        "mkdir -p {HISTORY}; cp '{PROJECT}'/tests/system/history/version-1.* {HISTORY}"
    ));
    let output = host.sh_in_namespace(
        "mount -t tmpfs none /var/cache; cp -r binpkgs /var/cache; xpakfs /var/cache/binpkgs mnt
        sed -i s/gtk/qt/ mnt/foo/USE; xpakfs log --commands mnt | cut -c23-
        xpakfs log mnt | tail -1
        for turn in 1 2 3; do xpakfs undo mnt >/dev/null; grep -r . mnt | sort | xargs; done",
    );
    assert_eq!(
        output,
        "\
root  1 package  USE  sed -i s/gtk/qt/ mnt/foo/USE
?  2 packages  NOTES, SLOT  ?
?  2 packages  USE  ?
2026-12-19T01:47:29Z  bar.xpak  changed USE
mnt/bar/NOTES:note mnt/bar/USE:gtk mnt/foo/USE:gtk
mnt/bar/USE:gtk mnt/foo/SLOT:0 mnt/foo/USE:gtk
mnt/bar/USE:ssl mnt/foo/SLOT:0 mnt/foo/USE:ssl
"
    );
}

/// Commit 69cd4dc wrote the fixture: `sed -i` on both `USE`, `rm` of a `SLOT`, and a plain `undo`.
#[test]
fn history_of_version_2_works_beside_the_present_one() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    for name in ["foo.xpak", "bar.xpak"] {
        host.put(name, &blob(&entries(&[("SLOT", "0\n"), ("USE", "gtk\n")])));
    }
    host.sh(&format!(
        "mkdir -p {HISTORY}; cp '{PROJECT}'/tests/system/history/version-2* {HISTORY}"
    ));
    let output = host.sh_in_namespace(
        "mount -t tmpfs none /var/cache; cp -r binpkgs /var/cache; xpakfs /var/cache/binpkgs mnt
        sed -i s/gtk/qt/ mnt/foo/USE; xpakfs log --commands mnt | cut -c23-
        for turn in 1 2; do xpakfs undo mnt >/dev/null; cat mnt/*/USE | xargs; done",
    );
    assert_eq!(
        output,
        "\
root  1 package  USE  sed -i s/gtk/qt/ mnt/foo/USE
root  1 package  SLOT  xpakfs undo mnt
root  1 package  SLOT  rm mnt/foo/SLOT  (undone)
root  2 packages  USE  sed -i s/ssl/gtk/ mnt/bar/USE mnt/foo/USE
gtk gtk
ssl ssl
"
    );
}

#[test]
fn one_process_is_one_command_however_long_it_is_stopped() {
    let resume = "until grep -q '^State:.T' /proc/$!/status; do sleep 0.05; done
        sleep 3.5; kill -CONT $!; wait $!";
    let perl = r#"perl -pi -e 'kill STOP => $$ if $ARGV =~ /foo/; s/ssl/new/' mnt/*/USE"#;
    let builtins = "bash -c 'echo new >mnt/bar-1.0/USE; kill -STOP $$; echo new >mnt/foo-1.0/USE'";
    let script = "(echo new >mnt/bar-1.0/USE; sleep 3.5; echo new >mnt/foo-1.0/USE)";
    let at_a_prompt = "(echo 'echo new >mnt/bar-1.0/USE'
        until grep -q new mnt/bar-1.0/USE; do sleep 0.05; done
        sleep 4; echo 'echo new >mnt/foo-1.0/USE; exit') | script -qec 'bash --norc -i' /dev/null";
    thread::scope(|scope| {
        for (script, expected) in [
            (format!("{perl} & {resume}"), 1),
            (format!("{builtins} & {resume}"), 1),
            (script.to_owned(), 2),
            (at_a_prompt.to_owned(), 2),
        ] {
            scope.spawn(move || {
                let host = Host::with(Format::Xpak, &["foo", "bar"]);
                let _mount = host.mount();
                host.sh(&script);
                assert_eq!(host.sh("cat mnt/*/USE"), "new\nnew\n");
                assert_eq!(commands(&host, "mnt").lines().count(), expected, "{script}");
            });
        }
    });
}

#[test]
fn undo_passes_over_another_build() {
    for format in FORMATS {
        let built_at = |time: &str| with(sample("foo"), "BUILD_TIME", time);
        for (time, payload) in [("2", PAYLOAD), ("1", &[PAYLOAD, b"more"].concat())] {
            let (host, path) = (Host::new(), format.path("foo"));
            host.add(format, "foo", &built_at("1"));
            let _mount = host.mount();
            host.sh("echo dev-libs/new >mnt/foo-1.0/RDEPEND");
            let rebuilt = format.build(&with(built_at(time), "RDEPEND", "dev-libs/new\n"), payload);
            host.put(&path, &rebuilt);
            let outcome = host.run("xpakfs undo mnt");
            assert_eq!(outcome.status, 1);
            assert_has(
                &outcome.stderr,
                "RDEPEND, which was edited in another build",
            );
            assert_eq!(host.bytes(&path), rebuilt);
        }
    }
}

#[test]
fn an_edit_of_the_build_time_makes_no_other_build() {
    let (host, path) = (Host::with(Format::Gpkg, &["foo"]), Format::Gpkg.path("foo"));
    let _mount = host.mount();
    host.sh("cd mnt/foo-1.0; echo a >USE; echo 7 >BUILD_TIME; echo b >USE; xpakfs undo .");
    assert_eq!(host.entries(&path), sample("foo"));
}

#[test]
fn undo_fails_where_there_are_neither_packages_nor_history() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let outcome = host.run("xpakfs undo mnt");
    assert_eq!(outcome.status, 1);
    assert_has(&outcome.stderr, "mnt: there are no packages here");
    assert_eq!(host.run("xpakfs undo binpkgs").status, 0);
}

#[test]
fn an_interrupted_undo_leaves_the_index_right_and_the_next_goes_on() {
    let (names, format) = (numbered(40), Format::Xpak);
    let paths: Vec<_> = names.iter().map(|name| format.path(name)).collect();
    let host = Host::with(format, &names);
    let mount = host.mount();
    host.sh("sed -i s/ssl/new/ mnt/*/USE");
    mount.finish();
    // The signal comes in the middle of a run that shares its index writes.
    let lock = host.lock(&format.path("pkg30"));
    let mut undo = host.command("xpakfs");
    undo.args(["undo", "binpkgs"])
        .stdout(std::process::Stdio::null());
    let said = host.root.join("said");
    let mut undo = undo.stderr(File::create(&said).unwrap()).spawn().unwrap();
    eventually("the wait", || text(&said).contains("waiting for the lock"));
    host.sh(&format!("kill -INT {}", undo.id()));
    eventually("the end of undo", || undo.try_wait().unwrap().is_some());
    drop(lock);
    assert_eq!(undo.wait().unwrap().code(), Some(1));
    assert_has(&text(&said), "interrupted");
    host.assert_indexed(&paths);
    assert_eq!(host.entry(&format.path("pkg30"), "USE"), "new\n");
    host.sh("xpakfs undo binpkgs");
    assert!(!host.index().contains("USE: new"));
}
