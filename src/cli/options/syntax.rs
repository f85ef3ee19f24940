//! The `-o` options: one table for parsing, help and completion.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::error::ErrorKind;

use crate::fuse::Sharing;
use crate::store::source::names::Layout;

/// What one `-o` says.
#[derive(Clone, Debug)]
pub struct Settings(pub(super) Vec<Setting>);

#[derive(Clone, Debug)]
pub(super) enum Setting {
    ReadOnly,
    Writable,
    NoExec,
    Exec,
    NoSymfollow,
    Symfollow,
    /// One of SELinux's options, with its value.
    Label(String),
    Layout(Layout),
    Image,
    ImageCache(u64),
    Log(PathBuf),
    Sign(String),
    Poll(Duration),
    History(PathBuf),
    NoHistory,
    Strict,
    Sharing(Sharing),
    AutoUnmount,
    Ignored,
}

struct Definition {
    /// The name, then `=` and a description of the value if it takes one.
    syntax: &'static str,
    help: &'static str,
    parse: fn(&OsStr) -> Option<Setting>,
}

const DEFINITIONS: &[Definition] = &[
    Definition {
        syntax: "ro",
        help: "Read-only, which is also faster",
        parse: |_| Some(Setting::ReadOnly),
    },
    Definition {
        syntax: "rw",
        help: "Writable (the default)",
        parse: |_| Some(Setting::Writable),
    },
    Definition {
        syntax: "layout=flat|tree",
        help: "One level of folders (the default), or SOURCE's tree",
        parse: layout,
    },
    Definition {
        syntax: "image",
        help: "Show each package's files in its folder, as image/",
        parse: |_| Some(Setting::Image),
    },
    Definition {
        syntax: "image_cache=SIZE",
        help: "Keep this much of them in $TMPDIR, such as 500M (default 2G)",
        parse: size,
    },
    Definition {
        syntax: "log=FILE",
        help: "Append the log to FILE instead of syslog",
        parse: |file| Some(Setting::Log(file.into())),
    },
    Definition {
        syntax: "sign=KEY",
        help: "Edit signed gpkgs, and sign them again with this GnuPG key",
        parse: key,
    },
    Definition {
        syntax: "strict",
        help: "Refuse a save that brings in a fault that check reports",
        parse: |_| Some(Setting::Strict),
    },
    Definition {
        syntax: "poll=SECONDS",
        help: "Scan SOURCE for changes this often; 0 for never",
        parse: seconds,
    },
    Definition {
        syntax: "history=DIR",
        help: "Keep history in DIR instead of $XDG_STATE_HOME/xpakfs",
        parse: |dir| Some(Setting::History(dir.into())),
    },
    Definition {
        syntax: "nohistory",
        help: "Record no history",
        parse: |_| Some(Setting::NoHistory),
    },
    Definition {
        syntax: "allow_other",
        help: "Let all users in, each with their own rights in SOURCE",
        parse: |_| Some(Setting::Sharing(Sharing::Everyone)),
    },
    Definition {
        syntax: "allow_root",
        help: "Let root in",
        parse: |_| Some(Setting::Sharing(Sharing::Root)),
    },
    Definition {
        syntax: "auto_unmount",
        help: "Unmount even if the daemon is killed; implies allow_root",
        parse: |_| Some(Setting::AutoUnmount),
    },
    Definition {
        syntax: "noexec",
        help: "Forbid running files",
        parse: |_| Some(Setting::NoExec),
    },
    Definition {
        syntax: "exec",
        help: "Allow running files (the default)",
        parse: |_| Some(Setting::Exec),
    },
    Definition {
        syntax: "nosymfollow",
        help: "Follow no symlink in the mount",
        parse: |_| Some(Setting::NoSymfollow),
    },
    Definition {
        syntax: "symfollow",
        help: "Follow symlinks (the default)",
        parse: |_| Some(Setting::Symfollow),
    },
];

/// Options that mount(8) and fstab may pass, and that mean nothing here. A mount is always nosuid,
/// nodev and noatime, and always checks permissions.
const IGNORED: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment \
    suid nosuid dev nodev atime noatime relatime norelatime strictatime nostrictatime diratime \
    nodiratime lazytime nolazytime sync async dirsync iversion noiversion mand nomand silent loud \
    default_permissions";

/// SELinux's options. Their values may hold commas, within double quotes.
const LABELS: [&str; 4] = ["context=", "fscontext=", "defcontext=", "rootcontext="];

fn is_label(option: &[u8]) -> bool {
    LABELS
        .iter()
        .any(|name| option.starts_with(name.as_bytes()))
}

/// The options in one argument.
fn split(list: &[u8]) -> impl Iterator<Item = &OsStr> {
    let mut rest = Some(list);
    std::iter::from_fn(move || {
        let list = rest?;
        let mut is_quoted = false;
        let end = list.iter().position(|&byte| {
            is_quoted ^= byte == b'"' && is_label(list);
            byte == b',' && !is_quoted
        });
        rest = end.map(|comma| &list[comma + 1..]);
        Some(OsStr::from_bytes(&list[..end.unwrap_or(list.len())]))
    })
}

fn layout(value: &OsStr) -> Option<Setting> {
    match value.to_str()? {
        "flat" => Some(Setting::Layout(Layout::Flat)),
        "tree" => Some(Setting::Layout(Layout::Tree)),
        _ => None,
    }
}

fn key(value: &OsStr) -> Option<Setting> {
    value.to_str().map(|key| Setting::Sign(key.to_owned()))
}

fn seconds(value: &OsStr) -> Option<Setting> {
    Duration::try_from_secs_f64(value.to_str()?.parse().ok()?)
        .ok()
        .map(Setting::Poll)
}

fn size(value: &OsStr) -> Option<Setting> {
    let value = value.to_str()?.to_uppercase();
    let mut units = [("K", 10), ("M", 20), ("G", 30), ("", 0)].into_iter();
    let (number, shift) =
        units.find_map(|(unit, shift)| Some((value.strip_suffix(unit)?, shift)))?;
    let number: u64 = number.parse().ok()?;
    number.checked_mul(1 << shift).map(Setting::ImageCache)
}

/// Each option's syntax and meaning.
pub fn manual() -> impl Iterator<Item = (&'static str, &'static str)> {
    let generic = (
        "nofail, x-*, ...",
        "The generic options of mount(8) and fstab are accepted",
    );
    DEFINITIONS
        .iter()
        .map(|definition| (definition.syntax, definition.help))
        .chain([generic])
}

/// The syntax of the option for which `name` is probably a mistake, if that option is accepted.
pub fn meant_by(name: &str, is_accepted: impl Fn(&str) -> bool) -> Option<&'static str> {
    // The command `sign` takes its key as `--key`.
    let name = if name == "key" { "sign" } else { name }.to_lowercase();
    let slips = |known: &&Definition| strsim::damerau_levenshtein(&name, known.name());
    let nearest = DEFINITIONS.iter().min_by_key(slips)?;
    let is_near = slips(&nearest) <= (name.len() / 5).max(1);
    (is_near && is_accepted(nearest.name())).then_some(nearest.syntax)
}

impl Definition {
    fn name(&self) -> &'static str {
        self.syntax
            .split_once('=')
            .map_or(self.syntax, |(name, _)| name)
    }

    fn setting(&self, value: Option<&[u8]>) -> Option<Setting> {
        match (self.syntax.contains('='), value) {
            (true, Some(value @ [_, ..])) => (self.parse)(OsStr::from_bytes(value)),
            (false, None) => (self.parse)(OsStr::new("")),
            _ => None,
        }
    }
}

/// Parses a `-o` argument. It accepts the options in its list, or every option if the list is
/// empty.
#[derive(Clone)]
pub struct OptionParser(pub &'static [&'static str]);

impl OptionParser {
    pub const ALL: Self = Self(&[]);

    fn definitions(&self) -> impl Iterator<Item = &'static Definition> {
        DEFINITIONS
            .iter()
            .filter(|definition| self.accepts(definition.name()))
    }

    fn accepts(&self, name: &str) -> bool {
        let Self(names) = self;
        self.is_for_mount() || names.contains(&name)
    }

    fn is_for_mount(&self) -> bool {
        matches!(self, Self([]))
    }

    fn setting(&self, option: &OsStr) -> Result<Setting, String> {
        if self.is_for_mount() && is_label(option.as_bytes()) {
            return Ok(Setting::Label(option.to_string_lossy().into()));
        }
        let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let option = option.display();
        if let Some(definition) = self.definitions().find(|known| known.name() == name) {
            let setting = definition.setting(parts.next());
            return setting
                .ok_or_else(|| format!("bad option '{option}'; write {}", definition.syntax));
        }
        let is_generic = name.to_lowercase().starts_with("x-")
            || IGNORED.split(' ').any(|ignored| ignored == name);
        if name.is_empty() || (is_generic && self.is_for_mount()) {
            return Ok(Setting::Ignored);
        }
        Err(match meant_by(&name, |known| self.accepts(known)) {
            Some(meant) => format!("unknown option '{option}'; did you mean '{meant}'?"),
            None => format!("unknown option '{option}'"),
        })
    }
}

impl TypedValueParser for OptionParser {
    type Value = Settings;

    fn parse_ref(
        &self,
        command: &clap::Command,
        _: Option<&clap::Arg>,
        list: &OsStr,
    ) -> Result<Settings, clap::Error> {
        let settings = split(list.as_bytes()).map(|option| self.setting(option));
        settings
            .collect::<Result<_, _>>()
            .map(Settings)
            .map_err(|message| command.clone().error(ErrorKind::InvalidValue, message))
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let up_to_value =
            |syntax: &'static str| syntax.split_inclusive('=').next().unwrap_or(syntax);
        Some(Box::new(self.definitions().map(move |definition| {
            PossibleValue::new(up_to_value(definition.syntax))
        })))
    }
}
