//! Shell completions. clap's scripts for zsh and fish expect a command to follow the options and
//! paths of a mount, but our commands come first. So both scripts get code that finds the command.

use clap::{Args, Command, CommandFactory, ValueEnum};
use clap_complete::Shell;

use crate::cli::arguments::{Arguments, Generated, Mount};

pub fn bash() -> String {
    script(Shell::Bash, Arguments::command(), "xpakfs")
}

pub fn zsh() -> String {
    let mount = Mount::augment_args(Command::new("mount"));
    let mut text = String::from("#compdef xpakfs\n");
    for command in Arguments::command().get_subcommands().chain([&mount]) {
        let name = format!("xpakfs-{}", command.get_name());
        let script = script(Shell::Zsh, command.clone(), &name);
        // The end of clap's script would call the completion function at once, so it is cut off.
        text.extend(script.split("if [ \"$funcstack").next());
    }
    let commands = commands();
    text + &format!(
        r#"_xpakfs() {{
    local -a commands=({commands})
    if (( CURRENT > 2 && ${{commands[(Ie)$words[2]]}} )); then
        shift words
        (( CURRENT-- ))
        _xpakfs-$words[1]
    else
        (( CURRENT == 2 )) && compadd -a commands
        _xpakfs-mount
    fi
}}

if [[ $funcstack[1] == _xpakfs ]]; then _xpakfs "$@"; else compdef _xpakfs xpakfs; fi
"#
    )
}

pub fn fish() -> String {
    let values = Generated::value_variants().iter();
    let values = values.filter_map(|what| Some(what.to_possible_value()?.get_name().to_owned()));
    let commands = commands();
    let values = values.collect::<Vec<_>>().join(" ");
    script(Shell::Fish, Arguments::command(), "xpakfs")
        + &format!(
            r#"complete -c xpakfs -n "__fish_xpakfs_using_subcommand generate" -f -a "{values}"

function __fish_xpakfs_needs_command
    set -l word (commandline -opc)[2]
    contains -- "$word" {commands}; or return 0
    echo $word
    return 1
end
"#
        )
}

fn commands() -> String {
    let all = Arguments::command();
    let names: Vec<_> = all.get_subcommands().map(Command::get_name).collect();
    names.join(" ")
}

fn script(shell: Shell, mut command: Command, name: &str) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    String::from_utf8_lossy(&script).into_owned()
}
