//! The SOURCE argument, for which the commands also take a path in one of our mounts.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{major, minor};
use rustix::process::geteuid;

use super::options::Options;
use crate::error::{At, Errno, Error, Result};
use crate::fuse::Backing;
use crate::store::Source;

/// An xpakfs mount, as the kernel lists it.
pub struct Mounted {
    device: u64,
    /// The mount's SOURCE, with white space escaped in octal as in fstab.
    pub source: String,
    is_own: bool,
    is_writable: bool,
}

impl Mounted {
    /// The mount that `path` is in.
    pub fn at(path: &Path) -> Option<Self> {
        let device = path.metadata().ok()?.dev();
        let numbers = format!("{}:{}", major(device), minor(device));
        let own = format!("user_id={}", geteuid().as_raw());
        let mounts = fs::read("/proc/self/mountinfo").ok()?;
        String::from_utf8_lossy(&mounts).lines().find_map(|line| {
            let (mount, filesystem) = line.split_once(" - fuse.xpakfs ")?;
            let (source, options) = filesystem.split_once(' ')?;
            (mount.split(' ').nth(2)? == numbers).then(|| Self {
                device,
                source: source.to_owned(),
                is_writable: options.starts_with("rw"),
                is_own: options.split(',').any(|option| option == own),
            })
        })
    }

    /// Asks the mount what backs the path `given`. The question goes to the mount's top directory,
    /// because the folder of a damaged package cannot be opened.
    fn backing(&self, given: &Path) -> Result<Backing> {
        let path = given.canonicalize()?;
        let is_inside = |dir: &&Path| dir.metadata().is_ok_and(|dir| dir.dev() == self.device);
        let top = path
            .ancestors()
            .take_while(is_inside)
            .last()
            .unwrap_or(&path);
        Backing::ask(top, path.strip_prefix(top).unwrap_or(&path))
    }

    fn refusal(&self) -> Error {
        let cause = format!("this is an xpakfs mount; name its SOURCE, {}", self.source);
        Error::new(Errno::INVAL, cause)
    }
}

/// The SOURCE of a command. A path in a mount stands for the directory or package that backs it,
/// and the mount's history and key become the defaults.
pub fn resolve(given: &Path, options: &mut Options) -> Result<Source> {
    let Some(mounted) = Mounted::at(given) else {
        return open(given);
    };
    if !given.is_dir() {
        let cause = "this is a file in a package; name the package's folder";
        return Err(Error::new(Errno::NOTDIR, cause)).at(given);
    }
    // The mount's daemon may be too old to answer.
    let backing = mounted
        .backing(given)
        .map_err(|_| mounted.refusal())
        .at(given)?;
    // Another user could have filled their mount's history so that `undo` writes anything.
    if mounted.is_own && mounted.is_writable {
        options.follow_mount(backing.history, backing.key);
    }
    open(&backing.path)
}

/// The SOURCE of a mount. Another xpakfs mount is refused, because it holds no package files and
/// would look empty.
pub fn for_mounting(given: &Path) -> Result<Source> {
    match Mounted::at(given) {
        Some(mounted) => Err(mounted.refusal()).at(given),
        None => open(given),
    }
}

fn open(path: &Path) -> Result<Source> {
    Source::new(path).map_err(|error| error.about("bad SOURCE"))
}
