//! Several writers at once, and readers beside them.

mod hosts;

use crate::support::*;

#[test]
fn two_mounts_appending_to_one_entry_lose_nothing() {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
        host.sh(
            "append() { for n in {1..40}; do echo $1$n >>$1/foo-1.0/USE; done; }
            append one & append two; wait $!; sync one two",
        );
        assert_eq!(
            host.entry(&path, "USE").lines().count(),
            81,
            "{}",
            mounts[0].log()
        );
        host.assert_indexed(&[path]);
        assert_eq!(host.leftovers(), "");
    }
}

#[test]
fn other_packages_are_read_and_saved_while_one_save_takes_long() {
    let host = Host::with(Format::Xpak, &["slow", "quick"]);
    let (mount, lock) = (host.mount(), host.lock(&Format::Xpak.path("slow")));
    thread::scope(|scope| {
        let slow = scope.spawn(|| save(mount.join("slow-1.0/USE"), "new").unwrap());
        eventually("the write", || text(mount.join("slow-1.0/USE")) == "new");
        save(mount.join("quick-1.0/USE"), "new").unwrap();
        assert_eq!(host.entry(&Format::Xpak.path("quick"), "USE"), "new");
        assert!(!slow.is_finished());
        drop(lock);
    });
    host.assert_indexed(&["slow", "quick"].map(|name| Format::Xpak.path(name)));
}

#[test]
fn a_package_whose_stanza_portage_is_about_to_write_gets_it_updated() {
    let host = Host::with(Format::Xpak, &["bar"]);
    let lock = host.lock("Packages");
    let path = host.add(Format::Xpak, "foo", &sample("foo"));
    let (mount, index) = (host.mount(), host.index() + &host.stanza(&path));
    thread::scope(|scope| {
        scope.spawn(|| save(mount.join("foo-1.0/USE"), "new").unwrap());
        eventually("the save's start", || {
            names(host.source.join("app-misc/foo")).len() > 1
        });
        host.put("Packages", index.as_bytes());
        drop(lock);
    });
    host.assert_indexed(&[path]);
}

#[test]
fn writers_whose_locks_fail_never_put_a_half_written_file_in_place() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (_mount, lock) = (host.mount(), host.lock("Packages"));
    // This one dies halfway through its file.
    let doomed = "strace -f -qq -o trace -e trace=copy_file_range \
        -e inject=copy_file_range:signal=KILL xpakfs -f binpkgs";
    let mut second = host.start(doomed, "second");
    thread::scope(|scope| {
        scope.spawn(|| host.sh("sed -i s/ssl/new/ mnt/foo-1.0/USE"));
        eventually("the staged file", || host.is_staged(&path));
        host.sh("rm binpkgs/app-misc/foo/.*lockfile");
        host.fails("sed -i s/O2/O3/ second/foo-1.0/CFLAGS");
        second.wait();
        drop(lock);
    });
    assert_eq!(host.entries(&path), with(sample("foo"), "USE", "new\n"));
}

/// Runs a script in which `$a` and `$b` are `foo` in two mounts, and returns its output.
fn on_two_mounts(script: &str) -> String {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
    host.sh(&format!("a=one/foo-1.0 b=two/foo-1.0; {script}"))
}

#[test]
fn two_mounts_that_create_one_entry_by_appending_lose_nothing() {
    let script = "exec 3>>$a/NOTES 4>>$a/EMPTY; echo b | tee -a $b/NOTES $b/EMPTY >/dev/null
        echo a >&3; sync $a/EMPTY; exec 3>&- 4>&-; cat $b/NOTES $a/NOTES $b/EMPTY $a/EMPTY";
    assert_eq!(on_two_mounts(script), "b\na\nb\na\nb\nb\n");
}

#[test]
fn an_idle_writer_does_not_hide_an_outside_change_and_can_still_write() {
    let script = "exec 3>>$a/USE; echo gtk >$b/USE; cat $a/USE
        sed -i s/k/K/ $a/USE; echo more >&3; cat $a/USE $b/USE";
    assert_eq!(on_two_mounts(script), "gtk\ngtK\nmore\ngtK\nmore\n");
}

#[test]
fn a_backup_neither_hides_nor_takes_with_it_a_value_written_elsewhere() {
    let script = "mv $a/USE{,.orig}; mv $a/SLOT{,.orig}; echo gtk >$b/USE
        rm $a/*.orig; cat $a/USE $b/USE; cat $b/SLOT || echo gone";
    assert_eq!(on_two_mounts(script), "gtk\ngtk\ngone\n");
}
