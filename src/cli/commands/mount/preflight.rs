//! What a mount checks and says before it starts, while the user still sees standard error.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use crate::cli::options::Options;
use crate::cli::source;
use crate::error::{At, Errno, Error, Result};
use crate::store::{Scan, Source};

pub fn check_fuse_device() -> Result<()> {
    const SUBJECT: &str =
        "cannot open /dev/fuse (is the fuse module loaded, and may this user use it?)";
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::from(error).about(SUBJECT)),
    }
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
pub fn warn_of_source(scan: &Scan, mountpoint: &Path, options: &Options) {
    if options.has_idle_image_cache() {
        log::warn!("image_cache does nothing without -o image");
    }
    let hides_files = || {
        mountpoint
            .read_dir()
            .is_ok_and(|mut all| all.next().is_some())
    };
    if scan.packages.is_empty() && hides_files() {
        log::warn!(
            "SOURCE has no packages and MOUNTPOINT is not empty; if they are swapped, unmount it again"
        );
    }
}

/// The message for a mount that the kernel or fusermount3 has refused.
pub fn explain_refusal(error: &io::Error, mountpoint: &Path) -> Error {
    let subject = format!("cannot mount on {}", mountpoint.display());
    Error::new(Errno::IO, error.to_string().trim()).about(subject)
}
