//! Signed gpkgs, as the real Portage signs and verifies them.

use crate::support::*;

mod agent;
mod binhost;
mod shortcuts;
mod verdicts;

const PATH: &str = "app-misc/foo/foo-1.0-1.gpkg.tar";

const KEYS: &str = r#"
    make_key() { gpg -q --batch --passphrase '' --quick-generate-key $1@example.org ed25519 sign ${2:-never}; }
    print_of() { gpg -k --with-colons "<$1@example.org>" | awk -F: '/^fpr/ { print $10; exit }'; }
    forget() { gpg -q --batch --yes --delete-secret-and-public-key $(print_of $1); }
    set_trust() { echo $(print_of $1):$2: | gpg -q --import-ownertrust; }
    revoke() { sed s/^:-/-/ gnupg/openpgp-revocs.d/$(print_of $1).rev | gpg -q --import; }
"#;

/// Sample gpkgs, and a keyring with the key `new`.
fn host_with(names: &[impl AsRef<str>]) -> Host {
    let host = Host::with(Format::Gpkg, names);
    host.sh(&format!("{KEYS} mkdir -m 700 gnupg; make_key new"));
    host
}

/// Puts a script in front of gpg. `first` sees gpg's arguments, and runs in the host's directory.
fn wrap_gpg(host: &Host, first: &str) {
    let real = host.sh("rm -f bin/gpg; command -v gpg");
    let (root, real) = (host.root.display(), real.trim());
    let script = format!("#!/bin/sh\ncd {root}; {first}\nexec {real} \"$@\"");
    fs::write(host.root.join("wrapper"), script).unwrap();
    // A file that this process has written may still be open in another test's child.
    host.sh("install wrapper bin/gpg");
}

/// Has each run of gpg add its arguments to `gpg.log`.
fn watch_gpg(host: &Host) {
    wrap_gpg(host, "echo \"$*\" >>gpg.log");
}

/// Portage, and a keyring with the keys `builder` and `editor`.
pub fn host_with_keys() -> Host {
    let host = Host::with_portage(Format::Gpkg);
    host.sh(r#"
        mkdir -m 700 gnupg
        for name in builder editor; do gpg -q --batch --passphrase '' --quick-generate-key $name@example.org ed25519 sign never; done
        gpg -q --check-trustdb
        cat >>prefix/etc/portage/make.conf <<EOF
BINPKG_GPG_SIGNING_BASE_COMMAND="gpg --sign --armor [PORTAGE_CONFIG]"
BINPKG_GPG_SIGNING_GPG_HOME="$GNUPGHOME"
BINPKG_GPG_SIGNING_KEY="builder@example.org"
BINPKG_GPG_VERIFY_GPG_HOME="$GNUPGHOME"
GPG_VERIFY_USER_DROP=""
GPG_VERIFY_GROUP_DROP=""
EOF"#);
    host
}

/// With a package that `builder` has signed.
fn signed_host() -> Host {
    let host = host_with_keys();
    host.portage("FEATURES=binpkg-signing emerge -B foo");
    host
}

#[test]
fn without_a_key_it_is_readable_and_every_change_is_refused() {
    let host = signed_host();
    let before = host.bytes(PATH);
    let mount = host.start("env GNUPGHOME=/nowhere xpakfs -f binpkgs", "mnt");
    assert_eq!(
        host.sh("cat mnt/foo-1.0/SLOT; stat -c %a mnt/foo-1.0/SLOT"),
        "0\n444\n"
    );
    for script in [
        ": >>SLOT",
        "touch NOTES",
        "mv SLOT SLOT~",
        "mv SLOT OTHER",
        "rm -f SLOT",
        "sed -i s/0/1/ SLOT",
    ] {
        assert_has(
            &host.fails(&format!("cd mnt/foo-1.0; {script}")),
            "Read-only file system",
        );
    }
    assert_has(
        &mount.finish(),
        "foo-1.0-1.gpkg.tar: the package is signed; use -o sign=KEY",
    );
    assert!(host.bytes(PATH) == before);
}

#[test]
fn an_undo_of_the_mount_point_signs_with_the_mounts_key() {
    let host = signed_host();
    let mount = host.mount_with("-o sign=editor@example.org");
    host.sh("sed -i s/O2/O3/ mnt/foo-1.0/CFLAGS");
    assert_has(&host.sh("xpakfs undo mnt"), "restored");
    assert_eq!(mount.finish(), "");
    let manifest = format!("tar -xOf binpkgs/{PATH} foo-1.0-1/Manifest | gpg --verify 2>&1");
    assert_has(&host.sh(&manifest), "Good signature from \"editor@");
}

#[test]
fn with_a_key_a_save_and_its_undo_are_signed_again() {
    let host = signed_host();
    let image = |host: &Host| {
        members(&host.bytes(PATH))
            .into_iter()
            .filter(|(name, _)| name.contains("/image"))
            .collect::<Vec<_>>()
    };
    let old_image = image(&host);
    let mount = host.mount_with("-o sign=editor@example.org");
    host.sh("sed -i s/O2/O3/ mnt/foo-1.0/CFLAGS; echo a >mnt/foo-1.0/NOTES");
    assert_eq!(mount.finish(), "");

    assert_has(&host.fails("xpakfs undo --last 1 binpkgs"), "-o sign=KEY");
    host.sh("xpakfs undo --last 1 -o sign=editor@example.org binpkgs");
    assert_has(
        &host.sh(&format!(
            "tar -xOf binpkgs/{PATH} foo-1.0-1/Manifest | gpg --verify 2>&1"
        )),
        "Good signature from \"editor@",
    );
    host.portage(
        "xpakfs check binpkgs; FEATURES=binpkg-request-signature emerge -K foo
        test ! -e prefix/var/db/pkg/*/*/NOTES",
    );
    assert_eq!(
        (host.installed("foo", "CFLAGS"), image(&host)),
        ("-O3 -pipe\n".to_owned(), old_image)
    );
}

#[test]
fn what_does_not_verify_is_never_signed() {
    let host = signed_host();
    let good = members(&host.bytes(PATH));
    let rebuilt = |members: &Entries| {
        tar(
            "top",
            members
                .iter()
                .map(|(path, content)| (path.split_once('/').unwrap().1, &**content)),
        )
    };
    let mut bad_image = good.clone();
    bad_image[3].1[20] ^= 1;
    host.put("image-1.gpkg.tar", &rebuilt(&bad_image));
    let mut bad_manifest = good.clone();
    bad_manifest[5].1 = String::from_utf8_lossy(&good[5].1)
        .replace("DATA gpkg-1", "DATA  gpkg-1")
        .into();
    host.put("manifest-1.gpkg.tar", &rebuilt(&bad_manifest));

    let mount = host.mount_with("-o sign=editor@example.org");
    let assert_refused = |folder: &str| {
        assert_eq!(
            errno(File::create(mount.join(folder).join("SLOT"))),
            libc::EROFS,
            "{folder}"
        )
    };
    assert_refused("image-1");
    assert_refused("manifest-1");
    host.sh("gpg --batch --yes --delete-secret-and-public-key $(gpg -k --with-colons builder@ | awk -F: '/^fpr/ { print $10 }')");
    assert_refused("foo-1.0");
    assert_eq!(
        mount.log().matches("does not verify").count(),
        3,
        "{}",
        mount.log()
    );
}

#[test]
fn a_missing_key_fails_at_mount_time() {
    let host = Host::new();
    let outcome = host.run("mkdir -m 700 gnupg; xpakfs -o sign=nobody@example.org binpkgs mnt");
    assert_eq!(outcome.status, 1);
    assert_has(
        &outcome.stderr,
        "cannot sign with the key nobody@example.org",
    );
    let keyring = format!("No secret key; the keyring was {}/", host.root.display());
    assert_has(&outcome.stderr, &format!("{keyring}gnupg,"));
    let complaint = host.fails("mkdir -m 700 .gnupg; env -u GNUPGHOME xpakfs sign --key K binpkgs");
    assert_has(&complaint, &format!("{keyring}.gnupg,"));
}

/// Makes the keyring know `name`'s key without trusting it.
fn distrust(host: &Host, name: &str) {
    host.sh(&format!(
        "{KEYS} set_trust {name} 3; gpg -q --check-trustdb"
    ));
}

#[test]
fn a_save_does_not_launder_the_signature_of_an_untrusted_key() {
    let host = signed_host();
    host.sh("gpg -q --batch --passphrase '' --quick-generate-key stranger@example.org ed25519 sign never");
    let mount = host.mount_with("-o sign=stranger@example.org");
    host.sh("sed -i /GREETING=/s/hello/owned/ mnt/foo-1.0/environment");
    mount.finish();
    distrust(&host, "stranger");
    // A copy in which the stranger has also added a signature to the image's.
    host.sh(&format!(
        r#"tar -xf binpkgs/{PATH}; cd foo-1.0-1; sig=image.tar.zst.sig
        gpg -abu stranger@ <image.tar.zst >>$sig
        line="DATA $sig $(stat -c %s $sig) BLAKE2B $(b2sum <$sig | cut -c-128) SHA512 $(sha512sum <$sig | cut -c-128)"
        grep ^DATA Manifest | sed "s/^DATA $sig .*/$line/" | gpg --clearsign -u stranger@ >../signed
        mv ../signed Manifest; cd ..; tar -cf binpkgs/added-1.gpkg.tar foo-1.0-1/*"#
    ));

    let mount = host.mount_with("-o sign=editor@example.org");
    for folder in ["foo-1.0", "added-1"] {
        let refusal = host.fails(&format!("sed -i s/O2/O3/ mnt/{folder}/CFLAGS"));
        assert_has(&refusal, "Read-only file system");
    }
    assert_eq!(mount.finish().matches("not fully trusted").count(), 2);
    host.fails(". ./env; FEATURES=binpkg-request-signature emerge -K foo");
    assert!(!host.root.join("prefix/foo.greeting").exists());
}

#[test]
fn a_package_with_one_signer_can_be_edited_again_and_again_whatever_the_trust() {
    let host = signed_host();
    distrust(&host, "builder");
    distrust(&host, "editor");
    for flags in ["-O1", "-O3"] {
        let mount = host.mount_with("-o sign=editor@example.org");
        save(mount.join("foo-1.0/CFLAGS"), flags).unwrap();
        assert_eq!(mount.finish(), "");
    }
}
