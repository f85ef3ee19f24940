//! `xpakfs sign` and `xpakfs check --signatures`, with the real emerge as the judge.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{KEYS, PATH, distrust, host_with, host_with_keys};
use crate::support::*;

const INSTALL: &str = "FEATURES=binpkg-request-signature emerge -K foo bar";

fn snapshot(host: &Host) -> String {
    host.sh("find binpkgs -type f -printf '%p %i %C@\n' | sort")
}

#[test]
fn emerge_installs_a_binhost_after_signing_and_after_a_change_of_key() {
    let host = host_with_keys();
    host.portage("emerge -B foo; FEATURES=binpkg-signing emerge -B bar");
    let names = |path: &str| host.sh(&format!("tar -tf binpkgs/{path} | cut -d/ -f2"));
    let by_portage = names("app-misc/bar/bar-1.0-1.gpkg.tar");
    let inner_tars = || {
        let all = members(&host.bytes(PATH)).into_iter();
        all.filter(|(name, _)| name.ends_with(".zst"))
            .collect::<Vec<_>>()
    };
    let (unsigned, mount) = (inner_tars(), host.mount());
    host.fails(&format!(". ./env; {INSTALL}"));
    assert_has(
        &host.run("xpakfs check --signatures binpkgs").stdout,
        "foo-1.0-1.gpkg.tar: is unsigned",
    );

    assert_eq!(
        host.sh("xpakfs sign --key builder@example.org mnt"),
        format!("signed {PATH}\nsigned 1 package; 1 already signed, 0 passed over\n")
    );
    assert_eq!(names(PATH), by_portage);
    assert_eq!(errno(File::create(mount.join("foo-1.0/USE"))), libc::EROFS);
    let judge = format!("xpakfs check --signatures binpkgs; emaint binhost --check; {INSTALL}");
    host.portage(&judge);

    host.sh(&format!(
        "{KEYS} xpakfs sign --key editor@example.org binpkgs; forget builder"
    ));
    host.portage(&judge);
    assert!(inner_tars() == unsigned);
    assert_eq!(host.sh("xpakfs log binpkgs") + &host.leftovers(), "");
}

#[test]
fn a_dry_run_a_second_run_and_a_key_that_cannot_sign_change_nothing() {
    let host = host_with(&numbered(15));
    let before = snapshot(&host);
    assert_has(
        &host.fails("xpakfs sign --key absent@ binpkgs"),
        "cannot sign with the key",
    );
    assert!(
        host.sh("xpakfs sign --key new@ --dry-run binpkgs")
            .ends_with("would sign 15 packages; 0 already signed, 0 passed over\n")
    );
    assert_eq!(snapshot(&host), before);

    assert_has(
        &host.sh("TERM=xterm script -qec 'xpakfs sign --key new@ binpkgs' /dev/null"),
        "/15",
    );
    host.assert_indexed(
        &numbered(15)
            .iter()
            .map(|name| Format::Gpkg.path(name))
            .collect::<Vec<_>>(),
    );
    let before = snapshot(&host);
    assert_eq!(
        host.sh("xpakfs sign --key new@ binpkgs"),
        "signed 0 packages; 15 already signed, 0 passed over\n"
    );
    assert_eq!(snapshot(&host), before);
}

#[test]
fn only_good_signatures_of_trusted_or_named_keys_are_replaced() {
    let names = [
        "bad",
        "both",
        "expired",
        "revoked",
        "trusted",
        "unknown",
        "untrusted",
    ];
    let host = host_with(&names);
    host.sh(&format!(
        r#"{KEYS}
        for name in bad revoked trusted unknown untrusted; do make_key $name; done
        echo faked-system-time 20200101T000000! >gnupg/gpg.conf; make_key expired 1d; make_key both 1d
        for name in expired both; do xpakfs sign --key "<$name@example.org>" binpkgs/app-misc/$name; done
        rm gnupg/gpg.conf
        for name in bad revoked trusted unknown untrusted; do
            xpakfs sign --key "<$name@example.org>" binpkgs/app-misc/$name
        done
        for name in {}; do print_of $name >>prints; done
        revoke revoked; revoke both; forget unknown
        sed -i 's/^DATA gpkg-1 0 BLAKE2B/DATA gpkg-1 0\tBLAKE2B/' binpkgs/app-misc/bad/*"#,
        names.join(" ")
    ));
    distrust(&host, "untrusted");
    let assert_reasons = |report: &str, reasons: &[(&str, &str)]| {
        for (name, reason) in reasons {
            let line = report
                .lines()
                .find(|line| line.contains(&format!("/{name}-1.0")) && line.contains("signed"));
            assert_has(line.unwrap_or(report), reason);
        }
    };
    let reasons = [
        ("bad", "badly signed"),
        ("both", "is revoked"),
        ("revoked", "is revoked"),
        ("unknown", "is unknown"),
        ("expired", "has expired"),
        ("untrusted", "is untrusted"),
    ];
    let findings = host.run("xpakfs check --signatures binpkgs").stdout;
    assert_reasons(&findings, &reasons);
    assert!(!findings.contains("/trusted-"), "{findings}");

    let outcome = host.run("xpakfs sign --key new@ binpkgs");
    assert_reasons(&outcome.stderr, &reasons);
    assert_eq!(outcome.status, 1);
    assert_has(
        &outcome.stdout,
        "signed 1 package; 0 already signed, 6 passed over",
    );

    let outcome = host.run("xpakfs sign --key new@ $(sed 's/^/--from /' prints) binpkgs");
    assert_reasons(&outcome.stderr, &reasons[..4]);
    assert_has(
        &outcome.stdout,
        "signed 2 packages; 1 already signed, 4 passed over",
    );
    assert_has(
        &host.fails("xpakfs sign --key new@ --from 0123ABCD binpkgs"),
        "whole fingerprint",
    );
}

#[test]
fn what_fails_its_digests_is_not_signed_but_faulty_entries_are() {
    let host = host_with(&["image", "swapped", "torn"]);
    let swapped = Format::Gpkg.path("swapped");
    host.sh(&format!("cp -p binpkgs/{swapped} old"));
    host.add(
        Format::Gpkg,
        "swapped",
        &with(sample("swapped"), "USE", "gtk\n"),
    );
    host.add(Format::Gpkg, "faulty", &entries(&[("RDEPEND", "|| (")]));
    for name in ["one", "two"] {
        host.add(Format::Xpak, name, &sample(name));
    }
    host.put("other.rpm", b"not its business");
    host.sh(&format!(
        "touch -r old binpkgs/{swapped}; cd binpkgs/app-misc
        sed -i s/days/DAYS/ image/*; truncate -s 2048 torn/*"
    ));
    let outcome = host.run("xpakfs sign --key new@ binpkgs");
    assert_eq!(
        (outcome.status, outcome.stderr.lines().count()),
        (1, 4),
        "{outcome:?}"
    );
    for reason in [
        "image-1.0-1.gpkg.tar: image.tar.zst does not match",
        "swapped-1.0-1.gpkg.tar: it does not match its digests in the index",
        "torn-1.0-1.gpkg.tar",
        "passed over 2 xpaks",
    ] {
        assert_has(&outcome.stderr, reason);
    }
    assert_eq!(
        outcome.stdout,
        "signed app-misc/faulty/faulty-1.0-1.gpkg.tar\nsigned 1 package; 0 already signed, 5 passed over\n"
    );
}

#[test]
fn an_interrupted_run_is_finished_by_the_next() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let host = host_with(&numbered(40));
        let (log, mut command) = (host.root.join("log"), host.command("xpakfs"));
        command.args(["sign", "--key", "new@", "binpkgs"]);
        let mut child = command
            .stdout(File::create(&log).unwrap())
            .stderr(File::create("/dev/null").unwrap())
            .spawn()
            .unwrap();
        eventually("a run of saves", || text(&log).lines().count() > 14);
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        child.wait().unwrap();
        if signal == Signal::SIGINT {
            assert_eq!(host.sh("xpakfs check binpkgs") + &host.leftovers(), "");
        }
        host.sh("xpakfs sign --key new@ binpkgs; xpakfs check --signatures binpkgs");
        assert_eq!(host.leftovers(), "");
    }
}

#[test]
fn a_passphrase_is_asked_for_once() {
    let host = host_with(&numbered(6));
    host.sh(
        r#"gpg -q --batch --passphrase secret --quick-generate-key locked@example.org ed25519 sign
        cat >pinentry <<EOF
#!/bin/sh
echo OK
while read -r request rest; do
    if [ "\$request" = GETPIN ]; then echo asked >>$PWD/asked; echo D secret; fi
    echo OK
done
EOF
        chmod +x pinentry; echo pinentry-program $PWD/pinentry >gnupg/gpg-agent.conf
        gpgconf --reload gpg-agent; xpakfs sign --key locked@ binpkgs"#,
    );
    assert_eq!(text(host.root.join("asked")), "asked\n");
}

#[test]
fn an_image_is_streamed() {
    let host = host_with(&["small"]);
    host.put(
        &Format::Gpkg.path("big"),
        &Format::Gpkg.build(&sample("big"), &vec![0; 96 << 20]),
    );
    let peak = host.sh(
        "python3 -c 'import resource, subprocess
for command in [\"sign --key new@\", \"check --signatures\"]:
    print(subprocess.run(f\"xpakfs {command} binpkgs\".split(), capture_output=True).stdout.count(b\"sign\"))
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss < 64 << 10)'",
    );
    assert_eq!(peak, "4\n0\nTrue\n");
}

#[test]
fn without_a_key_sign_is_still_a_directory_to_mount() {
    let host = Host::with(Format::Xpak, &["foo"]);
    assert_has(&host.fails("xpakfs sign mnt"), "xpakfs sign --key KEY");
    host.sh("mv binpkgs sign");
    for arguments in [
        "sign mnt",
        "sign mnt -o ro",
        "sign -v mnt",
        "-o ro sign mnt",
    ] {
        let script = format!("xpakfs {arguments}; ls mnt; fusermount3 -uz mnt");
        assert_eq!(host.sh(&script), "foo-1.0\n");
    }
    let script = "mv sign binpkgs; mkdir sign; xpakfs binpkgs sign; ls sign; fusermount3 -uz sign";
    assert_eq!(host.sh(script), "foo-1.0\n");
}

#[test]
fn the_recipes_hold_and_save_the_dependents_of_a_moved_package() {
    let host = host_with_keys();
    host.portage(&format!(
        r#"{KEYS} make_key old; make_key new; echo dev-libs >>repo/profiles/categories
        echo 'RDEPEND=">=dev-libs/old-1.2-r1:0 dev-libs/old dev-libs/old[ssl] dev-libs/old-extras"' |
            tee -a repo/app-misc/*/*.ebuild
        emerge -BO foo bar"#
    ));
    host.assert_transcripts_hold("docs/recipes.md", "console signed");
    // For contrast, one package does not follow.
    host.sh("xpakfs undo -o sign=new@example.org binpkgs/app-misc/bar");
    host.portage(
        "mkdir repo/profiles/updates; echo move dev-libs/old dev-libs/new >repo/profiles/updates/1Q-2026
        emaint movebin --fix; FEATURES=binpkg-request-signature emerge -KO foo",
    );
    assert_eq!(host.sh("ls binpkgs/*/*/*"), format!("binpkgs/{PATH}\n"));
}
