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
fn a_package_of_5_gib_is_saved_and_indexed() {
    const SIZE: u64 = 5 << 30;
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let package = host.source.join(&path);
    File::create(&package)
        .and_then(|file| file.write_all_at(&xpak(&sample("foo"), PAYLOAD), SIZE))
        .unwrap();

    let mount = host.mount();
    host.sh("echo doc >mnt/foo-1.0/USE; sync mnt");
    assert_eq!(mount.finish(), "");

    let expected = xpak(&with(sample("foo"), "USE", "doc\n"), PAYLOAD);
    let mut end = vec![0; expected.len()];
    let saved = File::open(&package).unwrap();
    saved.read_exact_at(&mut end, SIZE).unwrap();
    assert_eq!(end, expected);
    let md5 = &host.sh(&format!("md5sum binpkgs/{path}"))[..32];
    assert_has(&host.index(), &format!("\nMD5: {md5}\n"));
    let len = SIZE + expected.len() as u64;
    assert_has(&host.index(), &format!("\nSIZE: {len}\n"));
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
