//! Commands that change more than history's limit of 256 MiB.

use super::HISTORY;
use crate::support::*;

const PACKAGES: usize = 320;

/// Each package has a `BIG` of 1 MiB, and `rm` has removed them all. Other commands saved meanwhile.
fn host_after_rm() -> Host {
    let host = Host::new();
    let big = with(sample("any"), "BIG", random_bytes(1 << 20));
    for name in numbered(PACKAGES) {
        host.put(&format!("{name}.xpak"), &xpak(&big, PAYLOAD));
    }
    host.put("other.xpak", &xpak(&sample("other"), PAYLOAD));
    let mount = host.mount();
    host.sh("set -m; (rm mnt/pkg{?,??,[12]??}/BIG
        setsid -w head -c 3M /dev/zero >mnt/other/NOTES; rm mnt/pkg3??/BIG)");
    mount.finish();
    host
}

fn count_restored(host: &Host) -> usize {
    let count = host.sh("find binpkgs -name 'pkg*' -size +1M | wc -l");
    count.trim().parse().unwrap()
}

#[test]
fn the_latest_command_is_kept_whole_and_is_read_in_little_memory() {
    let host = host_after_rm();
    let peak = host.sh("python3 -c 'import resource, subprocess
for command in [\"log --patch\", \"log --commands --patch\", \"undo\"]:
    subprocess.run(f\"xpakfs {command} binpkgs\".split(), stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10)'");
    assert_eq!(count_restored(&host), PACKAGES);
    assert!(peak.trim().parse::<u32>().unwrap() < 64, "{peak} MiB");
}

#[test]
fn log_and_undo_say_that_an_older_command_has_lost_its_start() {
    let host = host_after_rm();
    assert_eq!(host.run("xpakfs log binpkgs").stderr, "");
    let _mount = host.mount();
    host.sh("set -m; rm mnt/other/SLOT; xpakfs undo binpkgs");
    let size = host.sh(&format!("du -sm {HISTORY} | cut -f1"));
    assert!(size.trim().parse::<u32>().unwrap() <= 256, "{size} MiB");

    let loss = "history has lost the start of \"rm mnt/pkg";
    assert_has(&host.run("xpakfs log binpkgs").stderr, loss);
    let commands = host.sh("xpakfs log --commands binpkgs");
    assert_eq!(commands.matches("(start lost)").count(), 1, "{commands}");
    host.sh("xpakfs undo --dry-run --last 20 binpkgs");
    for arguments in ["--dry-run --since 1h", "--dry-run --last 999", ""] {
        let outcome = host.run(&format!("xpakfs undo {arguments} binpkgs"));
        assert_eq!(outcome.status, 1);
        assert_has(&outcome.stderr, loss);
    }
    assert!((200..PACKAGES).contains(&count_restored(&host)));
}
