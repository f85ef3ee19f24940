//! The real emerge builds packages, and installs them once they are edited.

use crate::signed::host_with_keys;
use crate::support::*;

fn emerge_installs_the_edits(format: Format) {
    let host = Host::with_portage(format);
    host.portage("emerge -B foo bar");
    let mount = host.mount();
    assert_eq!(text(mount.join("foo-1.0/CFLAGS")), "-O2 -pipe\n");
    host.sh(
        "cd mnt/foo-1.0; sed -i s/O2/O3/ CFLAGS; echo 'ssl? ( app-misc/bar )' >RDEPEND
        sed -i '/GREETING=/s/hello/howdy/' environment",
    );

    host.portage("emaint binhost --check; xpakfs check binpkgs; emerge -K foo");
    assert_eq!(host.installed("foo", "CFLAGS"), "-O3 -pipe\n");
    assert_eq!(host.installed("bar", "PF"), "bar-1.0\n");
    assert_eq!(
        host.sh("cat prefix/{foo,bar}.greeting prefix/usr/share/foo.txt"),
        "howdy\nhello\nfoo\n"
    );
    assert_eq!(mount.finish(), "");
}

#[test]
fn emerge_installs_an_edited_xpak() {
    emerge_installs_the_edits(Format::Xpak);
}

#[test]
fn emerge_installs_an_edited_gpkg() {
    emerge_installs_the_edits(Format::Gpkg);
}

#[test]
fn a_stanza_is_what_portage_would_have_written() {
    let host = Host::with_portage(Format::Gpkg);
    host.portage("emerge -B foo");
    let _mount = host.mount();
    host.sh(
        "cd mnt/foo-1.0; echo 'a/b  c/d' >PDEPEND; echo 2 >SLOT; echo arm >CHOST
        echo other >repository; rm LICENSE; : >IUSE; sync IUSE",
    );
    // emerge writes REPO_REVISIONS, and emaint does not.
    let stanzas = || host.sh("sed -e '1,/^$/d' -e /^REPO_REVISIONS/d binpkgs/Packages");
    let ours = stanzas();
    host.portage("rm binpkgs/Packages*; emaint binhost --fix");
    assert_eq!(ours, stanzas());
}

#[test]
fn every_kind_of_save_evaluates_use_conditionals_in_the_stanza() {
    let host = host_with_keys();
    host.portage("emerge -B foo bar");
    let assert_evaluated = |rdepend: &str| {
        assert_has(&host.index(), &format!("\nRDEPEND: {rdepend}\n"));
        assert_has(&host.index(), "\nLICENSE: BSD\n");
        assert!(!host.index().contains('?'));
    };
    let mount = host.mount();
    host.sh(
        "cd mnt/foo-1.0; echo 'ssl? ( BSD ) doc? ( FDL-1.3 )' >LICENSE
        echo 'doc ssl static-libs' >IUSE
        echo 'app-misc/bar[static-libs?] doc? ( app-misc/absent )' >RDEPEND",
    );
    mount.finish();
    assert_evaluated("app-misc/bar");
    host.portage("xpakfs check binpkgs; emerge -pK foo");

    let key = "-o sign=editor@example.org";
    host.sh("xpakfs sign --key editor@example.org binpkgs");
    assert_evaluated("app-misc/bar");
    host.sh(&format!(
        "xpakfs move {key} --rule 'move app-misc/bar app-misc/baz' \
            --rule 'move app-misc/foo app-misc/copy' binpkgs"
    ));
    assert_evaluated("app-misc/baz");
    host.sh(&format!("xpakfs undo {key} binpkgs"));
    assert_evaluated("app-misc/bar");
}

#[test]
fn an_emptied_group_of_an_old_eapi_stays_installable_through_a_save_and_a_reindex() {
    let host = Host::with_portage(Format::Gpkg);
    host.portage("sed -i s/EAPI=8/EAPI=6/ repo/app-misc/foo/*.ebuild; emerge -B foo");
    let _mount = host.mount();
    host.portage(
        "echo '|| ( doc? ( app-misc/absent ) )' >mnt/foo-1.0/RDEPEND; sync mnt
        xpakfs check --deps --reindex mnt; emerge -pK foo",
    );
}

#[test]
fn two_mounts_and_emerge_at_once_lose_no_entry_and_no_stanza() {
    for format in FORMATS {
        let host = Host::with_portage(format);
        host.portage("emerge -B foo");
        let mounts = ["one", "two"].map(|name| host.start("xpakfs -f binpkgs", name));
        let counts = thread::scope(|scope| {
            let emerge = scope.spawn(|| host.portage("emerge -B bar; emerge -B bar; touch built"));
            let writers = [0, 1].map(|writer| {
                let (folder, built) = (mounts[writer].join("foo-1.0"), host.root.join("built"));
                scope.spawn(move || {
                    let turns = (1..2000).take_while(|_| !built.exists());
                    turns
                        .inspect(|turn| {
                            save(folder.join(format!("W{writer}_{turn}")), "x").unwrap()
                        })
                        .count()
                })
            });
            emerge.join().unwrap();
            writers.map(|writer| writer.join().unwrap())
        });
        mounts.iter().for_each(|mount| mount.sync().unwrap());

        let entries = unpack(&host.bytes(&format.path("foo"))).0;
        assert_eq!(
            ["W0_", "W1_"].map(|prefix| entries
                .iter()
                .filter(|(name, _)| name.starts_with(prefix))
                .count()),
            counts
        );
        assert_eq!(host.index().matches("CPV: ").count(), 3);
        host.portage("xpakfs check binpkgs; emaint binhost --check; emerge -K foo");
    }
}

#[test]
fn every_field_that_portage_indexes_follows_its_entry() {
    let host = Host::with_portage(Format::Gpkg);
    host.portage("emerge -B foo");
    let fields = host.portage(
        "python -c 'import portage
print(*portage.db[portage.root][\"bintree\"]._pkgindex_allowed_pkg_keys)'",
    );
    // These come from the file or from a remote binhost, or are tested under their other names.
    let others = "CPV MD5 MTIME PATH SHA1 SIZE _mtime_ BASE_URI FETCHCOMMAND PKGINDEX_URI \
        RESUMECOMMAND REPO_REVISIONS DESC DESCRIPTION REPO repository";
    let mount = host.mount();
    for field in fields.split_whitespace() {
        if !others.split(' ').any(|other| other == field) {
            save(mount.join("foo-1.0").join(field), "a/b").unwrap();
            mount.sync().unwrap();
            assert_has(&host.index(), &format!("\n{field}: a/b\n"));
        }
    }
}

#[test]
fn emerge_takes_a_package_once_its_user_patches_are_removed() {
    if !Host::portage_has("USER_PATCHES", "3.0.83") {
        return;
    }
    let host = Host::with_portage(Format::Gpkg);
    host.portage("emerge -B foo");
    let _mount = host.mount();
    host.sh("echo 0123abcd >mnt/foo-1.0/USER_PATCHES");
    host.fails(". ./env; emerge -K foo");
    host.portage("rm mnt/foo-1.0/USER_PATCHES; emerge -K foo");
}
