//! The `xpakfs` command.

fn main() -> std::process::ExitCode {
    xpakfs::run()
}
