//! A daemon in the foreground, which is always unmounted and waited for.

use std::ops::Deref;
use std::process::{Child, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

pub struct Mount {
    path: PathBuf,
    log: PathBuf,
    daemon: Child,
}

impl Host {
    pub fn mount(&self) -> Mount {
        self.mount_with("")
    }

    pub fn mount_with(&self, arguments: &str) -> Mount {
        self.start(&format!("xpakfs -f {arguments} binpkgs"), "mnt")
    }

    /// Runs a command that mounts on the directory `name`, which is added as its last argument.
    pub fn start(&self, command: &str, name: &str) -> Mount {
        let (path, log) = (self.root.join(name), self.root.join(format!("{name}.log")));
        fs::create_dir_all(&path).unwrap();
        let mut shell = self.command("bash");
        let daemon = shell
            .args(["-c", &format!("exec {command} {name}")])
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let mut mount = Mount { path, log, daemon };
        eventually("the mount", || {
            assert!(
                mount.daemon.try_wait().unwrap().is_none(),
                "{}",
                mount.log()
            );
            // The kernel lists a mount before its daemon is ready, and this waits for that.
            mount.is_mounted()
                && rustix::fs::statfs(&mount.path).err() != Some(rustix::io::Errno::NOTCONN)
        });
        mount
    }

    /// Mounts with the daemon's system calls traced or tampered with.
    pub fn mount_under_strace(&self, strace: &str) -> Mount {
        self.start(
            &format!("strace -f -qq -y -o trace {strace} xpakfs -f binpkgs"),
            "mnt",
        )
    }
}

impl Mount {
    pub fn log(&self) -> String {
        text(&self.log)
    }

    pub fn is_mounted(&self) -> bool {
        text("/proc/self/mounts").contains(&format!(" {} ", self.path.display()))
    }

    pub fn id(&self) -> u32 {
        self.daemon.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.daemon.id() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the daemon's end", || {
            self.daemon.try_wait().unwrap().is_some()
        });
        self.daemon.wait().unwrap()
    }

    /// Unmounts, and returns the whole log.
    pub fn finish(mut self) -> String {
        self.unmount();
        assert!(self.wait().success(), "{}", self.log());
        self.log()
    }

    pub fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    /// A number from a file of the daemon's in `/proc`.
    pub fn figure(&self, file: &str, key: &str) -> u64 {
        let figures = text(format!("/proc/{}/{file}", self.daemon.id()));
        figures
            .lines()
            .find_map(|line| line.strip_prefix(key))
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn open_descriptors(&self) -> usize {
        names(format!("/proc/{}/fd", self.daemon.id())).len()
    }

    fn unmount(&self) {
        Command::new("fusermount3")
            .arg("-uzq")
            .arg(&self.path)
            .status()
            .unwrap();
    }
}

impl Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for Mount {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("log of {}:\n{}", self.path.display(), self.log());
        }
        self.unmount();
        self.daemon.kill().ok();
        self.daemon.wait().ok();
    }
}
