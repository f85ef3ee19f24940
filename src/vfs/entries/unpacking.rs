//! Unpacking `environment.bz2`, editing it and packing it again, as in a plain directory.
//!
//! The package holds a compressed environment throughout, with each edit as soon as it is saved.
//! Only what the folder shows follows the steps.

use crate::format::environment::{STORED, VIEW};
use crate::store::disk::access::Caller;
use crate::store::disk::process;

/// How far the user has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unpacking {
    /// `environment` is an unlisted view.
    #[default]
    Packed,
    /// bzip2 has been unpacking since the view was last read, so a write to the view is its text.
    Read,
    /// `environment` is listed beside `environment.bz2`.
    Beside,
    /// `environment` is listed, and `environment.bz2` looks deleted.
    Alone,
}

impl Unpacking {
    pub fn is_unpacked(self) -> bool {
        matches!(self, Self::Beside | Self::Alone)
    }

    pub fn note_read(&mut self, caller: &Caller, name: &[u8]) {
        match (*self, name) {
            (Self::Read, VIEW) => *self = Self::Packed,
            (_, STORED) => self.note_use(caller),
            _ => {}
        }
    }

    /// Notes who reads `environment.bz2` or writes the view. After `<` or `|`, only one is bzip2.
    pub fn note_use(&mut self, caller: &Caller) {
        if *self == Self::Packed && Bzip2::behind(caller) == Some(Bzip2::Unpacks) {
            *self = Self::Read;
        }
    }

    pub fn note_saved(&mut self, name: &[u8]) {
        match (*self, name) {
            (Self::Read, VIEW) => *self = Self::Beside,
            (_, STORED) => *self = Self::Packed,
            _ => {}
        }
    }
}

/// What a caller is doing, if it is bzip2 or one of its kin. They will not overwrite the view,
/// and they delete their input, so they have to be told apart from `cat` and `rm`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bzip2 {
    Packs,
    Unpacks,
}

impl Bzip2 {
    pub fn behind(caller: &Caller) -> Option<Self> {
        let line = process::command_line(caller.pid?);
        let mut words = line.split(|&byte| byte == 0);
        let program = words.find(|word| !word.ends_with(b"busybox"))?;
        let asks_to_unpack = |word: &[u8]| match word {
            [b'-', b'-', long @ ..] => long == b"decompress",
            [b'-', letters @ ..] => letters.contains(&b'd'),
            _ => false,
        };
        let is_bzip2 = program.ends_with(b"bzip2");
        let always_unpacks = program.ends_with(b"bunzip2") || program.ends_with(b"bzcat");
        if always_unpacks || (is_bzip2 && words.any(asks_to_unpack)) {
            Some(Self::Unpacks)
        } else {
            is_bzip2.then_some(Self::Packs)
        }
    }
}
