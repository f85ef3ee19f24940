//! An RPM's image, in both forms of cpio.

use sha2::Digest;

use super::*;

const SPEC: &str = "Name: hello
Version: 1
Release: 1
Summary: A greeting
License: MIT
BuildArch: noarch
%description
%install
mkdir -p %{buildroot}/opt/hello/empty; cd %{buildroot}/opt/hello
echo hi >a; ln a b; ln a z; : >nothing; ln nothing nought; seq 100000 >numbers
ln -s numbers link; mkfifo fifo; chmod 2750 numbers; touch ../ghost
%files
/opt/hello
%ghost /opt/ghost
";

/// Builds `binpkgs/NAME.rpm` with one of rpm's payload settings.
fn build(host: &Host, name: &str, setting: &str) {
    build_from(host, SPEC, name, setting);
}

fn build_from(host: &Host, spec: &str, name: &str, setting: &str) {
    fs::write(host.root.join("hello.spec"), spec).unwrap();
    host.sh(&format!(
        "rpmbuild --quiet -bb -D '_binary_payload {setting}' hello.spec
        mv rpmbuild/RPMS/*/*.rpm binpkgs/{name}.rpm"
    ));
}

/// Compares an image with the files that rpm gets out of the package.
#[track_caller]
pub fn assert_installs_alike(host: &Host, path: &str, image: &str) {
    // rpm2archive knows no RPM from before 2000, and rpm2cpio no stripped payload.
    host.sh(&format!(
        "rm -rf judged; mkdir judged; cd judged; umask 022; package=../binpkgs/{path}
        if rpm2archive - <$package >../payload; then tar -xpf ../payload --no-same-owner
        else rpm2cpio $package | cpio -idm --no-absolute-filenames; fi"
    ));
    assert_eq!(describe(host, image), describe(host, "judged"), "{image}");
}

/// Rewrites an uncompressed payload into the form that this rpm uses only for files over 4 GiB.
fn stripped(host: &Host, path: &str) -> Vec<u8> {
    let mut package = host.bytes(path);
    let files = host.sh(&format!("rpm -qlp binpkgs/{path}"));
    let start = memchr::memmem::find(&package, b"070701").unwrap();
    let classic = package.split_off(start);
    let (mut rest, mut payload) = (&*classic, Vec::new());
    loop {
        let field = |at: usize| str::from_utf8(&rest[6 + 8 * at..][..8]).unwrap();
        let [size, name_len] = [6, 11].map(|at| usize::from_str_radix(field(at), 16).unwrap());
        let name = &rest[111..110 + name_len - 1];
        let Some(row) = files.lines().position(|file| file.as_bytes() == name) else {
            break;
        };
        let content;
        (content, rest) =
            rest[(110 + name_len).next_multiple_of(4)..].split_at(size.next_multiple_of(4));
        payload.extend([format!("07070X{row:08x}\0\0").as_bytes(), content].concat());
    }
    payload.extend(rest);
    // With the old length and a new digest, the header still describes it.
    payload.resize(classic.len(), 0);
    let [old, new] = [&classic, &payload].map(|bytes| hex::encode(sha2::Sha256::digest(bytes)));
    let at = memchr::memmem::find(&package, old.as_bytes()).unwrap();
    package[at..at + new.len()].copy_from_slice(new.as_bytes());
    [package, payload].concat()
}

#[test]
fn every_compression_shows_what_rpm_extracts() {
    let host = Host::new();
    let kinds = ["ufdio", "gzdio", "bzdio", "xzdio", "lzdio", "zstdio"];
    for kind in kinds {
        build(&host, kind, &format!("w1.{kind}"));
    }
    let _mount = mount_images(&host, "");
    for kind in kinds {
        assert_installs_alike(&host, &format!("{kind}.rpm"), &format!("mnt/{kind}/image"));
    }
}

#[test]
fn the_stripped_form_shows_the_same_as_the_classic() {
    let host = Host::new();
    build(&host, "classic", "w0.ufdio");
    host.put("stripped.rpm", &stripped(&host, "classic.rpm"));
    let mount = mount_images(&host, "");
    assert_installs_alike(&host, "classic.rpm", "mnt/stripped/image");
    let linked = fs::metadata(mount.join("stripped/image/opt/hello/b")).unwrap();
    assert_eq!((linked.nlink(), linked.len()), (3, 3));
}

#[test]
fn a_payload_that_does_not_match_its_digest_is_not_shown() {
    let host = Host::new();
    build(&host, "foo", "w0.ufdio");
    host.sh("sed -i s/^54321$/12345/ binpkgs/foo.rpm");
    let mount = mount_images(&host, "");
    assert_eq!(errno(fs::read_dir(mount.join("foo/image"))), libc::EIO);
    assert_has(&mount.log(), "does not match its digest");
}

#[test]
fn capabilities_show_as_setcap_stores_them() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    // The numbers go through libcap to become names, so that each of our names is tried.
    let mut texts: Vec<_> = (0..41)
        .map(|bit| host.sh(&format!(": >file; setcap {bit}=p file; getcap file")))
        .map(|line| line.trim().replace("file ", ""))
        .collect();
    texts.extend(
        [
            "cap_net_raw,CAP_BPF=ep",
            "= cap_kill+ei cap_chown,38+pe",
            "all=ip cap_kill-i+p cap_bpf=",
            "=",
        ]
        .map(String::from),
    );
    let (mut spec, mut files) = (
        SPEC.split("mkdir").next().unwrap().to_owned(),
        String::new(),
    );
    spec += "mkdir -p %{buildroot}/opt; cd %{buildroot}/opt; touch plain\n";
    host.sh("mkdir judged; touch judged/plain");
    for (number, text) in texts.iter().enumerate() {
        spec += &format!("touch {number}\n");
        files += &format!("%caps({text}) /opt/{number}\n");
        host.sh(&format!(
            ": >judged/{number}; setcap '{text}' judged/{number}"
        ));
    }
    build_from(
        &host,
        &format!("{spec}%files\n/opt/plain\n{files}"),
        "classic",
        "w0.ufdio",
    );
    host.put("stripped.rpm", &stripped(&host, "classic.rpm"));
    let _mount = mount_images(&host, "");
    let expected = dump_xattrs(&host, "judged");
    assert_eq!(dump_xattrs(&host, "mnt/classic/image/opt"), expected);
    assert_eq!(dump_xattrs(&host, "mnt/stripped/image/opt"), expected);
}
