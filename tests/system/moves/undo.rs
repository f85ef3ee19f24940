//! Moves in history.

use super::*;

fn moved_host(format: Format) -> Host {
    let host = host_of(format);
    host.sh(&format!("{MOVE} binpkgs"));
    host
}

#[test]
fn one_undo_takes_a_run_back_and_can_itself_be_undone() {
    for format in FORMATS {
        let host = host_of(format);
        let (before, old, copy) = (contents(&host), format.path("old"), copy_of(format));
        host.sh(&format!("{MOVE} binpkgs"));
        let after = contents(&host);
        let log = host.sh("xpakfs log --patch binpkgs");
        assert_has(&log, &format!("Z  {copy}  moved from {old}\n"));
        assert_has(&log, "-app-misc\n+dev-libs\n");
        let commands = host.sh("xpakfs log --commands binpkgs");
        assert_eq!(commands.lines().count(), 1);
        assert_has(&commands, "  3 packages  ");
        assert_has(&commands, &format!("{MOVE} binpkgs"));

        let removal = format!(" {copy}: a copy of {old}\n");
        let plan = host.sh("xpakfs undo --dry-run binpkgs");
        assert_has(&plan, &format!("would remove{removal}"));
        assert!(contents(&host) == after);
        assert_has(
            &host.sh("xpakfs undo binpkgs"),
            &format!("removed{removal}"),
        );
        assert!(contents(&host) == before);
        assert!(!host.source.join("dev-libs").exists());
        assert_clean(&host);
        assert_has(&host.sh("xpakfs log --commands binpkgs"), "(undone)");

        host.sh("xpakfs undo --last 3 binpkgs");
        assert!(contents(&host) == after);
        assert_clean(&host);
        host.sh("xpakfs undo --since 1h binpkgs");
        assert!(contents(&host) == before);
    }
}

#[test]
fn a_copy_stays_if_it_has_changed_or_is_all_that_is_left_of_its_build() {
    let (old, copy) = (Format::Xpak.path("old"), copy_of(Format::Xpak));
    for (script, reason) in [
        (format!("sed -i s/-O2/-O3/ {copy}"), "has changed since"),
        (format!("sed -i s/days/DAYS/ {copy}"), "holds another build"),
        (format!("rm {old}"), "holds another build"),
    ] {
        let host = moved_host(Format::Xpak);
        host.sh(&format!("cd binpkgs; {script}"));
        for flag in ["--dry-run", ""] {
            assert_has(&host.fails(&format!("xpakfs undo {flag} binpkgs")), reason);
        }
        assert!(host.source.join(&copy).exists());
        assert_has(&host.sh("xpakfs undo binpkgs 2>&1"), "nothing to undo");
    }
}

#[test]
fn a_copy_goes_once_its_edits_are_undone() {
    for undo in [
        "xpakfs undo mnt; xpakfs undo mnt",
        "xpakfs undo --since 1h mnt",
    ] {
        let host = moved_host(Format::Gpkg);
        let mount = host.mount();
        host.sh(&format!("rm mnt/new-1.0/SLOT; {undo}"));
        eventually("the copy to go", || names(&mount).len() == 3);
        assert_clean(&host);
    }
}

#[test]
fn undo_removes_no_directory_that_the_move_did_not_need() {
    let host = Host::new();
    put(&host, "app-misc/old-1.tbz2", build("app-misc/old-1", 1, ""));
    host.sh(&format!(
        "{MOVE} binpkgs; rm -r binpkgs/*; xpakfs undo binpkgs"
    ));
    assert!(host.source.exists());
}

#[test]
fn a_run_goes_on_without_history() {
    for (option, warns) in [("nohistory", false), ("history=binpkgs/Packages/dir", true)] {
        let host = host_of(Format::Xpak);
        let report = host.sh(&format!("{MOVE} -o {option} binpkgs 2>&1"));
        assert_has(&report, "moved 1 package, updated 2");
        assert_eq!(report.contains("cannot be undone"), warns);
        assert_eq!(host.sh("xpakfs log binpkgs"), "");
    }
}
