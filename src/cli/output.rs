//! What the commands print. Colour follows the terminal and NO_COLOR.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::builder::styling::{AnsiColor, Style};

use crate::format::Change;
use crate::store::Source;
use crate::text::Printable;

pub const BOLD: Style = Style::new().bold();
pub const RED: Style = AnsiColor::Red.on_default();
pub const GREEN: Style = AnsiColor::Green.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();
pub const CYAN: Style = AnsiColor::Cyan.on_default();

pub fn stdout() -> impl Write {
    BufWriter::new(anstream::stdout())
}

/// Unlike `eprintln!`, this survives a closed standard error.
pub fn complain(message: impl Display) {
    io::stderr()
        .write_all(format!("xpakfs: {message}\n").as_bytes())
        .ok();
}

pub fn package<'a>(source: &Source, path: &'a Path) -> Printable<'a> {
    Printable(source.relative(path).as_os_str().as_bytes())
}

/// For example, `changed RDEPEND, removed NOTES`.
pub fn summary(changes: &[Change]) -> String {
    let describe = |change: &Change| {
        let (style, verb) = match (&change.old, &change.new) {
            (None, _) => (GREEN, "added"),
            (_, None) => (RED, "removed"),
            _ => (YELLOW, "changed"),
        };
        format!("{style}{verb}{style:#} {}", Printable(&change.name))
    };
    changes.iter().map(describe).collect::<Vec<_>>().join(", ")
}

pub fn status(is_success: bool) -> ExitCode {
    if is_success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
