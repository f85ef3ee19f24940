//! A folder cannot be removed, so the attempt must not cost its entries.

use crate::support::*;

#[test]
fn removing_a_folder_fails_and_leaves_the_package_untouched() {
    let options = ["", "-o strict", "-o image", "-o layout=tree"];
    for (options, format) in options.iter().zip(FORMATS.into_iter().cycle()) {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let (mount, before) = (host.mount_with(options), host.bytes(&path));
        for command in [
            "rm -r mnt/*",
            "rm -rf mnt/*/",
            "cd mnt; exec rm -R -- *",
            "rm -rf mnt",
            "busybox rm -r mnt/*",
            "find mnt -maxdepth 1 -exec rm -r {} +",
            "mv mnt/* elsewhere",
        ] {
            host.fails(command);
            assert_eq!(host.bytes(&path), before, "{options} {command}");
        }
        assert_has(
            &mount.log(),
            "its folder cannot be removed; delete this file",
        );
    }
}

#[test]
fn entries_can_still_be_deleted() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    let mut expected = sample("foo");
    for (command, name) in [
        ("rm -rf mnt/foo-1.0/USE", "USE"),
        ("find mnt -name SLOT -delete", "SLOT"),
        ("find mnt -name CFLAGS -execdir rm {} +", "CFLAGS"),
        ("flock mnt/foo-1.0 rm mnt/foo-1.0/RDEPEND", "RDEPEND"),
    ] {
        host.sh(command);
        expected = without(expected, name);
        assert_eq!(host.entries(&path), expected, "{command}");
    }
    host.sh("exec rm mnt/foo-1.0/*");
    assert_eq!(host.entries(&path), entries(&[]));
}

#[test]
fn the_log_names_undo_when_another_program_has_emptied_a_folder_in_vain() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mount = host.mount();
    host.fails("find mnt/foo-1.0 -delete");
    assert_has(&mount.log(), "xpakfs undo brings them back");
    host.sh("xpakfs undo mnt");
    assert_eq!(host.entries(&path), sample("foo"));
}
