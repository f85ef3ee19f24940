//! Keys with passphrases, and gpg-agent under load.

use super::{KEYS, host_with, watch_gpg, wrap_gpg};
use crate::support::*;

/// Adds the key `locked`, and a pinentry that counts its prompts in `asked`. It answers the first
/// and would leave any other waiting, until the agent ends.
fn lock_a_key(host: &Host, algorithm: &str, agent_options: &str) {
    host.sh(&format!(
        r#"cat >pinentry <<EOF
#!/bin/sh
echo \$\$ >$PWD/pinentry.pid
echo OK
while read -r request rest; do
    if [ "\$request" = GETPIN ]; then
        echo asked >>$PWD/asked
        [ \$(wc -l <$PWD/asked) = 1 ] || continue
        echo D secret
    fi
    echo OK
done
EOF
        chmod +x pinentry
        printf '%s\n' "pinentry-program $PWD/pinentry" 's2k-count 65536' {agent_options} >gnupg/gpg-agent.conf
        gpgconf --reload gpg-agent
        gpg -q --batch --passphrase secret --quick-generate-key locked@example.org {algorithm} sign
        gpgconf --reload gpg-agent"#
    ));
}

fn prompts(host: &Host) -> usize {
    text(host.root.join("asked")).lines().count()
}

/// A mount with the key `locked`, of the signed package `foo`.
fn mount_locked(agent_options: &str) -> (Host, Mount) {
    let host = host_with(&["foo"]);
    host.sh("xpakfs sign --key new@ binpkgs");
    lock_a_key(&host, "ed25519", agent_options);
    watch_gpg(&host);
    let mount = host.mount_with("-o sign=locked@");
    (host, mount)
}

#[test]
fn a_protected_rsa_key_serves_many_cores_with_one_prompt() {
    let host = host_with(&numbered(24));
    lock_a_key(&host, "rsa4096", "");
    assert_has(
        &host.sh("XPAKFS_JOBS=64 xpakfs sign --key locked@ binpkgs"),
        "signed 24 packages",
    );
    let mount = host.start(
        "env XPAKFS_JOBS=64 xpakfs -f -o sign=locked@ binpkgs",
        "mnt",
    );
    host.sh("ls -d mnt/*/USE | xargs -P24 -n1 sh -c 'echo doc >$0'");
    assert_eq!(mount.finish(), "");
    assert_eq!(host.index().matches("USE: doc\n").count(), 24);
    assert_eq!(prompts(&host), 1);
}

#[test]
fn many_cores_stay_within_the_usual_limit_on_descriptors() {
    let host = host_with(&numbered(140));
    // Runs of gpg wait at a gate, so that as many pile up as xpakfs allows.
    wrap_gpg(
        &host,
        r"case $* in *--verify\ /*) echo >>started; flock -s gate true; esac",
    );
    let limited = "ulimit -n 1024; export XPAKFS_JOBS=1000";
    host.sh(&format!("{limited}; xpakfs sign --key new@ binpkgs"));

    let gate = File::create(host.root.join("gate")).unwrap();
    gate.lock().unwrap();
    let started = File::create(host.root.join("started")).unwrap();
    thread::scope(|scope| {
        let check = format!("{limited}; xpakfs check --signatures binpkgs");
        let host = &host;
        scope.spawn(move || host.sh(&check));
        let gate = gate;
        eventually("a full load", || started.metadata().unwrap().len() >= 32);
        drop(gate);
    });
}

#[test]
fn a_mount_keeps_the_agent_from_forgetting() {
    let (host, mount) = mount_locked("'default-cache-ttl 4'");
    // These are more than a second apart, so six outlast the agent's patience.
    eventually("the key's use while the mount is idle", || {
        text(host.root.join("gpg.log"))
            .matches("--no-autostart")
            .count()
            >= 6
    });
    host.sh("echo doc >mnt/foo-1.0/USE");
    assert_eq!(mount.finish(), "");
    assert_has(&host.index(), "USE: doc\n");
    assert_eq!(prompts(&host), 1);
}

#[test]
fn a_daemon_keeps_the_agent_awake_too() {
    let (host, mount) = mount_locked("'default-cache-ttl 9'");
    mount.finish();
    host.sh(": >gpg.log; xpakfs -o sign=locked@ binpkgs mnt");
    eventually("the key's use by the daemon", || {
        text(host.root.join("gpg.log")).contains("--no-autostart")
    });
    host.sh("fusermount3 -u mnt");
}

#[test]
fn a_pinentry_that_never_answers_is_asked_once_and_edits_fail() {
    let (host, mount) = mount_locked("");
    host.sh("gpgconf --reload gpg-agent");
    for _ in 0..2 {
        let complaint = host.fails("echo doc >mnt/foo-1.0/USE");
        assert_has(&complaint, "Required key not available");
    }
    assert_eq!(prompts(&host), 2);

    // The remedy that the log names, once the prompt is closed.
    let log = mount.log();
    let remedy = log.lines().find_map(|line| line.split_once("run: "));
    host.sh("kill $(cat pinentry.pid); rm asked");
    host.sh(remedy.unwrap().1);
    host.sh("echo gtk >mnt/foo-1.0/USE");
    mount.finish();
    assert_has(&host.index(), "USE: gtk\n");
}

#[test]
fn writers_that_find_the_key_locked_try_it_three_at_a_time() {
    let host = host_with(&numbered(8));
    host.sh("xpakfs sign --key new@ binpkgs");
    lock_a_key(&host, "ed25519", "");
    wrap_gpg(
        &host,
        "case $* in *--ttyname*) printf + >>tries; sleep 0.3; printf - >>tries; esac",
    );
    let mount = host.mount_with("-o sign=locked@");
    host.sh("echo pinentry-program /bin/false >gnupg/gpg-agent.conf; gpgconf --reload gpg-agent");
    for _ in 0..2 {
        host.fails("ls -d mnt/*/USE | xargs -P8 -n1 sh -c 'echo doc >$0'");
    }
    mount.finish();
    let (mut running, mut most) = (0, 0);
    for mark in text(host.root.join("tries")).chars() {
        running += if mark == '+' { 1 } else { -1 };
        most = most.max(running);
    }
    assert!((1..=3).contains(&most), "{most}");
}

#[test]
fn a_pinentry_that_answers_by_itself_keeps_a_mount_signing() {
    for agent_options in ["", "'default-cache-ttl 0'"] {
        let host = host_with(&["foo"]);
        host.sh("xpakfs sign --key new@ binpkgs");
        lock_a_key(&host, "ed25519", agent_options);
        host.sh("sed -i /continue/d pinentry");
        let mount = host.mount_with("-o sign=locked@");
        host.sh("gpgconf --reload gpg-agent; echo doc >mnt/foo-1.0/USE
            gpgconf --reload gpg-agent; sed -i s/doc/gtk/ mnt/foo-1.0/USE");
        let has_warned = mount.finish().contains("each save will ask");
        assert_eq!(has_warned, !agent_options.is_empty());
        assert_has(&host.index(), "USE: gtk\n");
    }
}

#[test]
fn a_forgotten_passphrase_fails_open_or_write_and_prompts_nobody() {
    for agent_options in ["", "no-allow-loopback-pinentry"] {
        let (host, mount) = mount_locked(agent_options);
        let mut held = File::options()
            .append(true)
            .open(mount.join("foo-1.0/SLOT"))
            .unwrap();
        host.sh("echo doc >mnt/foo-1.0/USE");
        // The new agent has the system's pinentry, and a terminal on which that could ask.
        let terminal = nix::pty::openpty(None, None).unwrap();
        host.sh(&format!(
            "cp gnupg/gpg-agent.conf .; sed -i /pinentry-program/d gnupg/gpg-agent.conf
            gpgconf --kill gpg-agent
            TERM=vt100 GPG_TTY={} gpg-connect-agent updatestartuptty /bye",
            nix::unistd::ttyname(&terminal.slave).unwrap().display()
        ));
        assert_eq!(errno(held.write_all(b"1")), libc::ENOKEY);
        drop(held);
        for edit in [
            "echo x >USE",
            "echo x >>USE",
            "echo x >NEW",
            "sed -i s/doc/x/ USE",
        ] {
            let complaint = host.fails(&format!("cd mnt/foo-1.0; {edit}"));
            assert_has(&complaint, "Required key not available");
        }
        assert_eq!(text(mount.join("foo-1.0/USE")), "doc\n");
        assert_eq!(rustix::io::ioctl_fionread(&terminal.master), Ok(0));

        // The remedy that the log names.
        let log = mount.log();
        let remedy = log.lines().find_map(|line| line.split_once("run: "));
        host.sh("mv gpg-agent.conf gnupg; gpgconf --reload gpg-agent; rm asked");
        host.sh(remedy.unwrap().1);
        host.sh("echo gtk >mnt/foo-1.0/USE");
        mount.finish();
        assert_has(&host.index(), "USE: gtk\n");
    }
}

#[test]
fn a_passphrase_file_in_gpg_conf_outlasts_the_agents_memory() {
    let host = host_with(&["foo"]);
    lock_a_key(&host, "ed25519", "");
    host.sh(
        r#"echo secret >pass; printf '%s\n' 'pinentry-mode loopback' "passphrase-file $PWD/pass" >gnupg/gpg.conf
        xpakfs sign --key locked@ binpkgs"#,
    );
    let mount = host.mount_with("-o sign=locked@");
    host.sh("gpgconf --reload gpg-agent; echo doc >mnt/foo-1.0/USE; test ! -e asked");
    assert_eq!(mount.finish(), "");
    assert_has(&host.index(), "USE: doc\n");
}

#[test]
fn a_key_that_is_revoked_under_a_mount_fails_open() {
    let host = host_with(&["foo"]);
    host.sh(&format!(
        "{KEYS} make_key own; xpakfs sign --key new@ binpkgs"
    ));
    let _mount = host.mount_with("-o sign=own@");
    let complaint = host.fails(&format!("{KEYS} revoke own; echo x >mnt/foo-1.0/USE"));
    assert_has(&complaint, "Required key not available");
}
