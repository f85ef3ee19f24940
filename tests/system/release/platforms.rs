//! What could go wrong only in a static or a 32-bit build, which `scripts/test-i686` makes.

use crate::support::*;

#[test]
fn a_package_and_an_index_dated_after_2038_are_saved() {
    const YEAR_2040: i64 = 2_208_988_800;
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        host.sh(&format!("touch -d @{YEAR_2040} binpkgs/{path}"));
        host.write_index(std::slice::from_ref(&path));
        let mount = host.mount();
        let shown = fs::metadata(mount.join("foo-1.0/USE")).unwrap();
        assert_eq!(shown.mtime(), YEAR_2040);
        save(mount.join("foo-1.0/USE"), "doc\n").unwrap();
        assert_eq!(host.entry(&path, "USE"), "doc\n");
        assert_has(&host.index(), &host.stanza(&path));
    }
}

#[test]
#[cfg(target_pointer_width = "32")]
fn a_package_of_5_gib_is_saved_and_indexed_and_shows_its_files() {
    const SIZE: u64 = 5 << 30;
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let mut header = tar::Header::new_gnu();
    header.set_path("large").unwrap();
    header.set_size(SIZE);
    header.set_mode(0o644);
    header.set_cksum();
    let rest = xpak(&sample("foo"), &tar("usr", [("last", &b"last"[..])]));
    let file = File::create(host.source.join(&path)).unwrap();
    file.write_all_at(header.as_bytes(), 0).unwrap();
    file.write_all_at(b"end", 512 + SIZE - 3).unwrap();
    file.write_all_at(&rest, 512 + SIZE).unwrap();
    drop(file);

    let mount = host.mount_with("-o image,image_cache=1M");
    host.sh("echo doc >mnt/foo-1.0/USE; sync mnt");
    let ends = host.sh("cd mnt/foo-1.0; cat USE; tail -c 3 image/large; cat image/usr/last");
    assert_eq!(ends, "doc\nendlast");
    assert_eq!(mount.finish(), "");
    let fields = host.sh(&format!(
        r"cd binpkgs; printf 'MD5: %.32s\n' $(md5sum <{path} | tr -d ' -'); stat -c 'SIZE: %s' {path}"
    ));
    for field in fields.lines() {
        assert_has(&host.index(), &format!("\n{field}\n"));
    }
}

#[test]
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
fn a_static_binary_looks_up_users_without_the_hosts_libraries() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let output = host.sh_in_namespace(
        "xpakfs binpkgs mnt; echo doc >mnt/foo-1.0/USE; umount mnt
        printf '%s: compat systemd files\n' passwd group >nsswitch.conf
        mount --bind nsswitch.conf /etc/nsswitch.conf
        strace -f -o trace -e %file xpakfs log --commands binpkgs",
    );
    assert_has(&output, "  root  ");
    let trace = text(host.root.join("trace"));
    assert_has(&trace, "/etc/passwd");
    assert!(!trace.contains("libnss"), "{trace}");
}
