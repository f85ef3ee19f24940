//! What a mount checks and says before it starts, while the user still sees standard error.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::process::geteuid;

use crate::cli::options::Options;
use crate::cli::source;
use crate::error::{At, Errno, Error, Result};
use crate::format::name::has_package_extension;
use crate::store::{Saver, Scan, Source};

const WITHOUT_FUSE: &str = "check, sign, move and undo need no FUSE";
const IN_A_CONTAINER: &str = "a container needs --device /dev/fuse and --cap-add SYS_ADMIN";

/// How far below a PKGDIR its packages are.
const PKGDIR_DEPTH: u32 = 3;

pub fn check_fuse_device() -> Result<()> {
    let Err(error) = File::options().read(true).write(true).open("/dev/fuse") else {
        return Ok(());
    };
    let error = Error::from(error);
    let remedy = match error.errno() {
        Errno::ACCESS => "have root run chmod 666 /dev/fuse",
        _ => "load the module with modprobe fuse",
    };
    let cause = format!("{error}; {remedy}; {IN_A_CONTAINER}; {WITHOUT_FUSE}");
    Err(Error::new(error.errno(), cause).about("cannot open /dev/fuse"))
}

pub fn check_mountpoint(given: &Path, source: &Source) -> Result<PathBuf> {
    let refusal = |errno, cause: &str| Err(Error::new(errno, cause)).at(given);
    // Unlike `stat`, `statfs` cannot be answered from what the kernel has cached of a dead mount.
    if let Err(Errno::NOTCONN | Errno::CONNABORTED) = rustix::fs::statfs(given) {
        let cause = format!(
            "a dead mount is in the way; clear it with: umount -l {0} (or: fusermount3 -uz {0})",
            given.display()
        );
        return refusal(Errno::NOTCONN, &cause);
    }
    let mountpoint = given.canonicalize().at(given)?;
    if !mountpoint.is_dir() {
        return refusal(Errno::NOTDIR, "not a directory");
    }
    if let Some(source::Mounted { source, .. }) = source::Mounted::at(&mountpoint) {
        return refusal(Errno::BUSY, &format!("{source} is already mounted there"));
    }
    // To read SOURCE the daemon would go through its own mount, and wait for itself.
    if mountpoint.starts_with(source.path()) || source.path().starts_with(&mountpoint) {
        return refusal(Errno::INVAL, "it may not be SOURCE, inside it or above it");
    }
    Ok(mountpoint)
}

/// Warns of a mount that works, but is probably not what the user meant.
pub fn warn_of_source(saver: &Saver, scan: &Scan, mountpoint: &Path, options: &Options) {
    if options.has_idle_image_cache() {
        log::warn!("image_cache does nothing without -o image");
    }
    if scan.packages.is_empty() && holds_packages(mountpoint, PKGDIR_DEPTH) {
        log::warn!(
            "the arguments seem to be swapped: SOURCE has no packages, and this mount hides \
             those in MOUNTPOINT; run umount {0} (or: fusermount3 -u {0}), and name {0} first",
            mountpoint.display()
        );
    }
    // A refused write gets only an errno, and a daemon's later lines reach only syslog.
    if !options.fuse.is_read_only
        && let Err(error) = saver.check_any_writable(&scan.packages)
    {
        log::warn!("nothing in SOURCE can be saved by this user: {error}");
    }
}

/// The message for a mount that the kernel or fusermount3 has refused.
pub fn explain_refusal(error: &io::Error, mountpoint: &Path) -> Error {
    let said = error.to_string();
    let said = said.trim();
    let cause = match remedy(said) {
        Some(remedy) => format!("{said}; {remedy}; {IN_A_CONTAINER}; {WITHOUT_FUSE}"),
        None => said.to_owned(),
    };
    Error::new(Errno::IO, cause).about(format_args!("cannot mount on {}", mountpoint.display()))
}

/// fuser passes on only the text of a refusal. It turns to fusermount3 when `mount` gives EPERM,
/// and for `auto_unmount`.
fn remedy(said: &str) -> Option<&'static str> {
    const FORBIDDEN: [&str; 3] = [
        "mount failed: Operation not permitted",
        "mount failed: Permission denied",
        "EACCES",
    ];
    if said.starts_with("no FUSE mount helper") {
        Some("install fusermount3 (sys-fs/fuse:3 on Gentoo, fuse3 elsewhere)")
    } else if !FORBIDDEN.iter().any(|words| said.contains(words)) {
        None
    } else if geteuid().is_root() {
        Some("root needs CAP_SYS_ADMIN, and AppArmor or SELinux must allow the mount")
    } else {
        Some("fusermount3 must be setuid root")
    }
}

fn holds_packages(dir: &Path, depth: u32) -> bool {
    let mut children = dir.read_dir().into_iter().flatten().flatten();
    children.any(|child| {
        if child.file_type().is_ok_and(|kind| kind.is_dir()) {
            depth > 1 && holds_packages(&child.path(), depth - 1)
        } else {
            has_package_extension(child.file_name().as_bytes())
        }
    })
}
