//! Tables of keys, keyrings and `gpg.conf` files, in which Portage's own verifier is the judge of
//! `check --signatures`.

use std::collections::BTreeSet;

use super::{KEYS, wrap_gpg};
use crate::support::*;

/// The keyring that both contenders verify with.
const CLIENT: &str = "prefix/etc/portage/gnupg";
const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Everything is made and signed in 2020, so whatever lasts a day has expired by now.
const IN_2020: &str = r#"
    configure() { printf '%s\n' 'faked-system-time 20200101T000000!' "$@" >gnupg/gpg.conf; }
    add_subkey() { gpg -q --batch --passphrase '' --quick-add-key $(print_of $1) ed25519 sign $2; }
    sign() { configure "${@:3}"; xpakfs sign --key "<$2@example.org>" binpkgs/app-misc/$1; }
    mkdir -m 700 gnupg; configure
"#;

fn host_with(names: &[&str], script: &str) -> Host {
    let host = Host::with_portage(Format::Gpkg);
    host.fill(Format::Gpkg, names);
    host.sh(&format!("{KEYS} {IN_2020} {script}; rm gnupg/gpg.conf"));
    host
}

/// Gives the client the signer's public keys and trust, and then runs `change` in its keyring.
fn set_up_client(host: &Host, change: &str) {
    host.sh(&format!(
        "{KEYS} rm -rf {CLIENT}; mkdir -m 755 {CLIENT}
        install -m 644 gnupg/pubring.kbx gnupg/trustdb.gpg {CLIENT}
        cd {CLIENT}; export GNUPGHOME=$PWD; {change}"
    ));
}

fn package_name(line: &str) -> Option<String> {
    let (_, below) = line.split_once("app-misc/")?;
    Some(below.split_once('/')?.0.to_owned())
}

/// The findings, once it is known that the check has left the keyring as it was.
fn findings(host: &Host, as_user: &str) -> String {
    let keyring = || {
        host.run(&format!("find {CLIENT} -printf '%p %i %T@ %C@\n'"))
            .stdout
    };
    let before = keyring();
    let outcome = host.run(&format!(
        "GNUPGHOME=$PWD/{CLIENT} {as_user} xpakfs check --signatures binpkgs"
    ));
    assert_eq!(keyring(), before);
    let status = i32::from(!outcome.stdout.is_empty());
    assert_eq!((outcome.status, &*outcome.stderr), (status, ""));
    outcome.stdout
}

fn refused_by_portage(host: &Host) -> BTreeSet<String> {
    let refused = host.portage(&format!(
        "FEATURES=binpkg-request-signature BINPKG_GPG_VERIFY_GPG_HOME=$PWD/{CLIENT} \
         python '{PROJECT}/tests/system/signed/portage_verifier.py' binpkgs/*/*/*"
    ));
    refused.lines().filter_map(package_name).collect()
}

#[test]
fn every_kind_of_key_is_judged_as_portage_does() {
    if !has_root() {
        return;
    }
    // The package, its signer and gpg.conf, and the finding. `{N}` is the signer's Nth fingerprint.
    #[rustfmt::skip]
    let table = [
        ("trusted", "good", "", ""),
        ("rsa", "rsa", "", ""),
        ("subkey", "sub", "", ""),
        ("textmode", "good", "textmode", ""),
        ("untrusted", "stranger", "", "the key {0}, which is untrusted"),
        ("unknown", "gone", "", "which is unknown"),
        ("expired", "old", "", "the key {0}, which has expired"),
        ("revoked", "lost", "", "the key {0}, which is revoked"),
        ("lapsed", "good", "'default-sig-expire 1d'", "the key {0}, whose signature has expired"),
        ("subkeyexpired", "oldsub", "", "the subkey {1}, which has expired"),
        ("subkeyrevoked", "lostsub", "", "the subkey {1}, which is revoked"),
        ("primaryexpired", "oldprimary", "", "the key {0}, which has expired"),
        ("besideexpired", "good", "'local-user <old@example.org>'", ""),
        ("besiderevoked", "good", "'local-user <lost@example.org>'", ""),
        ("besideuntrusted", "stranger", "'local-user <good@example.org>'", ""),
        ("besideunknown", "good", "'local-user <gone@example.org>'", "which is unknown"),
        ("nonetrusted", "stranger", "'local-user <old@example.org>'", "the key {0}, which is untrusted"),
    ];
    let signing = table.map(|(name, key, conf, _)| format!("sign {name} {key} {conf}"));
    let host = host_with(
        &table.map(|row| row.0),
        &format!(
            r"for name in good sub stranger gone lost oldsub lostsub; do make_key $name; done
            make_key old 1d; make_key oldprimary 1d
            gpg -q --batch --passphrase '' --quick-generate-key rsa@example.org rsa2048 sign never
            add_subkey oldsub 1d; for name in sub lostsub oldprimary; do add_subkey $name never; done
            {}; : >gnupg/gpg.conf
            printf 'key 1\nrevkey\ny\n0\n\ny\nsave\n' |
                gpg -q --batch --no-tty --command-fd 0 --edit-key $(print_of lostsub)
            revoke lost; forget gone; set_trust stranger 3; gpg -q --check-trustdb",
            signing.join("\n")
        ),
    );
    set_up_client(&host, ":");
    let (findings, refused) = (findings(&host, ""), refused_by_portage(&host));
    for (name, key, _, expected) in table {
        let is_about = |line: &&str| package_name(line).as_deref() == Some(name);
        let finding = findings.lines().find(is_about);
        assert_eq!(
            finding.is_some(),
            refused.contains(name),
            "{name}: {findings}"
        );
        assert_eq!(finding.is_none(), expected.is_empty(), "{name}: {findings}");
        let prints = host.run(&format!(
            "gpg -k --with-colons '<{key}@example.org>' | awk -F: '/^fpr/ {{ print $10 }}'"
        ));
        let fill = |text: String, (at, print)| text.replace(&format!("{{{at}}}"), print);
        let expected = prints
            .stdout
            .lines()
            .enumerate()
            .fold(expected.into(), fill);
        assert_has(finding.unwrap_or_default(), &expected);
    }
    assert_eq!(findings.lines().count(), refused.len(), "{findings}");

    // What clients accept, a mount may edit and `sign` may take over.
    let mount = host.mount_with("-o sign=rsa@example.org");
    save(mount.join("besideexpired-1.0/USE"), "doc\n").unwrap();
    assert_eq!(mount.finish(), "");
    host.sh("xpakfs sign --key rsa@example.org binpkgs/app-misc/besideexpired");
}

/// A package signed by a trusted key. The keyring also holds a key `spare`, and one that has
/// expired since the trustdb was last checked.
fn host_with_one_package() -> Host {
    host_with(
        &["foo"],
        "make_key good; make_key spare; make_key unrelated 1d; sign foo good; gpg -q --check-trustdb",
    )
}

#[test]
fn every_kind_of_keyring_is_judged_as_portage_does() {
    if !has_root() {
        return;
    }
    const OUTDATED: &str = "out of date, and emerge does not update it; run gpg --check-trustdb";
    const PRIVATE: &str = "as nobody: Permission denied (os error 13); let everyone read it";
    const BROKEN: &str = "gnupg: the keyring cannot be used";
    const DISTRUST: &str = "set_trust good 3; gpg -q --check-trustdb";
    let certify = format!(
        "{DISTRUST}; print=$(print_of good); GNUPGHOME=$HOME/gnupg gpg -q --batch --yes --keyring \
         $PWD/pubring.kbx --no-default-keyring --trustdb-name $PWD/trustdb.gpg \
         --no-auto-check-trustdb -u spare@ --quick-lsign-key $print; chmod a+r *"
    );
    // A change to the keyring, and the one finding.
    #[rustfmt::skip]
    let table = [
        (":", ""),
        (DISTRUST, "foo-1.0-1.gpkg.tar: is signed by the key"),
        ("set_trust good 3", ""),
        (&certify, OUTDATED),
        (&format!("{certify}; gpg -q --check-trustdb"), ""),
        ("rm trustdb.gpg", OUTDATED),
        ("echo rubbish >trustdb.gpg", BROKEN),
        ("rm *", "gnupg: the keyring holds no keys"),
        ("rm -r $PWD", BROKEN),
        ("chmod 700 .", PRIVATE),
        ("chmod 711 .", ""),
        ("chmod 600 trustdb.gpg", PRIVATE),
        ("chmod 600 pubring.kbx", PRIVATE),
        ("echo digest-algo none >gpg.conf", BROKEN),
        ("echo digest-algo none >gpg.conf; chmod 600 gpg.conf", ""),
        ("printf '%s\n' verbose no-greeting 'keyid-format long' >gpg.conf", ""),
        ("echo no-armor >gpg.conf", "gnupg: gpg.conf has no-armor"),
        ("echo trust-model always >gpg.conf", "gnupg: gpg.conf has trust-model always"),
        (&format!("{DISTRUST}; line=\"trusted-key $(print_of good)\"; echo $line >gpg.conf"), OUTDATED),
        ("mv pubring.kbx other.kbx; printf '%s\n' no-default-keyring 'keyring other.kbx' >gpg.conf", ""),
    ];
    let host = host_with_one_package();
    for (change, expected) in table {
        set_up_client(&host, change);
        let findings = findings(&host, "");
        let refused = refused_by_portage(&host);
        assert_eq!(
            findings.lines().count(),
            refused.len(),
            "{change}: {findings}"
        );
        assert_eq!(
            findings.is_empty(),
            expected.is_empty(),
            "{change}: {findings}"
        );
        assert!(findings.contains(expected), "{change}: {findings}");
    }
}

#[test]
fn a_keyring_need_not_be_writable_nor_public_unless_emerge_needs_it() {
    if !has_root() {
        return;
    }
    let host = host_with_one_package();
    set_up_client(&host, ":");
    assert_eq!(findings(&host, NOBODY), "");
    host.sh("xpakfs check --signatures binpkgs");
    let finding = host
        .run(&format!("{NOBODY} xpakfs check --signatures binpkgs"))
        .stdout;
    assert_has(&finding, "Permission denied (os error 13); set GNUPGHOME");

    host.sh(&format!(
        "chmod 700 {CLIENT}; echo 'GPG_VERIFY_USER_DROP=\"\"' >>prefix/etc/portage/make.conf"
    ));
    assert_eq!(findings(&host, ""), "");
    assert!(refused_by_portage(&host).is_empty());
}

/// GnuPG 2.2 knows neither store. So a script in front of gpg finds the keybox where the store
/// would have its keys, and leaves the file that GnuPG 2.4.7 or Sequoia's gpg 0.13 leaves.
#[test]
fn a_store_that_gpg_must_write_is_copied_and_is_of_no_use_to_nobody() {
    if !has_root() {
        return;
    }
    let host = host_with_one_package();
    for (keys, left, problem) in [
        (
            "public-keys.d/pubring.db",
            "public-keys.d/pubring.db.lock",
            "with use-keyboxd, gpg must write to public-keys.d",
        ),
        (
            "pubring.cert.d/f2/cbc5d1",
            "pubring.cert.d/index.sqlite",
            "Sequoia's gpg must write to pubring.cert.d",
        ),
    ] {
        set_up_client(&host, &format!("install -D pubring.kbx {keys}; rm *.kbx"));
        let store = format!("cd $GNUPGHOME; touch {left}; cp -n {keys} pubring.kbx");
        wrap_gpg(&host, &store);
        let finding = format!("gnupg: {problem}, but emerge verifies as nobody; ");
        assert_has(&findings(&host, ""), &finding);
        assert_eq!(findings(&host, "GPG_VERIFY_USER_DROP="), "");
    }

    host.sh("rm bin/gpg");
    set_up_client(&host, "mkdir -m 700 public-keys.d pubring.cert.d");
    assert_eq!(findings(&host, ""), "");
    set_up_client(&host, "echo use-keyboxd >common.conf");
    assert_has(&findings(&host, ""), "take use-keyboxd out of common.conf");
}

#[test]
fn a_failure_of_gpg_is_one_finding_and_blames_no_package() {
    let host = super::host_with(&numbered(3));
    host.sh("xpakfs sign --key new@ binpkgs");
    for failure in ["exit 2", "kill -KILL $$"] {
        for when in ["*", "*--verify*"] {
            wrap_gpg(&host, &format!("case $* in {when}) {failure}; esac"));
            let outcome = host.run("xpakfs check --signatures binpkgs");
            assert_eq!(
                (outcome.status, outcome.stdout.lines().count()),
                (1, 1),
                "{outcome:?}"
            );
            assert_has(
                &outcome.stdout,
                "/gnupg: the keyring cannot be used: gpg failed",
            );
        }
    }
}
