//! `xpakfs generate`: the man page and the completions, from the parser's own definitions.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;
use clap::builder::StyledStr;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::arguments::{Arguments, EXAMPLES, EXIT_STATUS, Generated};
use super::options;
use crate::error::Result;

const ENVIRONMENT: [(&str, &str); 4] = [
    (
        "XDG_STATE_HOME",
        "History is kept in xpakfs below it; the default is ~/.local/state",
    ),
    ("GNUPGHOME", "The keyring for -o sign=KEY"),
    ("RUST_LOG", "What to log, for example info or debug"),
    ("NO_COLOR", "Turns colour off"),
];

pub fn run(what: Generated) -> Result<ExitCode> {
    let mut text = Vec::new();
    let mut complete =
        |shell| clap_complete::generate(shell, &mut Arguments::command(), "xpakfs", &mut text);
    match what {
        Generated::Bash => complete(Shell::Bash),
        Generated::Zsh => complete(Shell::Zsh),
        Generated::Fish => complete(Shell::Fish),
        Generated::Man => man_page(&mut text)?,
    }
    io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// One page for all commands.
fn man_page(out: &mut Vec<u8>) -> io::Result<()> {
    let mut command = Arguments::command();
    command.build();
    let man = Man::new(command.clone());
    man.render_title(out)?;
    man.render_name_section(out)?;

    let mut synopsis = Roff::new();
    synopsis.control("SH", ["SYNOPSIS"]).control("nf", []);
    let mut commands: Vec<_> = command.get_subcommands().cloned().collect();
    for command in [&mut command].into_iter().chain(&mut commands) {
        let usage = command.render_usage().to_string().replace("Usage: ", "");
        synopsis.text([roman(usage.lines().next().unwrap_or_default())]);
    }
    synopsis.control("fi", []).to_writer(out)?;
    man.render_description_section(out)?;
    man.render_options_section(out)?;

    let mut rest = Roff::new();
    section(&mut rest, "MOUNT OPTIONS", options::manual());
    for command in &commands {
        let title = format!("XPAKFS {}", command.get_name().to_uppercase());
        rest.control("SH", [&*title])
            .text([roman(plain(command.get_about()))]);
        for argument in command.get_arguments() {
            if argument.get_id() != "help" {
                item(
                    &mut rest,
                    &argument.to_string(),
                    &plain(argument.get_help()),
                );
            }
        }
    }
    section(&mut rest, "EXAMPLES", EXAMPLES);
    section(&mut rest, "ENVIRONMENT", ENVIRONMENT);
    rest.control("SH", ["EXIT STATUS"])
        .text([roman(EXIT_STATUS)]);
    rest.control("SH", ["SEE ALSO"])
        .text([roman("emerge(1), emaint(1), xpak(5), mount.fuse3(8)")])
        .to_writer(out)
}

fn section<'a>(page: &mut Roff, title: &str, items: impl IntoIterator<Item = (&'a str, &'a str)>) {
    page.control("SH", [title]);
    for (term, text) in items {
        item(page, term, text);
    }
}

fn item(page: &mut Roff, term: &str, text: &str) {
    page.control("TP", [])
        .text([bold(term)])
        .text([roman(text)]);
}

fn plain(text: Option<&StyledStr>) -> String {
    text.map(ToString::to_string).unwrap_or_default()
}
