//! Noticing what other programs do to SOURCE: by inotify where it works, by polling where not.
//!
//! An event only says where to look. What is there is always learnt from a scan, so lost,
//! repeated and reordered events do no harm.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::hidden::Hidden;
use super::scan::{Scan, Source};
use crate::error::Errno;
use crate::store::disk::file::Stamp;
use crate::store::index;

/// Events are gathered for this long, so that a burst costs one look.
const GATHERING: Duration = Duration::from_millis(40);
/// How often to check that SOURCE is still the same directory.
const TICK: Duration = Duration::from_millis(250);
const POLL_WHEN_REMOTE: Duration = Duration::from_secs(2);
const POLL_WHEN_UNWATCHED: Duration = Duration::from_millis(500);
/// How soon a path that could not be read is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// Unless the user sets the interval, it is at least this many times as long as a scan takes.
const POLL_SHARE: u32 = 10;

/// The `statfs` types of filesystems that can change without the local kernel knowing.
const REMOTE: [u32; 14] = [
    0x0000_6969, // NFS
    0x0000_517b, // SMB
    0xff53_4d42, // CIFS
    0xfe53_4d42, // SMB2
    0x6573_5546, // FUSE
    0x00c3_6400, // Ceph
    0x0102_1997, // 9P
    0x5346_414f, // AFS
    0x6b41_4653, // kAFS
    0x7375_7245, // Coda
    0x7461_636f, // OCFS2
    0x0116_1970, // GFS2
    0x0bd0_0bd0, // Lustre
    0x4750_4653, // GPFS
];

const EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW);

pub struct Watcher {
    source: Source,
    hidden: Hidden,
    left_out: HashSet<PathBuf>,
    inotify: Result<OwnedFd, Errno>,
    /// The directory of each watch, relative to SOURCE.
    watched: HashMap<i32, Box<Path>>,
    /// SOURCE's directory as last scanned.
    root: Option<Stamp>,
    /// The user's interval for polling. Zero means never.
    asked_interval: Option<Duration>,
    /// The interval for polling, if there are changes that inotify cannot see.
    needed_interval: Option<Duration>,
    next_poll: Option<Instant>,
    /// The paths that could not be read, and when the first of them failed.
    unread: Option<(BTreeSet<PathBuf>, Instant)>,
    /// What has been logged, so that polling does not repeat it.
    reported: HashSet<String>,
}

impl Watcher {
    pub fn new(source: Source, hidden: Hidden, poll: Option<Duration>) -> Self {
        Self {
            source,
            hidden,
            left_out: HashSet::new(),
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK),
            watched: HashMap::new(),
            root: None,
            asked_interval: poll,
            needed_interval: None,
            next_poll: None,
            unread: None,
            reported: HashSet::new(),
        }
    }

    /// Keeps these files out of every later scan.
    pub fn leave_out(&mut self, files: HashSet<PathBuf>) {
        self.left_out = files;
    }

    pub fn scan_all(&mut self) -> Scan {
        let (started, dir) = (Instant::now(), self.source.dir().to_owned());
        self.root = Stamp::of(&dir).ok();
        self.needed_interval = None;
        self.hidden.forget_absences();
        let scan = self.scan(&dir);
        if scan.failures.is_empty() && self.needed_interval.is_none() {
            self.reported.clear();
        }
        self.schedule_poll(started.elapsed());
        scan
    }

    /// Waits for a change. Returns a new scan of each path that has changed, none below another.
    pub fn next_changes(&mut self) -> Vec<(PathBuf, Scan)> {
        loop {
            let mut paths = self.wait_for_events();
            paths.extend(self.hidden.refresh());
            let due = self.unread.take_if(|(_, since)| since.elapsed() >= RETRY);
            paths.extend(due.into_iter().flat_map(|(unread, _)| unread));
            let root = Stamp::of(self.source.dir()).ok();
            let is_same_root = root
                .zip(self.root)
                .map_or(root == self.root, |(now, then)| now.is_same_file(&then));
            let is_poll_due = self.next_poll.is_some_and(|due| due <= Instant::now());
            if !is_same_root || is_poll_due || paths.contains(self.source.dir()) {
                return vec![(self.source.dir().to_owned(), self.scan_all())];
            }
            let mut changes: Vec<(PathBuf, Scan)> = Vec::new();
            while let Some(path) = paths.pop_first() {
                let is_covered = |(above, _): &(PathBuf, Scan)| path.starts_with(above);
                if !changes.last().is_some_and(is_covered) {
                    let scan = self.scan(&path);
                    changes.push((path, scan));
                }
            }
            if self.unread.is_none() && self.needed_interval.is_none() && !changes.is_empty() {
                self.reported.clear();
            }
            if self.next_poll.is_none() {
                self.schedule_poll(Duration::ZERO);
            }
            if !changes.is_empty() {
                return changes;
            }
        }
    }

    fn schedule_poll(&mut self, cost: Duration) {
        let needed = self
            .needed_interval
            .map(|needed| needed.max(cost * POLL_SHARE));
        let interval = self.asked_interval.or(needed);
        self.next_poll = interval
            .filter(|interval| !interval.is_zero())
            .and_then(|interval| Instant::now().checked_add(interval));
    }

    fn scan(&mut self, path: &Path) -> Scan {
        let watched = Mutex::new(&mut self.watched);
        let (refusal, is_remote) = (OnceLock::new(), AtomicBool::new(false));
        let inotify = self.inotify.as_ref().map_err(|&errno| errno);
        let mut scan = self.source.scan_at(path, &self.hidden, |dir| {
            match inotify.and_then(|fd| inotify::add_watch(fd, dir.path(), EVENTS)) {
                Ok(id) => drop(
                    watched
                        .lock()
                        .insert(id, self.source.relative(dir.path()).into()),
                ),
                Err(Errno::NOENT | Errno::NOTDIR) => {}
                Err(errno) => _ = refusal.set(errno),
            }
            if rustix::fs::fstatfs(dir).is_ok_and(|fs| REMOTE.contains(&(fs.f_type as u32))) {
                is_remote.store(true, Ordering::Relaxed);
            }
        });
        scan.leave_out(&self.left_out);
        if let Some(errno) = refusal.get() {
            self.report(format!(
                "cannot watch all of SOURCE ({errno}), so it is polled; raise the fs.inotify limits"
            ));
            self.needed_interval = Some(POLL_WHEN_UNWATCHED);
        } else if is_remote.into_inner() {
            self.needed_interval.get_or_insert(POLL_WHEN_REMOTE);
        }
        for failure in &scan.failures {
            self.report(format!("cannot read {failure}"));
        }
        for path in &scan.unread {
            let (unread, _) = self.unread.get_or_insert((BTreeSet::new(), Instant::now()));
            unread.insert(path.clone());
        }
        scan
    }

    fn report(&mut self, message: String) {
        if !self.reported.contains(&message) {
            log::warn!("{message}");
            self.reported.insert(message);
        }
    }

    /// Returns the paths to look at, or none after a tick.
    fn wait_for_events(&mut self) -> BTreeSet<PathBuf> {
        let mut paths = BTreeSet::new();
        let timeout = self.next_poll.map_or(TICK, |due| {
            due.saturating_duration_since(Instant::now()).min(TICK)
        });
        let Ok(fd) = &self.inotify else {
            thread::sleep(timeout);
            return paths;
        };
        let timeout = Timespec::try_from(timeout).ok();
        if poll(&mut [PollFd::new(fd, PollFlags::IN)], timeout.as_ref()) == Ok(0) {
            return paths;
        }
        thread::sleep(GATHERING);

        let root = self.source.dir();
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut events = inotify::Reader::new(fd, &mut buffer);
        while let Ok(event) = events.next() {
            let flags = event.events();
            if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
                log::info!("inotify overflowed; scanning SOURCE again");
                paths.insert(self.source.dir().to_owned());
            } else if flags.contains(ReadFlags::IGNORED) {
                // The directory was deleted or unmounted, and another may be in its place.
                paths.extend(
                    self.watched
                        .remove(&event.wd())
                        .map(|dir| root.iter().chain(&*dir).collect()),
                );
            } else if let Some((dir, name)) = self.watched.get(&event.wd()).zip(event.file_name()) {
                let is_dir = flags.contains(ReadFlags::ISDIR) && !self.source.is_file();
                if is_dir || self.source.wants(name.to_bytes()) {
                    paths.insert(root.join(dir).join(OsStr::from_bytes(name.to_bytes())));
                } else if name.to_bytes() == index::PLAIN.as_bytes() {
                    self.hidden.expect_index(&root.join(dir));
                }
            }
        }
        paths
    }
}
