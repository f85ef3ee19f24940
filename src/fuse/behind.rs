//! Asking a running mount what is behind one of its paths, with an ioctl on a directory.
//!
//! An extended attribute would do, but once a mount has any, the kernel asks for others at each
//! write and each `ls -l`.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::error::{Errno, Result};

/// Paths, each ended by NUL. The question has one, and the answer one or two.
type Message = [u8; 2 * 4096];

/// The number is the version of the message.
pub const OPCODE: Opcode = opcode::read_write::<Message>(b'x', 1);

pub struct Behind {
    /// The directory or package in SOURCE.
    pub path: PathBuf,
    pub history: Option<PathBuf>,
}

impl Behind {
    /// Asks about the path `below` the directory `dir` of a mount.
    #[allow(unsafe_code)]
    pub fn ask(dir: &Path, below: &Path) -> Result<Self> {
        let mut message: Message = [0; _];
        let question = encode([below]);
        let room = message
            .get_mut(..question.len())
            .ok_or(Errno::NAMETOOLONG)?;
        room.copy_from_slice(&question);
        // SAFETY: FUSE copies in and out exactly the size that the opcode states, which is that of
        // `Message`, and any bytes are a valid `Message`.
        unsafe {
            ioctl(
                File::open(dir)?,
                Updater::<OPCODE, Message>::new(&mut message),
            )
        }?;
        let mut paths = decode(&message).map(Path::to_owned);
        Ok(Self {
            path: paths.next().ok_or(Errno::NOENT)?,
            history: paths.next(),
        })
    }

    pub(super) fn question(message: &[u8]) -> &Path {
        decode(message).next().unwrap_or(Path::new(""))
    }

    pub(super) fn answer(&self) -> Vec<u8> {
        encode([&*self.path].into_iter().chain(self.history.as_deref()))
    }
}

/// An empty path ends the list.
fn encode<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Vec<u8> {
    let paths = paths.into_iter().map(|path| path.as_os_str().as_bytes());
    paths.chain([&b""[..]; 2]).collect::<Vec<_>>().join(&0)
}

fn decode(message: &[u8]) -> impl Iterator<Item = &Path> {
    let paths = message.split(|&byte| byte == 0);
    paths
        .take_while(|path| !path.is_empty())
        .map(|path| Path::new(OsStr::from_bytes(path)))
}
