//! The few programs that have to be told apart by name. A name affects only the requests of the
//! process that has it.

use crate::store::disk::access::Caller;
use crate::store::disk::process;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// Deletes its input, and with `-f` its output, as steps that `rm` would mean for good.
    Bzip2,
    /// Unpacks to a file, and refuses to if that file exists, as the view always does.
    Bunzip2,
    /// Unpacks to its standard output.
    Bzcat,
    /// The random names of these two can look like words.
    Mktemp,
    Patch,
    /// `rm` and `mv`, which list a directory only on the way to removing it.
    Remover,
    Umount,
    Other,
}

impl Program {
    pub fn of(caller: &Caller) -> Self {
        let line = caller.pid.map(process::command_line).unwrap_or_default();
        let mut words = line.split(|&byte| byte == 0);
        let path = words.find(|word| !word.ends_with(b"busybox"));
        let name = path.and_then(|path| path.rsplit(|&byte| byte == b'/').next());
        let has_option = |letter: u8, long: &[u8]| {
            let mut options = words.clone().take_while(|word| *word != b"--");
            options.any(|word| match word {
                [b'-', b'-', name @ ..] => name == long,
                [b'-', letters @ ..] => letters.contains(&letter),
                _ => false,
            })
        };
        // The endings also cover lbzip2 and pbzip2.
        match name.unwrap_or_default() {
            b"mktemp" => Self::Mktemp,
            b"patch" => Self::Patch,
            b"rm" | b"mv" => Self::Remover,
            b"umount" => Self::Umount,
            name if name.ends_with(b"bzcat") => Self::Bzcat,
            name if name.ends_with(b"bzip2") && !has_option(b'd', b"decompress") => Self::Bzip2,
            name if !name.ends_with(b"bzip2") && !name.ends_with(b"bunzip2") => Self::Other,
            _ if has_option(b'c', b"stdout") => Self::Bzcat,
            _ => Self::Bunzip2,
        }
    }
}

pub fn is_unmounting(caller: &Caller) -> bool {
    Program::of(caller) == Program::Umount
}
