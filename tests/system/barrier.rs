//! `sync`, the commands, `umount` and signals all wait until what has been closed is saved and in
//! the index.

use nix::sys::signal::Signal;

use crate::support::*;

/// Enough saves for a run that shares its index writes.
const RUN: usize = 30;

fn host_for_a_run() -> (Host, Vec<String>) {
    let names = numbered(RUN);
    let paths = names.iter().map(|name| Format::Xpak.path(name)).collect();
    (Host::with(Format::Xpak, &names), paths)
}

/// A mount that is slow to save, so that a command surely overtakes a save made at release.
fn slow_mount(host: &Host, options: &str) -> Mount {
    let strace = "strace -f --seccomp-bpf -qq -o trace -e fsync -e inject=fsync:delay_enter=200ms";
    host.start(&format!("{strace} xpakfs -f {options} binpkgs"), "mnt")
}

#[test]
fn a_command_that_is_given_a_mount_sees_every_closed_file() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = slow_mount(&host, "");
    host.sh("set -m; cd mnt/foo-1.0; sed -i s/old/fixed/ RDEPEND; (: >USE); xpakfs undo .");
    let fixed = with(sample("foo"), "RDEPEND", "dev-libs/fixed\n");
    assert_eq!(host.entries(&path), fixed);
    let outcome = host.run(": >mnt/foo-1.0/SLOT; xpakfs check mnt");
    assert_eq!(outcome.status, 1);
    assert_has(&outcome.stdout, "SLOT");
}

#[test]
fn a_command_does_not_use_up_the_failure_of_sync() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = slow_mount(&host, "-o strict");
    host.sh(": >mnt/foo-1.0/SLOT; xpakfs log mnt; xpakfs check mnt");
    assert_eq!(errno(mount.sync()), libc::EINVAL);
}

#[test]
fn the_index_is_right_when_umount_returns_and_the_container_ends() {
    if !has_root() {
        return;
    }
    let (host, paths) = host_for_a_run();
    host.sh_in_namespace(
        "xpakfs binpkgs mnt; sed -i s/ssl/new/ mnt/*/USE; : >mnt/pkg0-1.0/USE; umount $PWD/mnt",
    );
    assert_eq!(host.index().matches("USE: new\n").count(), RUN - 1);
    host.assert_indexed(&paths);
    assert_eq!(host.leftovers(), "");
}

#[test]
fn df_does_not_wait_for_a_lock() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let (mount, lock) = (host.mount(), host.lock("Packages"));
    host.sh(": >mnt/foo-1.0/USE; timeout 30 df mnt");
    drop(lock);
    mount.sync().unwrap();
}

#[test]
fn sync_indexes_an_edit_that_another_mount_has_saved_on_top_of() {
    let (host, paths) = host_for_a_run();
    let mut other = host.start("xpakfs -f binpkgs", "other");
    // This mount cannot write the index by itself before the other has saved too.
    let strace = "strace -f --seccomp-bpf -qq -o trace -e clock_nanosleep \
        -e inject=clock_nanosleep:delay_enter=5s";
    let mount = host.start(&format!("{strace} xpakfs -f binpkgs"), "mnt");
    host.sh("sed -i s/ssl/new/ mnt/*/USE; sed -i s/old/new/ other/*/RDEPEND");
    other.signal(Signal::SIGKILL);
    other.wait();
    mount.sync().unwrap();
    assert_eq!(host.index().matches("USE: new\n").count(), RUN);
    host.assert_indexed(&paths[9..10]);
}

#[test]
fn the_script_whose_edit_was_dropped_is_told_whoever_else_was() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount_with("-o strict");
    for edit in [
        "echo bad >mnt/foo-1.0/RDEPEND",
        "(echo bad >mnt/foo-1.0/RDEPEND)",
        "(: >mnt/foo-1.0/SLOT)",
    ] {
        // The other script loses an edit of the same package too.
        let said = host.sh(&format!(
            "rm -f edited synced; mkfifo edited synced
            tell() {{ sync mnt && echo $1 passes || echo $1 fails; }}
            ({edit}; echo >edited; read <synced; tell first; tell first) &
            (read <edited; tell other; echo bad >mnt/foo-1.0/PDEPEND; tell other; echo >synced)
            wait $!; tell parent"
        ));
        let expected = "other fails\nother fails\nfirst fails\nfirst passes\nparent passes\n";
        assert_eq!(said, expected, "{edit}");
    }
}

#[test]
fn sync_fails_while_a_child_keeps_a_written_entry_open() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    let complaint = host.sh(
        "mkfifo closed written synced
        { (read <closed; exec python3 -c 'print(\"new\", flush=True); open(\"written\", \"w\").close(); open(\"synced\").read()') & } >mnt/foo-1.0/USE
        echo >closed; cat written; ! sync mnt 2>&1; echo >synced; wait",
    );
    assert_has(&complaint, "Device or resource busy");
    assert_has(&mount.log(), "USE: not saved, because it is still open");
    mount.sync().unwrap();
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn signals_that_come_together_end_a_mount_cleanly() {
    let (host, paths) = host_for_a_run();
    let mut mount = host.mount();
    let id = mount.id();
    host.sh(&format!(
        "sed -i s/ssl/new/ mnt/*/USE; kill -STOP {id}; kill -TERM {id}; kill -HUP {id}; kill -CONT {id}"
    ));
    assert!(mount.wait().success());
    host.assert_indexed(&paths);
}

#[test]
fn a_later_signal_stops_a_mount_that_waits_for_a_lock() {
    for second in [Signal::SIGTERM, Signal::SIGHUP] {
        let host = Host::with(Format::Xpak, &["foo"]);
        let (mut mount, _lock) = (host.mount(), host.lock("Packages"));
        host.sh(": >mnt/foo-1.0/USE");
        mount.signal(Signal::SIGTERM);
        eventually("the wait", || mount.log().contains("waiting for the lock"));
        mount.signal(second);
        assert_eq!(mount.wait().code(), Some(1));
    }
}

#[test]
fn the_daemon_keeps_no_descriptor_that_it_inherits() {
    let host = Host::with(Format::Xpak, &["foo"]);
    for options in ["rw", "auto_unmount"] {
        host.sh(&format!(
            "flock lock xpakfs -o {options} binpkgs mnt; flock -n lock cat mnt/foo-1.0/USE
            fusermount3 -u mnt"
        ));
    }
}

#[test]
fn sync_taken_for_a_command_of_ours_gets_a_tip() {
    let complaint = Host::new().fails("xpakfs sync mnt");
    assert_has(&complaint, "run 'sync MOUNTPOINT', without 'xpakfs'");
}
