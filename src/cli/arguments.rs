//! The definitions from which the parser, `--help`, the man page and the completions are made.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, ArgGroup, Args, Parser, Subcommand, ValueEnum, ValueHint};

use super::options::{OptionParser, Settings, manual};

/// Each with its comment fits in 80 columns of `--help`.
pub const EXAMPLES: [(&str, &str); 10] = [
    (
        "xpakfs /var/cache/binpkgs /mnt/x",
        "Mount, and leave a daemon",
    ),
    (
        "grep -l libfoo /mnt/x/*/RDEPEND",
        "Find what depends on libfoo",
    ),
    (
        "sed -i s,libfoo,libbar, /mnt/x/*/RDEPEND",
        "Fix that dependency everywhere",
    ),
    ("sync /mnt/x", "Wait; fails if an edit was lost"),
    ("xpakfs undo /mnt/x", "Take that command back"),
    (
        "vim /mnt/x/foo-1.0/environment",
        "Edit environment.bz2 as text",
    ),
    (
        "xpakfs check /var/cache/binpkgs",
        "Find what would trip emerge",
    ),
    (
        "xpakfs sign --key KEY /var/cache/binpkgs",
        "Sign a whole binhost",
    ),
    (
        "xpakfs move --repo /var/db/repos/gentoo .",
        "Apply package moves here",
    ),
    ("umount /mnt/x", "Unmount (or: fusermount3 -u)"),
];

pub const EXIT_STATUS: &str = "0 for success, 1 for a failure or findings, 2 for wrong usage.";

/// Mount Gentoo binary packages as folders of their metadata
///
/// Each xpak, gpkg or RPM package in SOURCE becomes a folder whose files are its metadata
/// entries. Saving a file replaces the package atomically, with the same payload, and updates
/// Portage's index. The command returns once the mount is usable; umount, SIGINT or SIGTERM
/// ends it.
#[derive(Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    arg_required_else_help = true
)]
#[command(disable_help_subcommand = true, max_term_width = 100, after_help = after_help())]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub mount: Mount,
}

#[derive(Args)]
pub struct Mount {
    /// Stay in the foreground and log to standard error
    #[arg(short, long, overrides_with = "foreground")]
    pub foreground: bool,
    /// Log each save; twice, each request. RUST_LOG gives finer control
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTION")]
    #[arg(value_parser = OptionParser::ALL, hide_possible_values = true)]
    pub options: Vec<Settings>,
    /// A directory of packages, searched to any depth, or one package file
    #[arg(required = true)]
    pub source: Option<PathBuf>,
    /// A directory outside SOURCE
    #[arg(required = true, value_hint = ValueHint::DirPath)]
    pub mountpoint: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Report what would trip emerge, one line each
    Check(Check),
    /// List saves or commands, newest first
    Log(Log),
    /// Take back the last command that saved; run it again to go further back
    Undo(Undo),
    /// Sign every gpkg that KEY has not signed
    Sign(Sign),
    /// Apply package moves, to signed packages too
    Move(Move),
    /// Print the man page or shell completions
    Generate {
        /// What to print: man, bash, zsh or fish
        what: Generated,
    },
}

#[derive(Args)]
pub struct Check {
    /// First finish the saves that a crash interrupted
    #[arg(long)]
    pub fix: bool,
    /// Make Packages and Packages.gz right, and report what is left
    #[arg(long)]
    pub reindex: bool,
    /// With --reindex, show the plan and change nothing
    #[arg(short = 'n', long, requires = "reindex", conflicts_with = "fix")]
    pub dry_run: bool,
    /// Also verify signatures as a client would, with the keyring in GNUPGHOME
    #[arg(long)]
    pub signatures: bool,
    /// Also report the dependencies and sonames that no package can meet
    #[arg(long)]
    pub deps: bool,
    /// With --deps, also count the packages of a PKGDIR, a Packages file or /var/db/pkg
    #[arg(long, value_name = "PATH", requires = "deps")]
    pub with: Vec<PathBuf>,
    /// A directory of packages, one package file, or a mount or folder of xpakfs
    pub source: PathBuf,
}

#[derive(Args)]
pub struct Log {
    /// Only the saves of the last AGE, such as 90s, 10m or 2d
    #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
    pub since: Option<Duration>,
    /// One line for each command instead of each save
    #[arg(short, long)]
    pub commands: bool,
    /// Show each change as a unified diff
    #[arg(short, long)]
    pub patch: bool,
    /// history=DIR, as for a mount
    #[arg(short, value_name = "OPTION")]
    #[arg(value_parser = OptionParser(&["history"]), hide_possible_values = true)]
    pub options: Vec<Settings>,
    /// A directory of packages, one package file, or a mount or folder of xpakfs
    pub source: PathBuf,
}

#[derive(Args)]
#[command(group = ArgGroup::new("which"))]
pub struct Undo {
    /// Take back the last N saves instead
    #[arg(long, value_name = "N", group = "which")]
    pub last: Option<usize>,
    /// Take back the saves of the last AGE instead, such as 90s, 10m or 2d
    #[arg(long, value_name = "AGE", group = "which", value_parser = humantime::parse_duration)]
    pub since: Option<Duration>,
    /// Show the plan and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// history=DIR and sign=KEY, as for a mount
    #[arg(short, value_name = "OPTION")]
    #[arg(value_parser = OptionParser(&["history", "sign"]), hide_possible_values = true)]
    pub options: Vec<Settings>,
    /// A directory of packages, one package file, or a mount or folder of xpakfs
    pub source: PathBuf,
}

#[derive(Args)]
pub struct Sign {
    /// The GnuPG key to sign with
    #[arg(long)]
    pub key: String,
    /// Also replace the signatures of this key, even if it is untrusted or has expired
    #[arg(long, value_name = "FINGERPRINT", value_parser = fingerprint)]
    pub from: Vec<String>,
    /// Show the plan and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// A directory of packages, one package file, or a mount or folder of xpakfs
    pub source: PathBuf,
}

#[derive(Args)]
#[command(group = ArgGroup::new("lines").required(true).multiple(true))]
pub struct Move {
    /// Apply the profiles/updates of this repository, DIR or NAME=DIR; the first is the main one
    #[arg(long, value_name = "DIR", group = "lines", value_hint = ValueHint::DirPath)]
    pub repo: Vec<PathBuf>,
    /// Apply this line to every package: 'move OLD NEW' or 'slotmove ATOM OLD NEW'
    #[arg(long, value_name = "LINE", group = "lines")]
    pub rule: Vec<String>,
    /// Show the plan and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// sign=KEY, history=DIR and nohistory, as for a mount
    #[arg(short, value_name = "OPTION", hide_possible_values = true)]
    #[arg(value_parser = OptionParser(&["history", "nohistory", "sign"]))]
    pub options: Vec<Settings>,
    /// A directory of packages, one package file, or a mount or folder of xpakfs
    pub source: PathBuf,
}

/// A key id will not do, because anyone can make a key that has it.
fn fingerprint(given: &str) -> Result<String, &'static str> {
    let digits = given.strip_prefix("0x").unwrap_or(given).replace(' ', "");
    if [40, 64].contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        Ok(digits.to_ascii_uppercase())
    } else {
        Err("write the whole fingerprint, as gpg --fingerprint shows it")
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Generated {
    Man,
    Bash,
    Zsh,
    Fish,
}

fn after_help() -> String {
    let options: String = manual()
        .map(|(option, text)| format!("  {option:<18}{text}\n"))
        .collect();
    let examples: String = EXAMPLES
        .iter()
        .map(|(command, text)| format!("  {command:<44}# {text}\n"))
        .collect();
    format!("Mount options:\n{options}\nExamples:\n{examples}\nExit status: {EXIT_STATUS}")
}
