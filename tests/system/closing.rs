//! Which `close` saves, and what `sync` then says.

use crate::support::*;

const OLD: &str = "dev-libs/old\n";

/// Runs a test with each shell, on a strict mount. The test gets a function that runs a script in
/// the package's folder, and the package's path.
fn with_each_shell(test: impl Fn(&Host, &Mount, &dyn Fn(&str) -> Outcome, &str)) {
    for (shell, format) in ["bash", "dash", "zsh", "busybox sh"]
        .iter()
        .zip(FORMATS.iter().cycle())
    {
        let host = Host::with(*format, &["foo"]);
        let mount = host.mount_with("-o strict");
        let run = |script: &str| {
            fs::write(host.root.join("script"), script).unwrap();
            host.run(&format!("cd mnt/foo-1.0; {shell} -e ~/script"))
        };
        test(&host, &mount, &run, &format.path("foo"));
    }
}

#[test]
fn one_redirection_is_one_save_whoever_writes_to_it() {
    with_each_shell(|host, mount, run, path| {
        let replacements = host.count_replacements(path);
        for (group, value) in [
            (
                "echo '|| ('; /bin/echo a/b a/c; echo ')'",
                "|| (\na/b a/c\n)\n",
            ),
            (
                "/bin/echo a/first; /bin/echo a/second",
                "a/first\na/second\n",
            ),
            (
                "echo '('; /bin/true; x=$(/bin/true); echo 'a/b )'",
                "(\na/b )\n",
            ),
            (
                "echo '('; echo progress >/dev/null; echo 'a/c )'",
                "(\na/c )\n",
            ),
        ] {
            let outcome = run(&format!("{{ {group}; }} >RDEPEND"));
            assert_eq!((outcome.status, &*outcome.stderr), (0, ""), "{group}");
            assert_eq!(
                (&*host.entry(path, "RDEPEND"), replacements.take()),
                (value, 1)
            );
        }
        mount.sync().unwrap();
    });
}

#[test]
fn a_refused_redirection_leaves_the_old_value_and_fails_one_sync() {
    with_each_shell(|host, mount, run, path| {
        fs::write(host.root.join("bad"), ">=a/bad\n").unwrap();
        for (script, is_visible) in [
            (
                "{ /bin/echo a/first; /bin/echo '>=a/bad'; } >RDEPEND",
                false,
            ),
            ("echo '>=a/bad' >RDEPEND", false),
            (": >SLOT", false),
            ("/bin/cat ~/bad >RDEPEND; :", true),
        ] {
            let outcome = run(script);
            assert!(!is_visible || outcome.status != 0, "{script}");
            assert!(!is_visible || outcome.stderr.contains("Invalid argument"));
            assert_eq!(errno(mount.sync()), libc::EINVAL, "{script}");
            mount.sync().unwrap();
            assert_eq!(host.entries(path), sample("foo"), "{script}");
            assert_eq!(text(mount.join("foo-1.0/RDEPEND")), OLD);
        }
        assert_has(
            &mount.log(),
            "SLOT: sync fails, because an edit was dropped",
        );
    });
}

#[test]
fn failures_that_a_program_was_told_of_do_not_fail_sync() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_with("-o strict");
    for script in [
        "sed -i 's/^/>=/' RDEPEND",
        "rm SLOT",
        "echo bad | dd of=RDEPEND conv=fsync",
    ] {
        host.fails(&format!("cd mnt/foo-1.0; {script}"));
        mount.sync().unwrap();
    }
}

#[test]
fn syncing_a_folder_reports_only_its_own_dropped_edit() {
    let host = Host::with(Format::Xpak, &["foo", "bar"]);
    let _mount = host.mount_with("-o strict");
    host.sh("echo bad >mnt/foo-1.0/RDEPEND; sync mnt/bar-1.0");
    host.fails("sync mnt/foo-1.0");
    host.sh("sync mnt");
}

#[test]
fn the_last_process_to_hold_a_descriptor_saves_when_it_closes() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount_with("-o strict");
    for (value, is_saved) in [("a/new\n", true), ("bad\n", false)] {
        let file = File::create(mount.join("foo-1.0/RDEPEND")).unwrap();
        // The command, and with it the opener's descriptor, is dropped before the child writes.
        let mut child = host
            .command("cat")
            .stdin(std::process::Stdio::piped())
            .stdout(file)
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(value.as_bytes())
            .unwrap();
        assert_eq!(child.wait().unwrap().success(), is_saved);
        assert_eq!(host.entry(&path, "RDEPEND"), "a/new\n");
    }
}

#[test]
fn any_thread_of_the_opener_may_write_and_close() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    let file = thread::scope(|scope| {
        scope
            .spawn(|| File::create(mount.join("foo-1.0/USE")))
            .join()
    });
    let mut file = file.unwrap().unwrap();
    thread::scope(|scope| scope.spawn(|| file.write_all(b"new")).join().unwrap()).unwrap();
    close(file).unwrap();
    assert_eq!(host.entry(&path, "USE"), "new");
}

#[test]
fn sync_waits_for_the_saves_that_come_after_close() {
    let (host, path) = (
        Host::with(Format::Gpkg, &numbered(40)),
        Format::Gpkg.path("big"),
    );
    host.put(
        &path,
        &Format::Gpkg.build(&sample("big"), &vec![1; 60 << 20]),
    );
    let paths: Vec<_> = numbered(40)
        .iter()
        .map(|name| Format::Gpkg.path(name))
        .collect();
    host.write_index(&[paths, vec![path]].concat());
    let _mount = host.mount();
    host.sh("for folder in mnt/*; do : >$folder/RDEPEND; done; sync mnt");
    assert!(!host.index().contains("RDEPEND"));
}

#[test]
fn a_reader_or_an_idle_writer_saves_nothing_of_another_writers() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    let mut file = File::create(mount.join("foo-1.0/RDEPEND")).unwrap();
    file.write_all(b"a/half").unwrap();
    host.sh("cd mnt/foo-1.0; sync RDEPEND; cat RDEPEND; touch RDEPEND; sync ..");
    assert_eq!(host.entry(&path, "RDEPEND"), OLD);
    file.write_all(b"-and-half").and(close(file)).unwrap();
    assert_eq!(host.entry(&path, "RDEPEND"), "a/half-and-half");
}

#[test]
fn a_writer_whose_bytes_were_replaced_does_not_save_the_emptied_file() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount_with("-o strict");
    let mut first = File::create(mount.join("foo-1.0/SLOT")).unwrap();
    first.write_all(b"1").unwrap();
    let mut second = File::create(mount.join("foo-1.0/SLOT")).unwrap();
    close(first).unwrap();
    second.write_all(b"2").and(close(second)).unwrap();
    assert_eq!(host.entry(&path, "SLOT"), "2");
}

#[test]
fn each_command_that_writes_to_a_descriptor_of_the_scripts_own_is_a_save() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    for open in ["fd=3; exec 3", "fd=7; exec 7", "exec {fd}"] {
        host.sh(&format!(
            "{open}>mnt/foo-1.0/USE
            for flag in first second; do echo $flag >&$fd; grep -q $flag binpkgs/{path}; done"
        ));
    }
}

#[test]
fn a_shell_that_has_inherited_the_last_descriptor_saves_once() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, replacements) = (host.mount_with("-o strict"), host.count_replacements(&path));
    let mut shell = host.command("dash");
    shell.args([
        "-c",
        "read _; echo '('; echo >/dev/null; /bin/echo a/b; echo ')'",
    ]);
    shell
        .stdin(std::process::Stdio::piped())
        .stderr(std::process::Stdio::null());
    shell.stdout(File::create(mount.join("foo-1.0/RDEPEND")).unwrap());
    let mut child = shell.spawn().unwrap();
    drop(shell);
    child.wait().and(mount.sync()).unwrap();
    assert_eq!(
        (&*host.entry(&path, "RDEPEND"), replacements.take()),
        ("(\na/b\n)\n", 1)
    );
}

#[test]
fn a_refused_write_in_a_group_that_ends_well_fails_sync() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount();
    host.sh(
        "{ echo x; dd if=/dev/zero bs=1 count=1 seek=200M conv=notrunc || true; } >mnt/foo-1.0/USE",
    );
    assert_eq!(errno(mount.sync()), libc::EFBIG);
}

#[test]
fn a_group_whose_first_write_is_refused_saves_none_of_its_later_ones() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    // Scratch files use up the memory for unsaved data, until the group deletes one.
    host.fails(
        "cd mnt/foo-1.0; for n in 1 2 3 4; do truncate -s $((128 * 1024 * 1024 - 600)) .$n; done
        { /bin/echo first || rm .1; /bin/echo second; } >>USE",
    );
    assert_eq!(errno(mount.sync()), libc::ENOSPC);
    assert_eq!(host.entries(&path), sample("foo"));
}

#[test]
fn a_refused_value_leaves_the_entry_that_was_renamed_to_a_backup() {
    with_each_shell(|host, mount, run, path| {
        for write in [
            "echo '>=bad' >RDEPEND",
            "echo '>=bad' >a.tmp; mv a.tmp RDEPEND",
        ] {
            let script = format!("mv RDEPEND RDEPEND.bak; {write} || :; rm RDEPEND.bak");
            assert_eq!(run(&script).status, 0, "{script}");
            assert_eq!(host.entries(path), sample("foo"), "{script}");
            assert_eq!(text(mount.join("foo-1.0/RDEPEND")), OLD);
        }
    });
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    host.sh("cd mnt/foo-1.0; mv USE USE.bak; ! truncate -s 200M USE; rm USE.bak");
    assert_eq!(host.entries(&path), sample("foo"));
}
