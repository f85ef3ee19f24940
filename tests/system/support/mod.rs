//! What the tests share: a scratch binhost, packages, mounts that always end, and waiting.

mod host;
mod mount;
mod package;
mod prefix;
mod transcript;

use std::fmt::Debug;
pub use std::fs::{self, File};
pub use std::io::{Read, Write};
pub use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
pub use std::path::{Path, PathBuf};
pub use std::process::Command;
use std::time::{Duration, Instant};
pub use std::{io, thread};

pub use host::*;
pub use mount::*;
pub use package::*;

pub const XPAKFS: &str = env!("CARGO_BIN_EXE_xpakfs");
pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
/// The flag that gives zstd the largest window that it can decode on this platform.
pub const ZSTD_LONG: &str = if usize::BITS < 64 {
    "--long=30"
} else {
    "--long=31"
};

/// Waits for a condition. The limit only ends a test that would otherwise hang.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(30),
            "never happened: {what}"
        );
        thread::sleep(Duration::from_millis(2));
    }
}

/// Whether the test can go on. Without root it is skipped aloud, except under CI, where it fails.
pub fn has_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        skipped("it needs root");
    }
    is_root
}

/// Writes past the test harness, which would hide the line.
pub fn skipped(reason: &str) {
    let line = format!("SKIPPED {}: {reason}\n", thread::current().name().unwrap());
    io::stderr().write_all(line.as_bytes()).unwrap();
}

#[track_caller]
pub fn errno<T: Debug>(result: io::Result<T>) -> i32 {
    result.unwrap_err().raw_os_error().unwrap()
}

#[track_caller]
pub fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

#[track_caller]
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let children = fs::read_dir(dir).unwrap();
    let mut names: Vec<_> = children
        .map(|child| child.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

/// Like `fs::write`, but it does not ignore what `close` says.
pub fn save(path: impl AsRef<Path>, value: impl AsRef<[u8]>) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(value.as_ref())?;
    close(file)
}

pub fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
