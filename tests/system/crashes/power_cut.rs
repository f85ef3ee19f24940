//! A power cut loses no acknowledged save, and leaves an index that can be made right.
//!
//! SOURCE is on a loop device. To cut the power is to shut its filesystem down with no log flush.

use crate::support::*;

const FILESYSTEMS: [&str; 2] = ["ext4", "xfs"];
const PACKAGES: [(Format, &str); 4] = [
    (Format::Xpak, "a"),
    (Format::Gpkg, "b"),
    (Format::Xpak, "c"),
    (Format::Gpkg, "d"),
];
/// A mount's first saves write the index themselves. Later ones of a run share index writes.
const SINGLE: usize = 10;

struct Machine {
    host: Host,
    filesystem: &'static str,
    paths: [String; 4],
    /// Saves are numbered. Each takes the next package, and stores its number in `USE`.
    turn: usize,
    acknowledged: [usize; 4],
}

impl Machine {
    fn new(filesystem: &'static str) -> Self {
        let machine = Self {
            host: Host::new(),
            filesystem,
            paths: PACKAGES.map(|(format, name)| format.path(name)),
            turn: 0,
            acknowledged: [0; 4],
        };
        let host = &machine.host;
        host.sh(&format!(
            "mkdir disk; mount -t tmpfs none disk
            truncate -s 300M disk/image; mkfs.{filesystem} -q disk/image"
        ));
        machine.boot();
        for (format, name) in PACKAGES {
            host.add(format, name, &with(sample(name), "USE", "0"));
        }
        host.write_index(&machine.paths);
        host.sh("sync -f binpkgs");
        machine
    }

    fn boot(&self) {
        // By default ext4 covers up for programs that rename a file without syncing it.
        let options = match self.filesystem {
            "ext4" => "noauto_da_alloc",
            _ => "nouuid",
        };
        self.host
            .sh(&format!("mount -o loop,{options} disk/image binpkgs"));
    }

    /// Boots from a copy, since another test's mount namespace may keep the dead filesystem alive.
    fn reboot(&self, mount: Mount) {
        drop(mount);
        self.host.sh(
            "umount -l binpkgs; cp --sparse=always disk/image disk/copy; mv disk/copy disk/image",
        );
        self.boot();
    }

    fn save(&mut self, mount: &Mount) -> io::Result<()> {
        self.turn += 1;
        let (at, value) = (self.turn % 4, self.turn.to_string());
        let folder = mount.join(format!("{}-1.0", PACKAGES[at].1));
        if self.turn.is_multiple_of(3) {
            save(folder.join("USE.tmp"), value)?;
            fs::rename(folder.join("USE.tmp"), folder.join("USE"))?;
        } else {
            save(folder.join("USE"), value)?;
        }
        self.acknowledged[at] = self.turn;
        Ok(())
    }

    /// Cuts the power once `before` saves have returned, and meanwhile starts up to `during` more.
    /// Returns whether the cut stopped one of those.
    fn cut_power(&mut self, mount: Mount, before: usize, during: usize) -> bool {
        (0..before).for_each(|_| self.save(&mount).unwrap());
        let mut xfs_io = self.host.command("xfs_io");
        xfs_io.args(["-x", "-c", "shutdown", "binpkgs"]);
        let mut cut = xfs_io.spawn().unwrap();
        let was_stopped = (0..during).any(|_| self.save(&mount).is_err());
        assert!(cut.wait().unwrap().success());
        self.reboot(mount);
        was_stopped
    }

    /// The one save that was never acknowledged may have landed too.
    fn assert_nothing_is_lost(&mut self) {
        for (at, path) in self.paths.iter().enumerate() {
            let on_disk: usize = self.host.entry(path, "USE").parse().unwrap();
            assert!(
                on_disk == self.acknowledged[at] || on_disk == self.turn,
                "on {}, {path} holds {on_disk}, not {}",
                self.filesystem,
                self.acknowledged[at]
            );
            assert_eq!(
                self.host.entries(path),
                with(sample(PACKAGES[at].1), "USE", on_disk.to_string())
            );
            self.acknowledged[at] = on_disk;
        }
    }

    fn assert_repairable(&self, by_mounting: bool) {
        if by_mounting {
            let mount = self.host.mount();
            assert_eq!(names(&mount).len(), PACKAGES.len());
            mount.finish();
        } else {
            self.host.sh("xpakfs check --fix binpkgs");
        }
        self.host.assert_indexed(&self.paths);
        assert_eq!(self.host.leftovers(), "");
    }

    /// `-D` keeps the daemon our own child, so that it ends with the mount.
    fn mount_with_fault(&self, call: &str, fault: &str) -> Mount {
        self.host
            .mount_under_strace(&format!("-D -e trace={call} -e inject={call}:{fault}"))
    }
}

fn on_each_filesystem(test: impl Fn(Machine)) {
    if has_root() {
        FILESYSTEMS.into_iter().map(Machine::new).for_each(test);
    }
}

#[test]
fn a_single_save_and_its_stanza_are_on_disk_when_it_returns() {
    on_each_filesystem(|mut machine| {
        for _ in PACKAGES {
            machine.cut_power(machine.host.mount(), 1, 0);
            machine.assert_nothing_is_lost();
            machine.host.assert_indexed(&machine.paths);
        }
    });
}

#[test]
fn the_last_save_of_a_run_is_on_disk_when_it_returns() {
    on_each_filesystem(|mut machine| {
        for can_exchange in [true, true, false, false] {
            let mount = if can_exchange {
                machine.host.mount()
            } else {
                machine.mount_with_fault("renameat2", "error=EINVAL")
            };
            machine.cut_power(mount, SINGLE + 5, 0);
            machine.assert_nothing_is_lost();
            machine.assert_repairable(can_exchange);
        }
    });
}

#[test]
fn cuts_in_the_middle_of_saves_lose_nothing() {
    on_each_filesystem(|mut machine| {
        for (before, during) in [(1, SINGLE - 1), (SINGLE + 5, 1000)] {
            for round in 0..6 {
                eventually("a cut that stops a save", || {
                    let was_stopped = machine.cut_power(machine.host.mount(), before, during);
                    machine.assert_nothing_is_lost();
                    machine.assert_repairable(round % 2 == 0);
                    was_stopped
                });
            }
        }
    });
}

/// Without this, the tests above could pass because the cut is too gentle.
#[test]
fn a_cut_does_lose_a_save_whose_syncs_are_faked() {
    if !has_root() {
        return;
    }
    for filesystem in FILESYSTEMS {
        // The kernel may happen to write a save out by itself.
        eventually("a lost save", || {
            let mut machine = Machine::new(filesystem);
            let mount = machine.mount_with_fault("fsync", "retval=0");
            machine.save(&mount).unwrap();
            let saved = machine.host.bytes(&machine.paths[1]);
            machine.cut_power(mount, 0, 0);
            machine.host.bytes(&machine.paths[1]) != saved
        });
    }
}
