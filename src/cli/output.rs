//! What the commands print. Colour follows the terminal and NO_COLOR.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::SystemTime;

use clap::builder::styling::{AnsiColor, Style};
use nix::unistd::User;

use crate::error::Error;
use crate::format::Change;
use crate::store::Source;
use crate::store::history::{Author, Command, Net, by_package};
use crate::text::Printable;

pub const BOLD: Style = Style::new().bold();
pub const RED: Style = AnsiColor::Red.on_default();
pub const GREEN: Style = AnsiColor::Green.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();
pub const CYAN: Style = AnsiColor::Cyan.on_default();

/// On a terminal, more like lines than this are folded into the first few and a count.
pub const LONG_RUN: usize = 10;
pub const SHOWN_OF_RUN: usize = 3;

pub fn stdout() -> impl Write {
    BufWriter::new(anstream::stdout())
}

/// Unlike `eprintln!`, this survives a closed standard error.
pub fn complain(message: impl Display) {
    io::stderr()
        .write_all(format!("xpakfs: {message}\n").as_bytes())
        .ok();
}

/// Complains of each line. On a terminal a long run is folded, and `more` words the count of the
/// lines that are left out.
pub fn complain_of_each(lines: impl Iterator<Item = String>, more: impl Fn(usize) -> String) {
    let mut lines: Vec<_> = lines.collect();
    if lines.len() > LONG_RUN && io::stderr().is_terminal() {
        let folded = lines.split_off(SHOWN_OF_RUN);
        lines.push(more(folded.len()));
    }
    lines.iter().for_each(complain);
}

/// Says that a command has left the package at `path` as it was, and why.
pub fn pass_over(source: &Source, path: &Path, error: &Error) {
    let package = package(source, path);
    let cause = error.cause_without(path);
    let cause = Printable(cause.as_bytes());
    complain(format!("passed over {package}: {cause}"));
}

pub fn package<'a>(source: &Source, path: &'a Path) -> Printable<'a> {
    self::path(source.relative(path))
}

pub fn path(path: &Path) -> Printable<'_> {
    Printable(path.as_os_str().as_bytes())
}

pub fn time(time: SystemTime) -> impl Display {
    humantime::format_rfc3339_seconds(time)
}

/// For example, `1 package` or `2 packages`.
pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A command's time, user, packages, entries and command line, and whether it was undone.
pub fn command(command: &Command<'_>) -> String {
    const MAX_NAMES: usize = 4;
    let packages = by_package(&command.saves);
    let mut names = BTreeSet::new();
    for saves in packages.values() {
        let mut net = Net::new();
        (saves.iter()).for_each(|save| net.add_earlier(save.outline.clone()));
        names.extend(net.changes().map(|change| change.name));
    }
    let shown = names
        .iter()
        .take(MAX_NAMES)
        .map(|name| Printable(name).to_string());
    let mut entries = shown.collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => entries += "no net change",
        all if all > MAX_NAMES => entries += &format!(" and {} more", all - MAX_NAMES),
        _ => {}
    }
    let state = match command.standing.len() {
        standing if standing == command.saves.len() => "",
        0 if !command.was_passed_over => "  (undone)",
        _ => "  (partly undone)",
    };
    let loss = command.after_loss().map_or("", |_| "  (start lost)");
    let state = format!("{YELLOW}{state}{loss}{YELLOW:#}");
    let time = time(command.time);
    let user = user(command.author.uid);
    let packages = count(packages.len(), "package");
    let line = command_line(command.author);
    format!("{time}  {user}  {packages}  {entries}  {BOLD}{line}{BOLD:#}{state}")
}

fn user(uid: Option<u32>) -> String {
    match uid.map(|uid| (uid, User::from_uid(uid.into()))) {
        Some((_, Ok(Some(user)))) => Printable(user.name.as_bytes()).to_string(),
        Some((uid, _)) => uid.to_string(),
        None => "?".to_owned(),
    }
}

pub fn command_line(author: &Author) -> String {
    const WIDTH: usize = 100;
    let line = &*author.command_line;
    let words = line
        .strip_suffix(b"\0")
        .unwrap_or(line)
        .split(|&byte| byte == 0);
    let quoted = |word: &[u8]| match Printable(word).to_string().replace('\t', "\\x09") {
        word if word.is_empty() || word.contains(' ') => format!("'{word}'"),
        word => word,
    };
    let shown = words.map(quoted).collect::<Vec<_>>().join(" ");
    match shown.char_indices().nth(WIDTH) {
        _ if line.is_empty() => "?".to_owned(),
        Some((end, _)) => format!("{}...", &shown[..end]),
        None => shown,
    }
}

/// For example, `changed RDEPEND, removed NOTES`.
pub fn summary<V>(changes: &[Change<V>]) -> String {
    let describe = |change: &Change<V>| {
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
