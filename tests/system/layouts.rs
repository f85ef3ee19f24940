//! Binhosts as operators have them: with links, snapshots and backups.

use crate::support::*;

const MOVE: &str = "xpakfs move --rule 'move dev-libs/old dev-libs/new'";
const SIGN: &str = "xpakfs sign --key signer@example.org";
const SNAPSHOT: &str = ".snapshots/1/snapshot";
const LINK_INDEX: &str =
    "cd binpkgs; mkdir .gen-1; mv Packages* .gen-1; ln -s .gen-1 .gen; ln -s .gen/Packages* .";

/// Has gpkgs of `foo` and `bar`, and a key.
fn host_with_key() -> Host {
    let host = Host::with(Format::Gpkg, &["bar", "foo"]);
    host.sh("mkdir -m 700 gnupg
        gpg -q --batch --passphrase '' --quick-generate-key signer@example.org ed25519 sign");
    host
}

/// Adds a snapshot, and the copy that rsync keeps until the end of a transfer.
fn add_hidden_copies(host: &Host) {
    host.sh(&format!(
        "cp -a binpkgs copy; cd binpkgs; mkdir -p .snapshots/1 app-misc/foo/.~tmp~
        mv ~/copy {SNAPSHOT}; cp -p app-misc/foo/* app-misc/foo/.~tmp~"
    ));
}

/// The names and contents of all files below these directories.
fn contents(host: &Host, dirs: &str) -> String {
    host.sh(&format!(
        "cd binpkgs; find {dirs} -type f -exec md5sum {{}} + | sort"
    ))
}

/// Moves a package, and its stanza with it.
fn relocate(host: &Host, from: &str, to: &str) {
    host.sh(&format!(
        "cd binpkgs; rm -f Packages.gz; mkdir -p $(dirname {to}); mv {from} {to}
        sed -i 's,^PATH: {from},PATH: {to},' $(realpath Packages)"
    ));
}

#[test]
fn an_index_is_read_through_a_symlink_and_never_written_through_it() {
    let host = Host::with(Format::Gpkg, &["bar", "foo"]);

    host.sh(&format!("xpakfs check --reindex binpkgs; {LINK_INDEX}"));
    let before = contents(&host, ".gen-1");
    for arguments in ["binpkgs", "--reindex binpkgs", "binpkgs/app-misc/foo"] {
        assert_eq!(host.sh(&format!("xpakfs check {arguments} 2>&1")), "");
    }

    host.sh("rm binpkgs/app-misc/bar/*");
    for flags in ["", "--reindex", "--reindex --dry-run"] {
        let outcome = host.run(&format!("xpakfs check {flags} binpkgs | sed 's/;.*//'"));
        assert_eq!((outcome.status, &*outcome.stderr), (1, ""));
        assert_eq!(
            outcome.stdout,
            "Packages: cannot be written: it is a symlink to .gen/Packages\n\
             Packages.gz: cannot be written: it is a symlink to .gen/Packages.gz\n\
             app-misc/bar/bar-1.0-1.gpkg.tar: has a stanza but no file\n"
        );
    }
    assert_has(
        &host.fails(&format!("{MOVE} binpkgs")),
        "binpkgs/Packages: it is a symlink to .gen/Packages",
    );
    assert_eq!(contents(&host, ".gen-1"), before);
}

#[test]
fn reindexing_names_an_index_that_is_a_symlink_to_nothing() {
    let host = Host::with(Format::Xpak, &["foo"]);
    host.sh(&format!("{LINK_INDEX}; rm .gen"));
    let outcome = host.run("xpakfs check --reindex binpkgs");
    assert_eq!(outcome.status, 1);
    assert_has(&outcome.stdout, "it is a symlink to .gen/Packages;");
}

#[test]
fn an_index_without_packages_of_its_own_is_left_alone() {
    for dir in ["backup", "app-misc", "app-misc/foo"] {
        let host = Host::with(Format::Xpak, &["foo"]);
        let copy = host.bytes("Packages");
        host.put(&format!("{dir}/Packages"), &copy);
        let new = host.add(Format::Gpkg, "new", &sample("new"));
        let outcome = host.run("xpakfs check --reindex binpkgs && xpakfs check binpkgs");
        assert_eq!((outcome.status, &*outcome.stdout), (0, ""), "{dir}");
        assert_has(
            &outcome.stderr,
            &format!("{dir}/Packages has no packages of its own, and is left alone"),
        );
        assert_eq!(host.bytes(&format!("{dir}/Packages")), copy);
        host.assert_indexed(&[new]);
    }
}

#[test]
fn a_pkgdir_below_source_is_reindexed_even_if_all_its_packages_are_new() {
    let host = Host::with(Format::Xpak, &["old"]);
    let new = host.add(Format::Xpak, "new", &sample("new"));
    host.sh("rm -r binpkgs/app-misc/old; xpakfs check --reindex .");
    host.assert_indexed(&[new]);
    assert!(!host.index().contains("old-1.0"));
}

#[test]
fn no_command_sees_or_changes_what_is_in_a_hidden_directory() {
    let host = host_with_key();
    add_hidden_copies(&host);
    // A snapshot can catch a save halfway, and need not be sound.
    host.sh(&format!(
        "cd binpkgs/{SNAPSHOT}/app-misc; rm bar/*; touch bar/.bar-1.0-1.gpkg.tar.xpakfs2-2 e-1.tbz2"
    ));
    let hidden = || contents(&host, ".snapshots app-misc/foo/.~tmp~");
    let before = hidden();

    let mount = host.mount();
    assert_eq!(names(&mount), ["bar-1.0", "foo-1.0"]);
    host.sh("sed -i s/ssl/gtk/ mnt/*/USE");
    assert_eq!(mount.finish(), "");
    let said = host.sh(&format!("{MOVE} binpkgs; {SIGN} binpkgs"));
    assert_has(&said, "updated 2; 0 passed over");
    assert_has(&said, "signed 2 packages; 0 already signed, 0 passed over");
    assert_eq!(host.sh("xpakfs check --fix --reindex binpkgs 2>&1"), "");
    assert_eq!(hidden(), before);
}

#[test]
fn a_snapshot_costs_a_command_no_look_into_it() {
    let host = Host::with(Format::Xpak, &["foo"]);
    add_hidden_copies(&host);
    host.sh("strace -fo trace -e trace=%file xpakfs check binpkgs");
    assert!(!text(host.root.join("trace")).contains(".snapshots"));
}

#[test]
fn a_source_that_is_hidden_is_a_binhost_of_its_own() {
    let host = host_with_key();
    add_hidden_copies(&host);
    let (live, source) = (host.index(), format!("binpkgs/{SNAPSHOT}"));
    let mount = host.start(&format!("xpakfs -f {source}"), "mnt");
    assert_eq!(names(&mount), ["bar-1.0", "foo-1.0"]);
    assert_has(&host.sh(&format!("{MOVE} {source}")), "updated 2;");
    assert_has(&host.sh(&format!("{SIGN} {source}")), "signed 2 packages");
    assert_eq!(host.sh(&format!("xpakfs check {source} 2>&1")), "");
    // The index above a hidden directory has no claim to what it does not list.
    assert_eq!(host.sh("xpakfs check binpkgs/app-misc/foo/.~tmp~ 2>&1"), "");
    assert_eq!(host.index(), live);
}

#[test]
fn a_save_through_the_tree_layout_into_a_snapshot_changes_only_the_snapshot() {
    let host = Host::with(Format::Xpak, &["foo"]);
    add_hidden_copies(&host);
    let live = || contents(&host, "Packages Packages.gz app-misc/foo/foo-1.0-1.xpak");
    let (before, mount) = (live(), host.mount_with("-o layout=tree"));
    assert_eq!(names(&mount), [".snapshots", "app-misc"]);
    host.sh(&format!(
        "echo new | tee mnt/{{{SNAPSHOT}/app-misc/foo,app-misc/foo/.~tmp~}}/foo-1.0-1/USE; sync mnt
        grep -x 'USE: new' binpkgs/{SNAPSHOT}/Packages; xpakfs check binpkgs/{SNAPSHOT}"
    ));
    assert_eq!(live(), before);
}

#[test]
fn a_file_that_the_index_lists_in_a_hidden_directory_is_a_package() {
    for dir in [".pool", "app-misc/.old"] {
        let (host, path) = (host_with_key(), format!("{dir}/foo-1.0-1.gpkg.tar"));
        relocate(&host, &Format::Gpkg.path("foo"), &path);
        let unlisted = format!("{dir}/foo-1.0-2.gpkg.tar");
        host.put(&unlisted, &host.bytes(&path));
        let before = host.bytes(&unlisted);

        let mount = host.mount();
        assert_eq!(names(&mount), ["bar-1.0", "foo-1.0"]);
        host.sh("echo new >mnt/foo-1.0/USE; sync mnt");
        assert_has(&host.index(), "USE: new\n");
        assert_has(&host.sh(&format!("{MOVE} binpkgs")), "updated 2;");
        assert_has(&host.sh(&format!("{SIGN} binpkgs")), "signed 2 packages");
        assert_eq!(host.sh("xpakfs check binpkgs 2>&1"), "");
        assert_eq!(host.bytes(&unlisted), before);
        let found = host.run(&format!("touch -d @9 binpkgs/{path}; xpakfs check binpkgs"));
        assert_has(&found.stdout, &format!("{path}: has the right content"));
    }
}

#[test]
fn a_mount_follows_what_the_index_lists_in_hidden_directories() {
    for (options, setup) in [
        ("-o poll=0", ""),
        ("-o poll=0", LINK_INDEX),
        ("-o poll=0.05", ""),
    ] {
        let host = Host::with(Format::Xpak, &["foo"]);
        host.sh(setup);
        let mount = host.mount_with(options);
        let shows = |folders: &[&str]| eventually(&folders.join(" "), || names(&mount) == folders);
        add_hidden_copies(&host);
        host.put(".pool/a/bar-1.tbz2", &xpak(&sample("bar"), PAYLOAD));
        host.add(Format::Xpak, "later", &sample("later"));
        shows(&["foo-1.0", "later-1.0"]);

        let list = "printf 'CPV: a/bar-1\\nPATH: .pool/a/bar-1.tbz2\\n\\n' >>binpkgs/Packages";
        host.sh(list);
        shows(&["bar-1", "foo-1.0", "later-1.0"]);
        let rebuilt = with(sample("bar"), "USE", "rebuilt");
        host.put(".pool/a/bar-1.tbz2", &xpak(&rebuilt, PAYLOAD));
        eventually("the rebuild", || text(mount.join("bar-1/USE")) == "rebuilt");
        host.sh("mv binpkgs/app-misc/later binpkgs/app-misc/.later
            sed -i --follow-symlinks /pool/d binpkgs/Packages");
        shows(&["foo-1.0"]);
    }
}

#[test]
fn a_mount_notices_a_first_index_that_lists_a_hidden_file() {
    let host = Host::new();
    host.put(".pool/bar-1.tbz2", &xpak(&sample("bar"), PAYLOAD));
    let mount = host.mount_with("-o poll=0");
    assert!(names(&mount).is_empty());
    host.put("Packages", b"VERSION: 0\n\nPATH: .pool/bar-1.tbz2\n\n");
    eventually("the listed file", || names(&mount) == ["bar-1"]);
}

#[test]
fn a_listed_package_behind_a_symlink_is_checked_and_every_other_command_names_it() {
    let path = Format::Gpkg.path("foo");
    for link in ["app-misc/foo", &path] {
        for target in ["~/elsewhere", "~/binpkgs/pool"] {
            let host = host_with_key();
            host.sh(&format!(
                "cd binpkgs; mkdir {target}; mv {link} {target}; ln -s {target}/* {link}"
            ));
            let (before, obstacle) = (host.bytes(&path), format!("{link} is a symlink"));
            let mount = host.mount();
            host.add(Format::Gpkg, "bar", &sample("bar"));
            assert_eq!(names(&mount), ["bar-1.0"]);
            assert_has(&mount.finish(), &format!("{path} is not shown: {obstacle}"));

            for command in [MOVE, SIGN] {
                for flag in ["--dry-run", ""] {
                    let outcome = host.run(&format!("{command} {flag} binpkgs"));
                    assert_eq!(outcome.status, 1);
                    assert_has(&outcome.stderr, &format!("passed over {path}: {obstacle}"));
                    assert_has(&outcome.stdout, " 1 passed over");
                }
            }
            assert_eq!(host.bytes(&path), before);
            let reindex = "xpakfs check --reindex binpkgs 2>&1; xpakfs check binpkgs";
            assert_eq!(
                host.sh(&format!("touch -d @9 binpkgs/{path}; {reindex}")),
                ""
            );
            assert_has(&host.index(), &host.stanza(&path));
        }
    }
}

#[test]
fn stanzas_behind_a_symlink_to_nothing_stay() {
    let host = Host::with(Format::Xpak, &["bar", "foo"]);
    host.sh("mv binpkgs/app-misc unmounted; ln -s ../disk binpkgs/app-misc");
    let outcome = host.run("xpakfs check --reindex binpkgs");
    assert_eq!((outcome.status, outcome.stdout.lines().count()), (1, 1));
    assert_has(&outcome.stdout, "app-misc: is a symlink to nothing");
    assert_has(&host.fails(&format!("{MOVE} binpkgs")), "foo-1.0-1.xpak");
    host.sh("mv unmounted disk; xpakfs check binpkgs");
    host.assert_indexed(&["bar", "foo"].map(|name| Format::Xpak.path(name)));
}

#[test]
fn a_listed_file_with_an_odd_path_is_named_and_a_missing_one_is_left_to_check() {
    for odd in ["app-misc/foo.bin", "../outside/foo-1.0.tbz2"] {
        let host = Host::with(Format::Xpak, &["foo", "gone"]);
        host.sh(&format!("rm binpkgs/app-misc/gone/*; {MOVE} -n binpkgs"));
        relocate(&host, &Format::Xpak.path("foo"), odd);
        let complaint = host.fails(&format!("{MOVE} binpkgs"));
        assert_has(
            &complaint,
            &format!("passed over {odd}: the index lists it"),
        );
        assert_eq!(complaint.lines().count(), 1);
    }
}

#[test]
fn a_save_finds_the_stanza_of_a_package_at_any_depth() {
    for dir in [".pool/app-misc/foo", "a/b/c/d/foo"] {
        let host = Host::with(Format::Xpak, &["foo"]);
        let path = format!("{dir}/foo-1.0-1.xpak");
        relocate(&host, &Format::Xpak.path("foo"), &path);
        let _mount = host.mount();
        host.sh("echo new >mnt/foo-1.0/USE; sync mnt; xpakfs check binpkgs");
        assert_has(&host.index(), &host.stanza(&path));
    }
}

#[test]
fn dependencies_are_met_by_the_packages_of_the_binhost_and_by_no_others() {
    let host = Host::new();
    let need = "app-misc/lib[elibc_glibc]";
    let top = with(with(sample("top"), "RDEPEND", need), "EAPI", "8");
    let lib = with(with(sample("lib"), "USE", "elibc_glibc"), "EAPI", "8");
    host.add(Format::Xpak, "top", &top);
    let path = host.add(Format::Xpak, "lib", &without(lib, "RDEPEND"));
    host.sh(
        "xpakfs check --reindex binpkgs; sed -i '1i IUSE_IMPLICIT: elibc_glibc' binpkgs/Packages",
    );
    relocate(&host, &path, ".pool/lib-1.0-1.xpak");
    host.sh(LINK_INDEX);
    let check = "xpakfs check --deps binpkgs/app-misc/top";
    host.sh(&format!("{check}; xpakfs check --deps binpkgs"));
    host.sh("sed -i --follow-symlinks '/^CPV.*lib/,/^$/d' binpkgs/Packages");
    assert_has(&host.run(check).stdout, need);
}
