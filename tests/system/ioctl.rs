//! The question that a command asks a mount, between releases.

use crate::support::*;

/// Asks as the first release does, with the opcode `_IOWR('x', 1, char[8192])`.
const VERSION_1: &str = r#"python3 -c '
import fcntl, os
message = bytearray(b"foo".ljust(8192, b"\0"))
fcntl.ioctl(os.open("mnt", os.O_RDONLY), 0xE0007801, message)
print(message.split(b"\0")[0].decode())'"#;

fn edited() -> (Host, Mount) {
    let host = Host::new();
    host.put("foo.xpak", &xpak(&sample("foo"), b"payload"));
    let mount = host.mount_with("-o history=elsewhere");
    host.sh("echo doc >mnt/foo/USE; sync mnt");
    (host, mount)
}

#[test]
fn a_mount_answers_version_1() {
    let (host, _mount) = edited();
    assert_eq!(host.sh(VERSION_1), host.sh("realpath binpkgs/foo.xpak"));
}

#[test]
fn a_command_asks_in_13_bits_and_falls_back_to_version_1() {
    let (host, _mount) = edited();
    let old_mount = "-e inject=ioctl:error=ENOTTY:when=1";
    for (tampering, opcodes) in [
        ("", "0xdfff7802\n"),
        (old_mount, "0xdfff7802\n0xe0007801\n"),
    ] {
        let strace = format!("strace -o trace -P \"$PWD/mnt\" -X raw -e ioctl {tampering}");
        assert_has(&host.sh(&format!("{strace} xpakfs log mnt")), "changed USE");
        assert_eq!(
            host.sh("awk -F ', ' '/^ioctl/ { print $2 }' trace"),
            opcodes
        );
    }
}
