//! The mount options that go to the kernel.

use std::io;
use std::path::Path;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::{MountFlags, mount_remount};
use rustix::process::geteuid;

use super::pool::RECEIVERS;

/// Who may use the mount beside its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Nobody,
    Root,
    Everyone,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub is_read_only: bool,
    pub is_noexec: bool,
    pub is_nosymfollow: bool,
    pub auto_unmount: bool,
    pub sharing: Sharing,
    /// SELinux's `context=...` and its kin.
    pub labels: Vec<String>,
}

impl Settings {
    pub(super) fn config(&self, source: &Path, labels: &[String]) -> Config {
        let custom = |option: &str| MountOption::CUSTOM(option.to_owned());
        let mut config = Config::default();
        config.n_threads = Some(RECEIVERS);
        config.acl = match self.sharing {
            Sharing::Everyone => SessionACL::All,
            Sharing::Root => SessionACL::RootAndOwner,
            // fusermount3, which does the unmounting, has to be let in.
            Sharing::Nobody if self.auto_unmount => SessionACL::RootAndOwner,
            Sharing::Nobody => SessionACL::Owner,
        };
        config.mount_options = vec![
            MountOption::FSName(source.display().to_string()),
            // fuser passes its own `Subtype` only to fusermount3, and not when root mounts.
            custom("subtype=xpakfs"),
            // Every mount is nosuid and nodev, because anyone who may write can chown and chmod.
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::NoAtime,
        ];
        for (is_asked, option) in [
            (self.is_read_only, MountOption::RO),
            (self.is_noexec, MountOption::NoExec),
            (self.auto_unmount, MountOption::AutoUnmount),
            (
                self.is_nosymfollow && !geteuid().is_root(),
                custom("nosymfollow"),
            ),
        ] {
            config.mount_options.extend(is_asked.then_some(option));
        }
        // fuser takes no comma in an option, but joins the pieces with commas again.
        let pieces = labels.iter().flat_map(|label| label.split(','));
        config.mount_options.extend(pieces.map(custom));
        config
    }

    /// Sets `nosymfollow`, which fuser cannot pass when root mounts. For other users, fusermount3
    /// has set it.
    pub(super) fn add_flags(&self, mountpoint: &Path) -> io::Result<()> {
        if !self.is_nosymfollow || !geteuid().is_root() {
            return Ok(());
        }
        let mut flags = MountFlags::BIND | MountFlags::NOSYMFOLLOW;
        flags |= MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, self.is_read_only);
        flags.set(MountFlags::NOEXEC, self.is_noexec);
        Ok(mount_remount(mountpoint, flags, "")?)
    }
}

pub fn has_selinux() -> bool {
    Path::new("/sys/fs/selinux/enforce").exists()
}
