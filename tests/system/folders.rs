//! Which folders there are. The naming rules themselves are tested beside their code.

use crate::support::*;

fn mixed_host() -> Host {
    let host = Host::new();
    for path in [
        "app-misc/foo/foo-1.0-9.xpak",
        "app-misc/foo/foo-1.0-10.xpak",
        "acct-user/q/q-0-1.xpak",
        "acct-group/q-0.tbz2",
        "a/b/c/d/notes.xpak",
    ] {
        host.put(path, &xpak(&entries(&[("WHERE", path)]), PAYLOAD));
    }
    host.sh("cd binpkgs; touch app-misc/building-1.xpak README
        ln -s acct-group/q-0.tbz2 link-1.tbz2; ln -s acct-user linked; mkfifo fifo-1.xpak");
    host
}

#[test]
fn each_package_is_exactly_one_folder() {
    let host = mixed_host();
    let mount = host.mount();
    assert_eq!(
        names(&mount),
        [
            "acct-group:q-0",
            "acct-user:q-0",
            "foo-1.0",
            "foo-1.0-9",
            "notes"
        ]
    );
    assert_eq!(
        text(mount.join("foo-1.0/WHERE")),
        "app-misc/foo/foo-1.0-10.xpak"
    );
}

#[test]
fn the_tree_layout_mirrors_source_as_it_changes() {
    let host = mixed_host();
    let mount = host.mount_with("-o layout=tree");
    let folders = host.sh("cd mnt; find * -name WHERE -printf '%h\\n' | sort");
    assert_eq!(
        folders,
        "a/b/c/d/notes\nacct-group/q-0\nacct-user/q/q-0-1\napp-misc/foo/foo-1.0-10\napp-misc/foo/foo-1.0-9\n"
    );
    host.sh("echo new >mnt/a/b/c/d/notes/WHERE; mv binpkgs/a/b binpkgs/moved");
    eventually("the move", || {
        names(&mount) == ["acct-group", "acct-user", "app-misc", "moved"]
    });
    assert_eq!(text(mount.join("moved/c/d/notes/WHERE")), "new\n");
}

#[test]
fn source_may_be_one_file_whose_index_is_above_it() {
    let (host, path) = (
        Host::with(Format::Gpkg, &["foo", "bar"]),
        Format::Gpkg.path("foo"),
    );
    host.put(
        "app-misc/foo/foo-2.0-1.xpak",
        &xpak(&sample("foo"), PAYLOAD),
    );
    let mount = host.start(&format!("xpakfs -f binpkgs/{path}"), "mnt");
    assert_eq!(names(&mount), ["foo-1.0"]);
    save(mount.join("foo-1.0/USE"), "new").unwrap();
    host.assert_indexed(&[&path]);
    fs::remove_file(host.source.join(path)).unwrap();
    eventually("the removal", || names(&mount).is_empty());
}

#[test]
fn folders_cannot_be_made_removed_or_renamed() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    for script in [
        "mkdir new",
        "mkdir foo-1.0/new",
        "rmdir foo-1.0",
        "mv foo-1.0 bar",
        "touch file",
        "ln -s x foo-1.0/LINK",
        "mkfifo foo-1.0/F",
    ] {
        assert_has(
            &host.fails(&format!("cd mnt; {script}")),
            "Operation not permitted",
        );
    }
}

#[test]
fn a_long_listing_has_each_folder_once() {
    let host = Host::with(Format::Xpak, &numbered(1500));
    let mount = host.mount();
    let mut expected: Vec<_> = numbered(1500)
        .iter()
        .map(|name| format!("{name}-1.0"))
        .collect();
    expected.sort();
    // The second comes from the kernel's cache.
    assert_eq!([names(&mount), names(&mount)], [expected.clone(), expected]);
}
