//! Asking a running mount what is behind one of its paths, with an ioctl on a directory.
//!
//! An extended attribute would do, but once a mount has any, the kernel asks for others at each
//! write and each `ls -l`.

use std::array;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::error::{Errno, Result};

/// Strings, each ended by NUL. The question is a path, and the answer the fields of `Behind`.
type Message = [u8; 2 * 4096];

/// The number is the version of the message.
pub const OPCODE: Opcode = opcode::read_write::<Message>(b'x', 1);

pub struct Behind {
    /// The directory or package in SOURCE.
    pub path: PathBuf,
    pub history: Option<PathBuf>,
    /// The KEY of `-o sign=KEY`.
    pub key: Option<String>,
}

impl Behind {
    /// Asks about the path `below` the directory `dir` of a mount.
    #[allow(unsafe_code)]
    pub fn ask(dir: &Path, below: &Path) -> Result<Self> {
        let mut message: Message = [0; _];
        let question = encode([Some(below.as_os_str())]);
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
        let [path, history, key] = decode(&message);
        Ok(Self {
            path: path.ok_or(Errno::NOENT)?.into(),
            history: history.map(PathBuf::from),
            key: key.and_then(OsStr::to_str).map(str::to_owned),
        })
    }

    pub(super) fn question(message: &[u8]) -> &Path {
        let [path] = decode(message);
        Path::new(path.unwrap_or_default())
    }

    pub(super) fn answer(&self) -> Vec<u8> {
        encode([
            Some(self.path.as_os_str()),
            self.history.as_deref().map(Path::as_os_str),
            self.key.as_deref().map(OsStr::new),
        ])
    }
}

/// An empty string stands for `None`.
fn encode<const N: usize>(fields: [Option<&OsStr>; N]) -> Vec<u8> {
    let fields = fields.map(|field| [field.unwrap_or_default().as_bytes(), b"\0"].concat());
    fields.concat()
}

fn decode<const N: usize>(message: &[u8]) -> [Option<&OsStr>; N] {
    let mut fields = message.split(|&byte| byte == 0).map(OsStr::from_bytes);
    array::from_fn(|_| fields.next().filter(|field| !field.is_empty()))
}
