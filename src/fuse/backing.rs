//! Asking a running mount which file or directory of SOURCE backs one of its paths, with an ioctl
//! on a directory.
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
use crate::vfs::{Caller, Ino, Vfs};

/// The size of the message in each version. A message is strings, each ended by NUL: a path in the
/// question, and the fields of `Backing` in the answer.
///
/// Only the size differs. On ppc, mips and sparc an opcode has 13 bits for it, one too few for
/// version 1, which therefore never worked there.
const V1_LEN: usize = 1 << 13;
const V2_LEN: usize = (1 << 13) - 1;

/// The number in an opcode is the version of the message.
const V1: Opcode = opcode::read_write::<[u8; V1_LEN]>(b'x', 1);
const V2: Opcode = opcode::read_write::<[u8; V2_LEN]>(b'x', 2);

/// Whether an ioctl is the question, in any version.
pub fn is_question(opcode: u32) -> bool {
    // The width and sign of `Opcode` vary with the platform.
    [V1, V2].contains(&(opcode as Opcode))
}

pub struct Backing {
    /// The directory or package in SOURCE.
    pub path: PathBuf,
    pub history: Option<PathBuf>,
    /// The KEY of `-o sign=KEY`.
    pub key: Option<String>,
}

impl Backing {
    /// Asks about the path `below` the directory `dir` of a mount.
    pub fn ask(dir: &Path, below: &Path) -> Result<Self> {
        let dir = File::open(dir)?;
        let question = encode([Some(below.as_os_str())]);
        let message = match exchange::<V2, V2_LEN>(&dir, &question) {
            // The mount's daemon is older than version 2.
            Err(Errno::NOTTY) => exchange::<V1, V1_LEN>(&dir, &question),
            answer => answer,
        }?;
        let [path, history, key] = decode(&message);
        Ok(Self {
            path: path.ok_or(Errno::NOENT)?.into(),
            history: history.map(PathBuf::from),
            key: key.and_then(OsStr::to_str).map(str::to_owned),
        })
    }

    /// What backs the path `below` the directory `dir`. Only root and the mount's own user learn of
    /// its history and key.
    pub(super) fn of(vfs: &Vfs, caller: &Caller, dir: Ino, below: &Path) -> Result<Self> {
        let is_own = !caller.is_foreign();
        Ok(Self {
            path: vfs.real_path(caller, dir, below)?,
            history: vfs.history_dir().filter(|_| is_own).map(Path::to_owned),
            key: vfs.key_name().filter(|_| is_own).map(str::to_owned),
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

/// Sends the question in a message of `LEN` bytes, and returns the message that comes back.
#[allow(unsafe_code)]
fn exchange<const OPCODE: Opcode, const LEN: usize>(
    dir: &File,
    question: &[u8],
) -> Result<Vec<u8>, Errno> {
    let mut message = [0; LEN];
    let room = message.get_mut(..question.len());
    room.ok_or(Errno::NAMETOOLONG)?.copy_from_slice(question);
    // SAFETY: FUSE copies in and out no more than the size that the opcode states. Each opcode was
    // made from the `LEN` that it is used with, and any bytes are a valid message.
    unsafe { ioctl(dir, Updater::<OPCODE, [u8; LEN]>::new(&mut message)) }?;
    Ok(message.to_vec())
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
