//! Every wait can be ended by killing the caller, and no wait stops the rest of the mount.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::load::LANE_WIDTH;
use crate::signed::host_with_keys;
use crate::support::*;

fn start(host: &Host, script: &str) -> Child {
    // Tests that run as a background job have SIGINT ignored.
    let mut shell = host.command("env");
    shell
        .args(["--default-signal", "bash", "-c", script])
        .stderr(Stdio::null());
    shell.spawn().unwrap()
}

fn send(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

#[track_caller]
fn assert_dies(mut child: Child, signal: Signal) {
    send(&child, signal);
    eventually("the caller's death", || child.try_wait().unwrap().is_some());
    assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
}

/// Waits until a mount with `-vv` has had `count` requests whose log line has `words`.
fn await_requests(mount: &Mount, words: &str, count: usize) {
    eventually(words, || mount.log().matches(words).count() >= count);
}

#[test]
fn a_caller_that_waits_for_a_lock_can_be_killed_and_its_save_is_not_made() {
    let signals = [
        Signal::SIGINT,
        Signal::SIGKILL,
        Signal::SIGTERM,
        Signal::SIGALRM,
    ];
    let scripts = [
        "exec sed -i s/ssl/new/ mnt/foo-1.0/USE",
        "echo new >mnt/foo-1.0/USE",
        "exec rm mnt/foo-1.0/USE",
        "exec dd if=/etc/passwd of=mnt/foo-1.0/USE conv=fsync",
    ];
    for (script, signal) in scripts.iter().zip(signals) {
        let (host, path) = (Host::with(Format::Gpkg, &["foo"]), Format::Gpkg.path("foo"));
        let (mount, lock) = (host.mount(), host.lock("Packages"));
        let caller = start(&host, script);
        eventually("the save", || host.is_staged(&path));
        assert_dies(caller, signal);
        assert_eq!(text(mount.join("foo-1.0/USE")), "ssl\n", "{script}");
        eventually("the end of the save", || !host.is_staged(&path));
        drop(lock);
        mount.sync().unwrap();
        assert_eq!(host.entries(&path), sample("foo"), "{script}");
    }
}

#[test]
fn a_save_is_not_made_if_the_lock_comes_free_just_after_the_signal() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, lock) = (host.mount(), host.lock("Packages"));
    let mut sed = start(&host, "exec sed -i s/ssl/new/ mnt/foo-1.0/USE");
    eventually("the wait", || mount.log().contains("waiting for the lock"));
    send(&sed, Signal::SIGINT);
    drop(lock);
    sed.wait().and(mount.sync()).unwrap();
    assert_eq!(host.entries(&path), sample("foo"));
}

#[test]
fn what_a_program_wrote_before_it_was_killed_is_saved_and_does_not_keep_it_waiting() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, lock) = (host.mount(), host.lock("Packages"));
    let script = "mkfifo never; { echo new; >written; read <never; } >mnt/foo-1.0/USE";
    let writer = start(&host, script);
    eventually("the write", || host.root.join("written").exists());
    assert_dies(writer, Signal::SIGKILL);
    drop(lock);
    mount.sync().unwrap();
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn a_signal_that_the_caller_handles_ends_no_wait() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, lock) = (host.mount(), host.lock("Packages"));
    let mut shell = start(&host, "trap : TERM; echo new >mnt/foo-1.0/USE");
    eventually("the save", || host.is_staged(&path));
    send(&shell, Signal::SIGTERM);
    send(&shell, Signal::SIGWINCH);
    eventually("the wait", || mount.log().contains("waiting for the lock"));
    drop(lock);
    shell.wait().unwrap();
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn a_caller_that_is_only_queued_can_be_killed() {
    let (names, format) = (numbered(LANE_WIDTH + 2), Format::Xpak);
    let paths: Vec<_> = names.iter().map(|name| format.path(name)).collect();
    let host = Host::with(format, &names);
    let (mount, lock) = (host.mount_with("-vv"), host.lock("Packages"));
    let closer = start(
        &host,
        "mkfifo go; { echo new; >written; read <go; } >mnt/pkg0-1.0/USE",
    );
    eventually("the write", || host.root.join("written").exists());
    let write = |name| start(&host, &format!("echo new >mnt/{name}-1.0/USE"));
    let writers: Vec<_> = names[2..].iter().map(write).collect();
    eventually("a full lane", || {
        paths[2..].iter().all(|path| host.is_staged(path))
    });

    let flushes = mount.log().matches(" FLUSH ").count();
    host.sh("echo >go");
    await_requests(&mount, " FLUSH ", flushes + 1);
    let remover = start(&host, "exec rm mnt/pkg1-1.0/USE");
    await_requests(&mount, " UNLINK ", 1);
    let syncer = start(&host, "exec sync mnt");
    await_requests(&mount, " FSYNCDIR ", 1);
    for caller in [closer, remover, syncer] {
        assert_dies(caller, Signal::SIGKILL);
    }

    drop(lock);
    for mut writer in writers {
        assert!(writer.wait().unwrap().success());
    }
    mount.sync().unwrap();
    assert_eq!(host.index().matches("USE: new\n").count(), LANE_WIDTH);
    assert_eq!(host.entries(&paths[0]), sample("pkg0"));
    assert_eq!(host.entries(&paths[1]), sample("pkg1"));
}

#[test]
fn a_command_that_waits_for_a_lock_stops_at_the_first_signal_and_changes_nothing() {
    let (host, path) = (host_with_keys(), Format::Gpkg.path("foo"));
    host.fill(Format::Gpkg, &["foo"]);
    let (before, _lock) = (host.bytes(&path), host.lock("Packages"));
    for command in [
        "sign --key editor@example.org",
        "move --rule 'move dev-libs/old dev-libs/new'",
    ] {
        let mut command = start(&host, &format!("exec xpakfs {command} binpkgs >said 2>&1"));
        eventually("the save", || host.is_staged(&path));
        send(&command, Signal::SIGINT);
        eventually("its end", || command.try_wait().unwrap().is_some());
        assert_eq!(command.wait().unwrap().code(), Some(1));
        assert_has(&text(host.root.join("said")), "interrupted; run it again");
        assert!(host.bytes(&path) == before && !host.is_staged(&path));
    }
}

#[test]
fn killing_sync_drops_no_edit_that_it_was_waiting_for() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, lock) = (host.mount_with("-vv"), host.lock("Packages"));
    let syncer = start(&host, ": >mnt/foo-1.0/USE; exec sync mnt");
    await_requests(&mount, " FSYNCDIR ", 1);
    assert_dies(syncer, Signal::SIGINT);
    drop(lock);
    mount.sync().unwrap();
    assert_eq!(host.entry(&path, "USE"), "");
}

/// Holds up each `call` of the daemon's on `path`, until it is dropped.
struct Stall(Child);

impl Stall {
    fn new(host: &Host, mount: &Mount, call: &str, path: &Path) -> Self {
        let (path, id) = (path.display(), mount.id());
        let stall = Self(start(
            host,
            &format!(
                "exec strace -f -o trace -e {call} -e inject={call}:delay_enter=600s -P {path} \
                -p {id} 2>attached"
            ),
        ));
        eventually("strace", || {
            fs::read_to_string(host.root.join("attached"))
                .is_ok_and(|said| said.contains("attached"))
        });
        stall
    }

    fn await_call(&self, host: &Host) {
        eventually("the call", || text(host.root.join("trace")).contains('('));
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.kill().and(self.0.wait()).unwrap();
    }
}

#[test]
fn a_caller_that_waits_for_an_image_can_be_killed_and_the_next_gets_it() {
    let (host, path) = (Host::new(), Format::Xpak.path("foo"));
    host.sh("mkdir files; echo text >files/note; tar -C files -czf payload .");
    let payload = fs::read(host.root.join("payload")).unwrap();
    host.put(&path, &xpak(&sample("foo"), &payload));
    let mount = host.mount_with("-o image");
    assert!(mount.join("foo-1.0/image").exists());
    let stall = Stall::new(&host, &mount, "pread64", &host.source.join(path));
    let ls = start(&host, "exec ls mnt/foo-1.0/image");
    stall.await_call(&host);
    assert_dies(ls, Signal::SIGINT);
    drop(stall);
    assert_eq!(text(mount.join("foo-1.0/image/note")), "text\n");
}

#[test]
fn a_slow_disk_holds_up_neither_the_mount_nor_a_killed_caller_whose_save_has_begun() {
    let (host, path) = (
        Host::with(Format::Xpak, &["foo", "bar"]),
        Format::Xpak.path("foo"),
    );
    let mount = host.mount();
    let slot = File::open(mount.join("foo-1.0/SLOT")).unwrap();
    let stall = Stall::new(&host, &mount, "fsync", &host.source.join("app-misc/foo"));
    let sed = start(&host, "exec sed -i s/ssl/new/ mnt/foo-1.0/USE");
    stall.await_call(&host);
    // Each of these needs the folder's contents, and no lane.
    let slot = format!(
        "/proc/{}/fd/{}",
        std::process::id(),
        std::os::fd::AsRawFd::as_raw_fd(&slot)
    );
    let mut others = start(
        &host,
        &format!(
            "for n in {{1..8}}; do stat -L --cached=never {slot} & done >stats; wait; cat mnt/bar-1.0/USE >read"
        ),
    );
    eventually("the other requests", || {
        others.try_wait().unwrap().is_some()
    });
    assert_eq!(
        text(host.root.join("stats"))
            .matches("regular file")
            .count(),
        8
    );
    assert_eq!(text(host.root.join("read")), "ssl\n");
    assert_dies(sed, Signal::SIGKILL);
    drop(stall);
    mount.sync().unwrap();
    eventually("the new value", || {
        text(mount.join("foo-1.0/USE")) == "new\n"
    });
    assert_eq!(host.entry(&path, "USE"), "new\n");
}

#[test]
fn a_program_that_writes_while_it_maps_and_allocates_does_not_hang_the_mount() {
    let host = Host::with(Format::Xpak, &numbered(5));
    host.sh(&format!(
        "cc -pthread '{PROJECT}/tests/system/interrupts/threads.c'"
    ));
    let mount = host.mount();
    let mut program = start(&host, "cd mnt; exec ../a.out");
    eventually("the program's end", || {
        program.try_wait().unwrap().is_some()
    });
    assert!(program.wait().unwrap().success());
    mount.sync().unwrap();
    assert_eq!(host.entry(&Format::Xpak.path("pkg4"), "USE"), "asl\n");
}
