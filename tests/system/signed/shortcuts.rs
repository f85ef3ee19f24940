//! The work that saves and `sign` spare themselves, and what they must notice all the same.

use super::{KEYS, distrust, host_with, watch_gpg};
use crate::support::*;

const CACHE: &str = ".cache/xpakfs/signed";

/// How many inner tars gpg is given to verify while `script` runs.
fn verified_by(host: &Host, script: &str) -> usize {
    host.sh(&format!(": >gpg.log; {script}"));
    text(host.root.join("gpg.log"))
        .matches("--verify /")
        .count()
}

fn signed_host(names: &[&str]) -> Host {
    let host = host_with(names);
    host.sh(&format!(
        "{KEYS} make_key other; xpakfs sign --key new@ binpkgs"
    ));
    watch_gpg(&host);
    host
}

#[test]
fn a_sed_that_matches_nothing_runs_no_gpg() {
    let host = signed_host(&["foo"]);
    let _mount = host.mount_with("-o sign=new@");
    let log = host.sh(": >gpg.log; sed -i s/absent// mnt/*/USE; cat gpg.log");
    assert_eq!(log, "");
}

#[test]
fn a_save_verifies_the_payload_only_if_the_trust_rule_turns_on_it() {
    let host = signed_host(&["foo", "bar"]);
    let _mount = host.mount_with("-o sign=other@");
    assert_eq!(verified_by(&host, "sed -i s/ssl/doc/ mnt/foo-1.0/USE"), 1);
    distrust(&host, "new");
    assert_eq!(verified_by(&host, "sed -i s/ssl/doc/ mnt/bar-1.0/USE"), 2);
}

#[test]
fn a_signer_that_is_revoked_between_write_and_close_is_not_vouched_for() {
    let host = signed_host(&["foo"]);
    let path = Format::Gpkg.path("foo");
    let (before, mount) = (host.bytes(&path), host.mount_with("-o sign=other@"));
    // Prepared first, since a program that starts while the file is open would flush it.
    host.sh(&format!(
        "{KEYS} cp gnupg/pubring.kbx sound; revoke new; mv gnupg/pubring.kbx revoked; mv sound gnupg/pubring.kbx"
    ));
    let mut file = File::create(mount.join("foo-1.0/USE")).unwrap();
    file.write_all(b"doc\n").unwrap();
    fs::rename(
        host.root.join("revoked"),
        host.root.join("gnupg/pubring.kbx"),
    )
    .unwrap();
    assert_eq!(errno(close(file)), libc::EROFS);
    for edit in [
        "echo x >USE",
        "echo x >>USE",
        "sed -i s/ssl/x/ USE",
        "rm USE",
    ] {
        assert_has(
            &host.fails(&format!("cd mnt/foo-1.0; {edit}")),
            "Read-only file system",
        );
    }
    assert!(host.bytes(&path) == before);
}

#[test]
fn sign_verifies_again_only_what_has_changed() {
    const SIGN: &str = "xpakfs sign --key new@ binpkgs";
    let host = signed_host(&["foo", "bar"]);
    assert_eq!(verified_by(&host, SIGN), 0);
    assert_eq!(verified_by(&host, "xpakfs check --signatures binpkgs"), 4);
    for (change, verified) in [
        ("touch -c -r binpkgs/*/foo/* binpkgs/*/foo/*", 2),
        ("echo no-greeting >gnupg/gpg.conf", 4),
        ("rm -r .cache", 4),
        (&format!("chmod g+w {CACHE}"), 4),
        (&format!("sed -i '1s/signed 1/signed 2/' {CACHE}"), 4),
        (&format!("truncate -s -1 {CACHE}"), 2),
    ] {
        assert_eq!(
            verified_by(&host, &format!("{change}; {SIGN}")),
            verified,
            "{change}"
        );
        assert_eq!(verified_by(&host, SIGN), 0, "{change}");
    }
    assert_has(
        &host.sh("xpakfs sign --key other@ binpkgs"),
        "signed 2 packages",
    );
    assert_has(&host.sh(SIGN), "signed 2 packages");

    host.sh("sed -i s/days/DAYS/ binpkgs/*/foo/*");
    assert_has(&host.fails(SIGN), "badly signed");
    assert_has(
        &host.fails(&format!("{KEYS} revoke new; {SIGN}")),
        "cannot sign with the key",
    );
}

#[test]
fn the_cache_is_bounded_and_never_another_users() {
    const SIGN: &str = "xpakfs sign --key new@ binpkgs";
    let host = signed_host(&["foo"]);
    let (header, cache) = (b"xpakfs signed 1\n", host.root.join(CACHE));
    fs::write(&cache, [&header[..], &random_bytes(5 << 20)].concat()).unwrap();
    assert_eq!([SIGN; 2].map(|script| verified_by(&host, script)), [2, 0]);
    assert_eq!(fs::read(&cache).unwrap().len(), header.len() + (4 << 20));
    if has_root() {
        assert_eq!(
            verified_by(&host, &format!("chown nobody {CACHE}; {SIGN}")),
            2
        );
        host.sh(&format!(
            "rm -r .cache/*; chown nobody .cache; {SIGN}; rmdir .cache"
        ));
    }
}

#[test]
fn a_signature_that_can_expire_is_never_remembered() {
    const SIGN: &str = "xpakfs sign --key new@ binpkgs";
    let host = host_with(&["foo"]);
    host.sh(&format!(
        "echo default-sig-expire 1y >gnupg/gpg.conf; {SIGN}"
    ));
    watch_gpg(&host);
    assert_eq!(verified_by(&host, SIGN), 2);
    assert_eq!(
        verified_by(&host, &format!("rm gnupg/gpg.conf; {SIGN}; {SIGN}")),
        4
    );
}

#[test]
fn a_second_run_changes_nothing_when_gpg_conf_adds_a_signer() {
    let host = signed_host(&["foo"]);
    for added in ["third", "other", "third new other"] {
        let sign = "rm -rf .cache; xpakfs sign --key other@ binpkgs";
        let second = host.sh(&format!(
            "{KEYS} gpg -k third@ >&2 || make_key third; printf 'local-user %s@\n' {added} >gnupg/gpg.conf
            {sign} >&2; {sign}; xpakfs check --signatures binpkgs"
        ));
        assert_eq!(
            second,
            "signed 0 packages; 1 already signed, 0 passed over\n"
        );
    }
    // KEY has to be among the signers, whichever keys gpg.conf adds.
    let script = "echo local-user other@ >gnupg/gpg.conf; xpakfs sign --key new@ binpkgs";
    assert_has(&host.sh(script), "signed 1 package");
}
