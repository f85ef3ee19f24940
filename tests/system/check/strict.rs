//! `-o strict`.

use crate::support::*;

#[test]
fn a_save_that_brings_in_a_fault_is_refused_and_changes_nothing() {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mount = host.mount_with("-o strict");
        let before = (host.bytes(&path), host.index());
        let vim = |copy| {
            format!(
                "vim -Nu NONE -i NONE -es -V1 --cmd 'set backupskip= backupcopy={copy}' '+s/^/>=/' +w '+q!' RDEPEND"
            )
        };
        for (script, complaint) in [
            ("sed -i 's/^/>=/' RDEPEND", "Invalid argument"),
            ("env echo '>=dev-libs/old' >RDEPEND", "Invalid argument"),
            ("rm SLOT", "Invalid argument"),
            ("rm environment.bz2", "Invalid argument"),
            ("truncate -s 20 environment.bz2", "Invalid argument"),
            ("sed -i s/app/dev/ CATEGORY", "Invalid argument"),
            (&vim("yes"), "Close failed"),
            (&vim("no"), "Close failed"),
        ] {
            assert_has(&host.fails(&format!("cd mnt/foo-1.0; {script}")), complaint);
            assert!((host.bytes(&path), host.index()) == before, "{script}");
        }
        // The shell's own echo ignores what `close` says.
        host.sh("echo dev-libs/new-1 >mnt/foo-1.0/RDEPEND");
        assert!((host.bytes(&path), host.index()) == before);
        eventually("the old value", || {
            text(mount.join("foo-1.0/RDEPEND")) == "dev-libs/old\n"
        });
        assert_eq!(host.leftovers(), "");

        let log = mount.finish();
        for reason in [
            r#"RDEPEND has ">=dev-libs/old", which has an operator but no valid version"#,
            r#"RDEPEND has "dev-libs/new-1", which has a version but no operator"#,
            r#"CATEGORY has "dev-misc", which does not match the directory"#,
            "SLOT is missing",
            "environment.bz2 is truncated",
        ] {
            assert_has(&log, reason);
        }
    }
}

#[test]
fn an_old_fault_stops_neither_other_edits_nor_its_own_repair() {
    let host = Host::new();
    let faulty = with(
        without(sample("foo"), "environment.bz2"),
        "RDEPEND",
        "one two\n",
    );
    let path = host.add(Format::Xpak, "foo", &faulty);
    let _mount = host.mount_with("-o strict");
    host.fails("sed -i 's/$/ three/' mnt/foo-1.0/RDEPEND");
    host.sh("cd mnt/foo-1.0; sed -i s/O2/O3/ CFLAGS; sed -i s,one,a/b, RDEPEND; sed -i s,two,c/d, RDEPEND");
    assert_eq!(host.entry(&path, "RDEPEND"), "a/b c/d\n");
}

#[test]
fn an_edit_that_spoils_another_entry_is_refused() {
    let host = Host::new();
    let more = [
        ("EAPI", "8\n"),
        ("IUSE", "doc\n"),
        ("IUSE_EFFECTIVE", "doc prefix\n"),
        ("DEPEND", "doc? ( a/b:= )\n"),
    ];
    host.add(
        Format::Gpkg,
        "foo",
        &[sample("foo"), entries(&more)].concat(),
    );
    let mount = host.mount_with("-o strict");
    assert_eq!(errno(save(mount.join("foo-1.0/EAPI"), "4\n")), libc::EINVAL);
    assert_eq!(
        errno(save(mount.join("foo-1.0/IUSE"), "ssl\n")),
        libc::EINVAL
    );
    save(mount.join("foo-1.0/EAPI"), "7\n").unwrap();
}

#[test]
fn a_payload_that_does_not_match_its_stanza_is_refused() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    host.sh("cd binpkgs/app-misc/foo; sed -i s/days/DAYS/ *; touch -d @9 *");
    let (mount, before) = (host.mount_with("-o strict"), host.bytes(&path));
    assert_eq!(
        errno(save(mount.join("foo-1.0/CFLAGS"), "-O3\n")),
        libc::EINVAL
    );
    assert_eq!(host.bytes(&path), before);
    assert_has(&mount.log(), "does not match");
}
