//! The manual's hook gets to the signed packages before Portage does, however the tree is synced.

use super::portage::move_in;
use super::*;
use crate::signed::host_with_keys;

/// The manual's block of shell that holds `part`, for the prefix of a host.
fn recipe(part: &str) -> String {
    let page = text(Path::new(PROJECT).join("docs/moves.md"));
    let blocks = page.split("```sh\n").skip(1);
    let mut blocks = blocks.map(|rest| rest.split_once("```").unwrap().0);
    let block = blocks.find(|block| block.contains(part)).unwrap();
    block
        .replace("binhost@", "editor@")
        .replace("/etc/portage", "prefix/etc/portage")
}

/// Signed packages of `foo` and of `bar`, which depends on it and is from the repository `origin`.
fn signed_host(origin: &str) -> Host {
    let host = host_with_keys();
    let bar = with(
        build("app-misc/bar-1.0", 2, "app-misc/foo"),
        "repository",
        origin,
    );
    put(&host, &Format::Gpkg.path("bar"), bar);
    put(
        &host,
        &Format::Gpkg.path("foo"),
        build("app-misc/foo-1.0", 1, ""),
    );
    host.sh("echo dev-libs >>repo/profiles/categories
        xpakfs check --reindex binpkgs; xpakfs sign --key builder@example.org binpkgs");
    host
}

fn install_hook(host: &Host) {
    fs::write(host.root.join("hook"), recipe("#!/bin/sh")).unwrap();
    host.sh("install -D hook prefix/etc/portage/postsync.d/xpakfs-move");
}

/// Adds lines to `repos.conf`. They begin in the section of the main repository.
fn configure(host: &Host, lines: &str) {
    host.sh(&format!(
        r#"echo "PORTAGE_REPOSITORIES+='
{lines}'" >>env"#
    ));
}

/// Makes `dir` a clone of `upstream`, where `foo` then moves.
fn move_upstream_of(host: &Host, dir: &str) {
    host.sh(&format!(
        "mv {dir} upstream; cd upstream; git init -q; git add .
        git config user.name tester; git config user.email tester@example.org; git commit -qm start
        cd ..; git clone -q upstream {dir}"
    ));
    move_in(host, "upstream");
    host.sh("cd upstream; git add .; git commit -qm move");
    configure(host, "sync-type = git\nsync-uri = file://$PWD/upstream");
}

/// Portage finds nothing left to move, and all three packages are there and signed.
#[track_caller]
fn assert_moved(host: &Host) {
    host.portage("emerge --check-news; xpakfs check --signatures binpkgs; emaint movebin --check");
    assert_eq!(packages(host).len(), 3);
}

#[test]
fn the_hook_saves_the_signed_packages_that_a_sync_deletes() {
    let host = signed_host("scratch");
    move_upstream_of(&host, "repo");
    host.portage("cp -a binpkgs start; emerge --sync");
    assert_eq!(packages(&host), [Format::Gpkg.path("foo")]);

    install_hook(&host);
    host.portage(
        "rm -r binpkgs prefix/var/cache/edb/mtimedb; mv start binpkgs
        git -C repo reset -q --hard HEAD@{1}; emerge --sync",
    );
    assert_moved(&host);
}

/// Adds an overlay that only `repos.conf` names, as `mine`.
fn add_overlay(host: &Host) {
    configure(host, "[mine]\nlocation = $PWD/overlay");
    host.sh(r"mkdir -p overlay/{metadata,profiles}
        printf '%s\n' 'masters = scratch' 'thin-manifests = true' >overlay/metadata/layout.conf");
}

#[test]
fn the_hook_knows_the_main_repository_whatever_its_priority() {
    let host = signed_host("mine");
    configure(&host, "priority = 1000");
    add_overlay(&host);
    install_hook(&host);
    move_in(&host, "repo");
    host.portage(
        "echo mine >overlay/profiles/repo_name; prefix/etc/portage/postsync.d/xpakfs-move",
    );
    assert_moved(&host);
}

#[test]
fn the_hook_knows_an_overlay_by_its_section_in_repos_conf() {
    let host = host_with_keys();
    add_overlay(&host);
    host.portage(
        "echo dev-libs >>repo/profiles/categories; mv repo/app-misc overlay
        echo RDEPEND=app-misc/foo >>overlay/app-misc/bar/bar-1.0.ebuild
        FEATURES=binpkg-signing emerge -BO foo bar",
    );
    move_upstream_of(&host, "overlay");
    install_hook(&host);
    host.portage("emerge --sync");
    assert_moved(&host);
}

/// A host with the hook, whose mirror has yesterday's snapshot, in which `foo` has moved.
fn host_with_snapshot() -> Host {
    let host = signed_host("scratch");
    install_hook(&host);
    host.sh("sed -i s/scratch/gentoo/ env repo/profiles/repo_name; cp -a repo gentoo");
    move_in(&host, "gentoo");
    host.sh(
        r#"date +%s >gentoo/metadata/timestamp.x; mkdir -p mirror/snapshots
        for days in 1 2; do
            file=mirror/snapshots/gentoo-$(date -ud "$days days ago" +%Y%m%d).tar.xz
            tar -cJf $file gentoo; md5sum $file >$file.md5sum; echo unsigned >$file.gpgsig
        done
        # An old Portage always verifies a snapshot, with a program that would ask a key server.
        ln -s /bin/true tools/gemato
        install -D /dev/null prefix/usr/share/openpgp-keys/gentoo-release.asc
        cat >>prefix/etc/portage/make.conf <<EOF
FEATURES="\${FEATURES} news"
GENTOO_MIRRORS="$PWD/mirror"
FETCHCOMMAND="cp \\\${URI} \\\${DISTDIR}/\\\${FILE}"
EOF"#,
    );
    host
}

#[test]
fn the_recipe_for_emerge_webrsync_saves_what_the_bare_command_deletes() {
    let unsigned = "emerge-webrsync --no-pgp-verify";
    let host = host_with_snapshot();
    host.portage(&format!(
        "mkdir start; cp -a binpkgs repo start; {unsigned}"
    ));
    assert_eq!(packages(&host), [Format::Gpkg.path("foo")]);

    host.sh("rm -r binpkgs repo prefix/var/cache/edb/mtimedb; mv start/* .");
    host.portage(&recipe("emerge-webrsync").replace("emerge-webrsync", unsigned));
    assert_moved(&host);
}

#[test]
fn the_recipe_for_the_sync_type_webrsync_holds() {
    let host = host_with_snapshot();
    configure(&host, "sync-type = webrsync\nsync-uri = unused");
    host.portage(&format!("{} emerge --sync", recipe("post_sync")));
    assert_moved(&host);
}
