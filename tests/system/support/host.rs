//! A scratch binhost: SOURCE, a mount point, and a home for history.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use md5::Digest;
use rustix::fs::inotify;

use super::*;

pub struct Host {
    pub root: PathBuf,
    pub source: PathBuf,
    _scratch: tempfile::TempDir,
}

#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Host {
    pub fn new() -> Self {
        let scratch = tempfile::Builder::new()
            .prefix("xpakfs-test-")
            .tempdir()
            .unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        for dir in ["binpkgs", "mnt", "bin"] {
            fs::create_dir(root.join(dir)).unwrap();
        }
        std::os::unix::fs::symlink(XPAKFS, root.join("bin/xpakfs")).unwrap();
        Self {
            source: root.join("binpkgs"),
            root,
            _scratch: scratch,
        }
    }

    /// A host with the named sample packages, and an index of them.
    pub fn with(format: Format, names: &[impl AsRef<str>]) -> Self {
        let host = Self::new();
        host.fill(format, names);
        host
    }

    pub fn fill(&self, format: Format, names: &[impl AsRef<str>]) {
        let paths: Vec<_> = names
            .iter()
            .map(|name| self.add(format, name.as_ref(), &sample(name.as_ref())))
            .collect();
        self.write_index(&paths);
    }

    /// Returns the package's path below SOURCE.
    pub fn add(&self, format: Format, name: &str, entries: &Entries) -> String {
        self.put(&format.path(name), &format.build(entries, PAYLOAD));
        format.path(name)
    }

    /// Moves a whole file into place, as Portage does.
    pub fn put(&self, path: &str, content: &[u8]) {
        let (path, partial) = (
            self.source.join(path),
            self.source.join(format!("{path}.partial")),
        );
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&partial, content).unwrap();
        fs::rename(partial, path).unwrap();
    }

    pub fn bytes(&self, path: &str) -> Vec<u8> {
        fs::read(self.source.join(path)).unwrap()
    }

    /// The entries on disk, once the package is known to be whole and to have its payload.
    #[track_caller]
    pub fn entries(&self, path: &str) -> Entries {
        let (entries, payload) = unpack(&self.bytes(path));
        assert_eq!(payload, PAYLOAD);
        entries
    }

    #[track_caller]
    pub fn entry(&self, path: &str, name: &str) -> String {
        String::from_utf8(get(&self.entries(path), name).unwrap()).unwrap()
    }

    /// The stanza that the package calls for.
    pub fn stanza(&self, path: &str) -> String {
        let (bytes, mtime) = (
            self.bytes(path),
            fs::metadata(self.source.join(path)).unwrap().mtime(),
        );
        let entries = unpack(&bytes).0;
        let entry = |name| {
            String::from_utf8_lossy(&get(&entries, name).unwrap_or_default())
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        let fields = [
            (
                "CPV",
                format!("app-misc/{}-1.0", path.rsplit('/').nth(1).unwrap()),
            ),
            ("MD5", hex::encode(md5::Md5::digest(&bytes))),
            ("PATH", path.to_owned()),
            ("RDEPEND", without_bare_groups(&entry("RDEPEND"))),
            ("SHA1", hex::encode(sha1::Sha1::digest(&bytes))),
            ("SIZE", bytes.len().to_string()),
            ("USE", entry("USE")),
            ("MTIME", mtime.to_string()),
        ];
        fields
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(key, value)| format!("{key}: {value}\n"))
            .collect::<String>()
            + "\n"
    }

    pub fn write_index(&self, paths: &[String]) {
        let index = format!(
            "TIMESTAMP: 1000\nVERSION: 0\n\n{}",
            paths
                .iter()
                .map(|path| self.stanza(path))
                .collect::<String>()
        );
        for (name, content) in [
            ("Packages", index.as_bytes()),
            ("Packages.gz", &filter("gzip", "-c", index.as_bytes())),
        ] {
            self.put(name, content);
            File::open(self.source.join(name))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1000))
                .unwrap();
        }
    }

    pub fn index(&self) -> String {
        String::from_utf8_lossy(&self.bytes("Packages")).into()
    }

    /// Both index files are right about these packages.
    #[track_caller]
    pub fn assert_indexed(&self, paths: &[impl AsRef<str>]) {
        let unzipped = || filter("gzip", "-dc", &self.bytes("Packages.gz"));
        for index in [self.index(), String::from_utf8_lossy(&unzipped()).into()] {
            for path in paths {
                assert_has(&index, &format!("\n\n{}", self.stanza(path.as_ref())));
            }
        }
        // An index that was written twice in one second is written again in the next, and that can
        // fall between any two of these looks.
        eventually("index files that agree in content and time", || {
            let [plain, gzipped] = ["Packages", "Packages.gz"]
                .map(|name| fs::metadata(self.source.join(name)).unwrap().mtime());
            // A new host's index has its TIMESTAMP as its mtime, and a saved one five seconds more.
            let timestamp = if plain == 1000 { plain } else { plain - 5 };
            plain == gzipped
                && unzipped() == self.bytes("Packages")
                && self.index().contains(&format!("TIMESTAMP: {timestamp}\n"))
        });
    }

    /// The hidden files in SOURCE.
    pub fn leftovers(&self) -> String {
        self.run("find binpkgs -name '.*'").stdout
    }

    /// Whether a save of the package is under way. This starts no program, which would inherit
    /// the file that is being saved and wait to close it.
    pub fn is_staged(&self, path: &str) -> bool {
        names(self.source.join(path).parent().unwrap())
            .iter()
            .any(|name| name.contains(".xpakfs-new-"))
    }

    /// A command that runs in this host's directory, with `xpakfs` on its path.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.root).stdin(Stdio::null());
        command
            .env("HOME", &self.root)
            .env("GNUPGHOME", self.root.join("gnupg"))
            .env("LC_ALL", "C.UTF-8");
        command.env(
            "PATH",
            format!(
                "{}/bin:{}:/usr/sbin:/sbin",
                self.root.display(),
                std::env::var("PATH").unwrap()
            ),
        );
        for name in [
            "XDG_STATE_HOME",
            "XDG_CACHE_HOME",
            "XPAKFS_JOBS",
            "RUST_LOG",
            "NO_COLOR",
            "CLICOLOR_FORCE",
            "CI",
        ] {
            command.env_remove(name);
        }
        command
    }

    pub fn run(&self, script: &str) -> Outcome {
        let output = self
            .command("bash")
            .args(["-eo", "pipefail", "-c", script])
            .output()
            .unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Outcome {
            status: output.status.code().unwrap_or(-1),
            stdout,
            stderr,
        }
    }

    /// Runs a script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let outcome = self.run(script);
        assert_eq!(
            outcome.status, 0,
            "{script}\n{}{}",
            outcome.stdout, outcome.stderr
        );
        outcome.stdout
    }

    /// Runs a script that must fail, and returns its complaint.
    #[track_caller]
    pub fn fails(&self, script: &str) -> String {
        let outcome = self.run(script);
        assert_ne!(outcome.status, 0, "{script}\n{}", outcome.stdout);
        outcome.stderr
    }

    /// Like `sh`, with mounts of its own and a `/dev` as on an ordinary system. Needs root.
    #[track_caller]
    pub fn sh_in_namespace(&self, script: &str) -> String {
        let prelude = "mount -t tmpfs none /dev; mknod -m 666 /dev/fuse c 10 229; mknod -m 666 /dev/null c 1 3";
        fs::write(self.root.join("script"), format!("{prelude}\n{script}")).unwrap();
        // Every process in the namespace ends with the script, and every mount with them.
        self.sh("unshare --mount --pid --fork --mount-proc bash -eo pipefail script")
    }

    /// Takes Portage's lock on a file of SOURCE, until the result is dropped.
    pub fn lock(&self, path: &str) -> File {
        let path = self.source.join(path);
        let file = File::create(path.with_file_name(format!(
            ".{}.portage_lockfile",
            path.file_name().unwrap().display()
        )))
        .unwrap();
        rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
        file
    }

    pub fn count_replacements(&self, path: &str) -> Replacements {
        let (path, fd) = (
            self.source.join(path),
            inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap(),
        );
        // With the departures watched too, the kernel cannot merge two arrivals into one.
        inotify::add_watch(&fd, path.parent().unwrap(), inotify::WatchFlags::MOVE).unwrap();
        Replacements {
            fd,
            name: path.file_name().unwrap().to_str().unwrap().to_owned(),
        }
    }
}

impl Drop for Host {
    /// Ends what a failed test left mounted, before anything is deleted.
    fn drop(&mut self) {
        let mounts = text("/proc/self/mounts");
        for mountpoint in mounts
            .lines()
            .rev()
            .filter_map(|line| line.split(' ').nth(1))
            .filter(|path| Path::new(path).starts_with(&self.root))
        {
            self.run(&format!(
                "umount -l {mountpoint} || fusermount3 -uz {mountpoint}"
            ));
        }
        if self.root.join("gnupg").exists() {
            self.run("gpgconf --kill all");
        }
        self.note_use_of_portage();
    }
}

pub struct Replacements {
    fd: OwnedFd,
    name: String,
}

impl Replacements {
    /// How often the file was replaced since the last call.
    pub fn take(&self) -> usize {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let (mut events, mut count) = (inotify::Reader::new(&self.fd, &mut buffer), 0);
        while let Ok(event) = events.next() {
            let is_ours = event
                .file_name()
                .is_some_and(|name| name.to_bytes() == self.name.as_bytes());
            count += usize::from(is_ours && event.events().contains(inotify::ReadFlags::MOVED_TO));
        }
        count
    }
}

/// In a stanza, Portage leaves out the parentheses that mean nothing.
fn without_bare_groups(dependencies: &str) -> String {
    let is_balanced = dependencies.matches('(').count() == dependencies.matches(')').count();
    if !is_balanced || dependencies.contains(['|', '?']) {
        return dependencies.to_owned();
    }
    let atoms = dependencies
        .split(' ')
        .filter(|word| !["(", ")"].contains(word));
    atoms.collect::<Vec<_>>().join(" ")
}

/// `pkg0`, `pkg1` and so on.
pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("pkg{number}")).collect()
}
