//! Reading the command line, in which a command and a SOURCE stand in the same place.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use clap::{Command, CommandFactory, Parser};

use super::arguments::Arguments;
use super::options::meant_by;

/// A command whose name may also be a SOURCE. Existing scripts may mount a directory of that
/// name, so the word is a command only with one of the command's options.
struct Namesake {
    name: &'static str,
    options: [&'static str; 2],
    tip: &'static str,
}

const NAMESAKES: [Namesake; 2] = [
    Namesake {
        name: "sign",
        options: ["--key", "--from"],
        tip: "to sign packages, run 'xpakfs sign --key KEY SOURCE'",
    },
    Namesake {
        name: "move",
        options: ["--repo", "--rule"],
        tip: "to apply package moves, run 'xpakfs move --repo DIR SOURCE'",
    },
];

/// This process's arguments, or an exit with a message.
pub fn arguments() -> Arguments {
    let mut words: Vec<_> = env::args_os().collect();
    let typed_command = words.get(1).cloned().unwrap_or_default();
    if let Some(name) = mounted_namesake(&words) {
        words[1] = format!("./{name}").into();
    }
    let refuse = |message: String| Arguments::command().error(ErrorKind::UnknownArgument, message);
    let arguments = Arguments::try_parse_from(&words).unwrap_or_else(|mut error| {
        // clap takes any third path for a misplaced command.
        if let Some(extra) = error.get(ContextKind::InvalidSubcommand) {
            error = refuse(format!("unexpected argument '{extra}'"));
        }
        if error.kind() == ErrorKind::UnknownArgument
            && let Some(long) = error.get(ContextKind::InvalidArg)
            && let Some(syntax) = option_for(&typed_command, &long.to_string())
        {
            refuse(format!("unexpected argument '{long}'; write -o {syntax}")).exit();
        }
        let first = words
            .get(1)
            .filter(|word| !word.as_bytes().starts_with(b"-"));
        match first.and_then(|word| suggestion(word.as_ref())) {
            Some(tip) if error.use_stderr() => {
                refuse(format!("no such command or SOURCE; {tip}")).exit()
            }
            _ => error.exit(),
        }
    });
    // Without this refusal, `xpakfs -v log binpkgs` would mount `log` over the packages.
    if let Some(name) = arguments.mount.source.as_deref().and_then(Path::to_str)
        && NAMESAKES.iter().all(|namesake| namesake.name != name)
        && Arguments::command().find_subcommand(name).is_some()
    {
        refuse(format!(
            "options go after '{name}'; for a SOURCE, write ./{name}"
        ))
        .exit();
    }
    arguments
}

/// The syntax of the `-o` option that was meant by a long option which the command does not have.
fn option_for(command: &OsStr, long: &str) -> Option<&'static str> {
    let mount = Arguments::command();
    let command = mount.find_subcommand(command).unwrap_or(&mount);
    let mut arguments = command.get_arguments();
    let options = arguments.find(|argument| argument.get_short() == Some('o'))?;
    let accepted = options.get_possible_values();
    meant_by(long.strip_prefix("--")?, |name| {
        let mut names = accepted.iter().map(|value| value.get_name());
        names.any(|known| known.trim_end_matches('=') == name)
    })
}

/// The name of the directory that the words mount, if a command has that name too.
fn mounted_namesake(words: &[OsString]) -> Option<&'static str> {
    let [_, first, rest @ ..] = words else {
        return None;
    };
    let namesake = NAMESAKES.iter().find(|namesake| first == namesake.name)?;
    let is_own_option = |word: &OsString| {
        let name = word.as_bytes().split(|&byte| byte == b'=').next();
        let mut own = namesake
            .options
            .iter()
            .chain(&["--dry-run", "-n", "--help", "-h"]);
        own.any(|option| name == Some(option.as_bytes()))
    };
    (!rest.is_empty() && !rest.iter().any(is_own_option)).then_some(namesake.name)
}

/// Which command may have been meant by a SOURCE that does not exist.
pub fn suggestion(source: &Path) -> Option<String> {
    let typed = source.to_str().filter(|_| !source.exists())?;
    let is_meant = |namesake: &&Namesake| typed.strip_prefix("./") == Some(namesake.name);
    if let Some(namesake) = NAMESAKES.iter().find(is_meant) {
        return Some(namesake.tip.to_owned());
    }
    if ["sync", "umount"].contains(&typed) {
        return Some(format!("run '{typed} MOUNTPOINT', without 'xpakfs'"));
    }
    if typed == "help" {
        return Some("did you mean 'xpakfs --help'?".to_owned());
    }
    let all = Arguments::command();
    let names = all.get_subcommands().map(Command::get_name);
    let likeness = names.map(|name| (strsim::jaro(&typed.to_lowercase(), name), name));
    let (likeness, name) = likeness.max_by(|(a, _), (b, _)| a.total_cmp(b))?;
    (likeness > 0.75 && name != typed).then(|| format!("did you mean 'xpakfs {name}'?"))
}
