//! RPM headers, judged by rpm itself.

use crate::support::*;

const SPEC: &str = "Name: hello
Version: 2.0
Release: 1
Epoch: 3
Summary: A greeting
Summary(de): Ein Gruss
License: MIT
BuildArch: noarch
Requires: bash >= 4, coreutils
%description
Two
lines.
%install
mkdir -p %{buildroot}/opt; echo hi >%{buildroot}/opt/a; echo ho >%{buildroot}/opt/b
%post
true
%files
/opt/*
";

/// Compares each tag that this rpm knows with what it prints, and returns how many there were.
pub fn assert_matches_rpm(host: &Host, package: &Path, folder: &Path) -> usize {
    let known = host.sh("rpm --querytags");
    // rpm makes these up or rewrites them as it loads a header.
    let is_synthetic =
        |name: &str| name.starts_with("HEADERI") || ["OLDFILENAMES", "FILECLASS"].contains(&name);
    let signatures = [
        ("signature.SIZE", "SIGSIZE"),
        ("signature.MD5", "SIGMD5"),
        ("signature.SHA256", "SHA256HEADER"),
        ("signature.RSA", "RSAHEADER"),
    ];
    let tags = names(folder).into_iter().filter_map(|name| {
        let tag = signatures
            .iter()
            .find(|(ours, _)| *ours == name)
            .map_or(&*name, |(_, theirs)| theirs)
            .to_owned();
        (known.lines().any(|line| line == tag) && !is_synthetic(&tag)).then_some((name, tag))
    });
    let compare = |(name, tag): &(String, String)| {
        let output = host
            .command("rpm")
            .args([
                "-qp",
                "--nosignature",
                "--nodigest",
                "--qf",
                &format!("[%{{{tag}}}\n]"),
            ])
            .arg(package)
            .output()
            .unwrap();
        let ours = fs::read(folder.join(name)).unwrap();
        let is_same = output.stdout == ours
            || output.stdout == format!("{}\n", hex::encode(&ours)).as_bytes();
        assert!(
            is_same,
            "{name} of {package:?}: {} != {}",
            ours.escape_ascii(),
            output.stdout.escape_ascii()
        );
    };
    tags.inspect(compare).count()
}

fn built_host() -> Host {
    let host = Host::new();
    fs::write(host.root.join("hello.spec"), SPEC).unwrap();
    host.sh(
        "rpmbuild --quiet -ba hello.spec; cp rpmbuild/RPMS/*/*.rpm rpmbuild/SRPMS/*.rpm binpkgs",
    );
    host
}

#[test]
fn tags_are_what_rpm_prints() {
    let host = built_host();
    host.sh("mkdir -m 700 gnupg
        gpg -q --batch --passphrase '' --quick-generate-key key@example.org rsa2048 sign never
        cp binpkgs/hello-2.0-1.noarch.rpm binpkgs/signed.rpm
        rpmsign --addsign -D '_gpg_name key@example.org' -D \"__gpg $(command -v gpg)\" binpkgs/signed.rpm");
    let mount = host.mount();
    for name in ["hello-2.0-1.noarch", "hello-2.0-1.src", "signed"] {
        assert!(
            assert_matches_rpm(
                &host,
                &host.source.join(format!("{name}.rpm")),
                &mount.join(name)
            ) > 40
        );
    }
    assert_eq!(
        host.sh("cd mnt/signed; cat SUMMARY BASENAMES FILEMODES; test -s signature.RSA"),
        "A greeting\na\nb\n33188\n33188\n"
    );
}

#[test]
fn an_rpm_is_read_only_and_a_truncated_one_is_damaged() {
    let host = built_host();
    host.sh("head -c -1 binpkgs/hello-2.0-1.src.rpm >binpkgs/short.rpm");
    let mount = host.mount();
    assert_eq!(
        errno(save(mount.join("hello-2.0-1.src/NAME"), "x")),
        libc::EROFS
    );
    assert_eq!(
        errno(fs::remove_file(mount.join("hello-2.0-1.src/NAME"))),
        libc::EROFS
    );
    assert_eq!(errno(fs::read_dir(mount.join("short"))), libc::EIO);
    assert_has(&mount.log(), "RPMs are read-only");
}
