//! Ordinary users and NFS, in a virtual machine. It is slow, so each boot does much.

use std::sync::{Mutex, PoisonError};

use crate::support::*;

const CLIENTS: [&str; 3] = ["one", "two", "three"];
const EDITS: usize = 6;

/// Runs a script of `tests/system/guest` with its arguments, and returns its output.
fn in_guest(host: &Host, script: &str) -> String {
    // Two guests at once would starve the other tests.
    static RUNNING: Mutex<()> = Mutex::new(());
    let _alone = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
    // Other users may be unable to reach the binary where it was built.
    let start =
        format!("cp bin/xpakfs /usr/local/bin; exec bash '{PROJECT}'/tests/system/guest/{script}");
    fs::write(host.root.join("start"), start).unwrap();
    host.sh(&format!(
        "rm bin/xpakfs; strip -o bin/xpakfs '{XPAKFS}'; '{PROJECT}/scripts/guest' . start"
    ))
}

#[test]
fn an_ordinary_user_mounts_edits_and_undoes() {
    let host = Host::with(Format::Gpkg, &["foo", "bar"]);
    assert_eq!(in_guest(&host, "user.sh"), "fuse.xpakfs\nundone\nssl\n");
    let [foo, bar] = ["foo", "bar"].map(|name| Format::Gpkg.path(name));
    assert_eq!(host.entry(&foo, "USE"), "kept\n");
    assert_eq!(host.entry(&bar, "USE"), "ssl\n");
    host.assert_indexed(&[foo, bar]);
}

fn clients_and_portage_lose_no_entry_and_no_stanza(nfs_version: &str) {
    let numbered = |stem: &'static str| (1..=EDITS).map(move |number| format!("{stem}{number}"));
    let add = |host: &Host, name: &str| host.add(Format::Xpak, name, &sample(name));
    let host = Host::with_portage(Format::Xpak);
    let shared = add(&host, "shared");
    // Each of these is saved only once, so no later save makes up for a lost stanza.
    for name in CLIENTS.into_iter().flat_map(numbered) {
        add(&host, &name);
    }
    host.portage("emaint binhost --fix; mkdir built");
    for name in numbered("new") {
        let package = Format::Xpak.build(&sample(&name), PAYLOAD);
        fs::write(host.root.join(format!("built/{name}-1.0-1.xpak")), package).unwrap();
    }

    in_guest(&host, &format!("writers.sh {nfs_version} {EDITS}"));

    let mut expected = with(sample("shared"), "RDEPEND", "dev-libs/new\n");
    expected = with(expected, "LAST", "last\n");
    for client in CLIENTS {
        for name in numbered(client) {
            expected = with(expected, &name, format!("{client}\n"));
            let flags = host.entry(&Format::Xpak.path(&name), "USE");
            assert_eq!(flags, format!("ssl\n{client}\n"));
        }
    }
    let mut entries = host.entries(&shared);
    entries.sort();
    expected.sort();
    assert_eq!(entries, expected);
    assert_eq!(host.index().matches("\nCPV: ").count(), 1 + 4 * EDITS);
    host.portage("xpakfs check binpkgs; emaint binhost --check");
    host.sh("rm -f binpkgs/.Packages.portage_lockfile");
    assert_eq!(host.leftovers(), "");
    // A host that ends with a prefix has its test run again with each older Portage.
    host.sh("rm -r prefix");
}

#[test]
fn nfs_4_clients_and_portage_lose_no_entry_and_no_stanza() {
    clients_and_portage_lose_no_entry_and_no_stanza("4.2");
}

#[test]
fn nfs_3_clients_and_portage_lose_no_entry_and_no_stanza() {
    clients_and_portage_lose_no_entry_and_no_stanza("3");
}

#[test]
fn a_save_that_loses_its_lock_lands_on_top_of_the_others_or_fails() {
    let host = Host::new();
    let [early, late] = ["early", "late"].map(|name| {
        let path = format!("{name}/{}", Format::Xpak.path(name));
        host.put(&path, &Format::Xpak.build(&sample(name), PAYLOAD));
        host.sh(&format!("xpakfs check --reindex binpkgs/{name}"));
        path
    });
    assert_eq!(
        in_guest(&host, "outage.sh"),
        "early is saved\nlate has failed\nand so has sync\nssl\n"
    );
    assert_eq!(host.entry(&early, "LOST"), host.entry(&early, "OTHER"));
    assert_eq!(host.entry(&early, "RDEPEND"), "dev-libs/new\n");
    // In the kernel, the command's long wait would back off to half a minute.
    assert!(!text(host.root.join("locking")).contains("SETLKW"));
    assert!(get(&host.entries(&late), "LOST").is_some());
    assert_has(
        &text(host.root.join("stopped.log")),
        "a save by another host may be undone",
    );
    host.sh("xpakfs check binpkgs/early; xpakfs check binpkgs/late");
}
