//! Where log lines go. Every message is made printable here, whatever a package put into it.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::output;
use crate::error::{At, Result};
use crate::text::Printable;

struct Logger {
    /// Decides by RUST_LOG what is logged, and writes nothing itself.
    filter: env_logger::Logger,
    file: Option<File>,
    uses_syslog: bool,
}

/// For a command other than a mount, which logs its warnings to standard error alone.
pub fn start_for_command() -> Result<()> {
    let is_daemon = false;
    start(0, None, is_daemon)
}

/// Lines always go to standard error too, so that a daemon's warnings show until it detaches.
pub fn start(verbosity: u8, file: Option<&Path>, is_daemon: bool) -> Result<()> {
    let (ours, fusers) = match verbosity {
        0 => (LevelFilter::Warn, LevelFilter::Error),
        1 => (LevelFilter::Info, LevelFilter::Error),
        _ => (LevelFilter::Debug, LevelFilter::Debug),
    };
    let mut filter = env_logger::Builder::new();
    filter.filter_level(ours);
    // fuser warns of every call that a filesystem leaves out, and of each reply that an unmount
    // has made needless.
    if std::env::var_os("RUST_LOG").is_none() {
        filter.filter_module("fuser", fusers);
        if verbosity < 2 {
            filter.filter_module("fuser::reply", LevelFilter::Off);
        }
    }
    let filter = filter.parse_default_env().build();
    let open = |path| {
        File::options()
            .append(true)
            .create(true)
            .open(path)
            .at(path)
    };
    let logger = Logger {
        filter,
        uses_syslog: is_daemon && file.is_none(),
        file: file.map(open).transpose()?,
    };
    log::set_max_level(logger.filter.filter());
    log::set_boxed_logger(Box::new(logger)).ok();
    Ok(())
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.filter.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !self.filter.matches(record) {
            return;
        }
        let (level, priority) = match record.level() {
            Level::Error => ("error", libc::LOG_ERR),
            Level::Warn => ("warning", libc::LOG_WARNING),
            Level::Info => ("info", libc::LOG_INFO),
            Level::Debug | Level::Trace => ("debug", libc::LOG_DEBUG),
        };
        let line = format!(
            "{level}: {}",
            Printable(record.args().to_string().as_bytes())
        );
        output::complain(&line);
        if let Some(mut file) = self.file.as_ref() {
            let now =
                humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
            file.write_all(format!("{now} {line}\n").as_bytes()).ok();
        }
        if self.uses_syslog {
            syslog(priority, line);
        }
    }

    fn flush(&self) {}
}

#[allow(unsafe_code)]
fn syslog(priority: libc::c_int, line: String) {
    let Ok(line) = CString::new(line) else { return };
    // SAFETY: the strings end in NUL, the name that `openlog` keeps is static, and the format takes
    // one string.
    unsafe {
        // Unlike glibc, musl does not name the program by itself.
        libc::openlog(c"xpakfs".as_ptr(), 0, libc::LOG_DAEMON);
        libc::syslog(priority, c"%s".as_ptr(), line.as_ptr());
    }
}
