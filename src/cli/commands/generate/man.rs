//! The man page, from the parser's own definitions.

use std::io;

use clap::CommandFactory;
use clap::builder::StyledStr;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use crate::cli::arguments::{Arguments, EXAMPLES, EXIT_STATUS};
use crate::cli::options;

const ENVIRONMENT: [(&str, &str); 5] = [
    (
        "XDG_STATE_HOME",
        "History is kept in xpakfs below it; the default is ~/.local/state",
    ),
    (
        "TMPDIR",
        "Where -o image keeps unpacked files; the default is /var/tmp",
    ),
    (
        "GNUPGHOME",
        "The keyring for sign, check --signatures and -o sign=KEY",
    ),
    ("RUST_LOG", "What to log, for example info or debug"),
    ("NO_COLOR", "Turns colour off"),
];

/// One page for all commands.
pub fn write(out: &mut Vec<u8>) -> io::Result<()> {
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
                let short = argument.get_long().and(argument.get_short());
                let short = short.map(|short| format!("-{short}, ")).unwrap_or_default();
                item(
                    &mut rest,
                    &format!("{short}{argument}"),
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
