//! The one error type: an errno for the program that asked, and a cause for the person.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

pub use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct Error {
    errno: Errno,
    /// `None` for an everyday answer, such as ENOENT from a lookup, that is not worth a log line.
    cause: Option<String>,
    damage: bool,
}

impl Error {
    pub fn new(errno: Errno, cause: impl Display) -> Self {
        Self {
            errno,
            cause: Some(cause.to_string()),
            damage: false,
        }
    }

    /// An error in a file's bytes, which will come up again whenever they are read.
    pub fn damaged(cause: impl Display) -> Self {
        Self {
            damage: true,
            ..Self::new(Errno::IO, cause)
        }
    }

    /// A decoder's failure is damage, unless the system failed to read its input.
    pub fn of_decoder(error: io::Error, subject: &str) -> Self {
        match error.raw_os_error() {
            Some(_) => error.into(),
            None => Self::damaged(error).about(subject),
        }
    }

    pub fn errno(&self) -> Errno {
        self.errno
    }

    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref()
    }

    /// The message without its leading `path`, for output that has already named the file.
    pub fn cause_without(&self, path: &Path) -> String {
        let (message, subject) = (self.to_string(), format!("{}: ", path.display()));
        message
            .strip_prefix(&subject)
            .unwrap_or(&message)
            .to_owned()
    }

    pub fn is_damage(&self) -> bool {
        self.damage
    }

    /// Puts `subject` in front of the cause.
    pub fn about(self, subject: impl Display) -> Self {
        Self {
            cause: Some(format!("{subject}: {self}")),
            ..self
        }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => f.write_str(cause),
            None => self.errno.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self {
            errno,
            cause: None,
            damage: false,
        }
    }
}

impl From<nix::Error> for Error {
    fn from(error: nix::Error) -> Self {
        io::Error::from(error).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(Errno::from_io_error(&error).unwrap_or(Errno::IO), error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = if error.damage {
            io::ErrorKind::InvalidData
        } else {
            error.errno.kind()
        };
        Self::new(kind, error)
    }
}

/// Names the file that a failure is about.
pub trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<Error>> At<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| error.into().about(path.display()))
    }
}

/// Returns a damage error with the given cause unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($cause:tt)+) => {
        if !$condition {
            return Err($crate::error::Error::damaged(format_args!($($cause)+)));
        }
    };
}
pub(crate) use ensure;
