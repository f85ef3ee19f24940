//! `xpakfs SOURCE MOUNTPOINT`: checks, start-up, the life of the mount, and its end.

use std::fs::File;
use std::path::{self, Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use crate::cli::daemon::{self, Side, Signals};
use crate::cli::options::Options;
use crate::cli::{arguments, logging, output, parse, source};
use crate::error::{At, Errno, Error, Result};
use crate::fuse::Mount;
use crate::store::history::History;
use crate::store::recover::recover;
use crate::store::source::watch::Watcher;
use crate::store::{Source, Store};
use crate::vfs::Vfs;

/// After a signal, how long programs get to close their files.
const GRACE: Duration = Duration::from_millis(500);

pub fn run(arguments: &arguments::Mount) -> Result<ExitCode> {
    let options = Options::new(&arguments.options);
    let (Some(source), Some(mountpoint)) = (&arguments.source, &arguments.mountpoint) else {
        return Err(Errno::INVAL.into());
    };
    let source = source::for_mounting(source).map_err(|error| match parse::suggestion(source) {
        Some(tip) => Error::new(error.errno(), format_args!("{error}; {tip}")),
        None => error,
    })?;
    let mountpoint =
        check_mountpoint(mountpoint, &source).map_err(|error| error.about("bad MOUNTPOINT"))?;
    check_fuse_device()?;
    let is_daemon = !arguments.foreground;
    logging::start(arguments.verbose, options.log.as_deref(), is_daemon)?;
    if options.has_idle_image_cache() {
        log::warn!("image_cache does nothing without -o image");
    }
    let starting = match is_daemon.then(daemon::split).transpose()? {
        Some(Side::Command(status)) => return Ok(status),
        Some(Side::Daemon(starting)) => Some(starting),
        None => None,
    };

    daemon::share_one_heap();
    daemon::allow_more_descriptors();
    let history = if options.has_no_history || options.fuse.is_read_only {
        None
    } else {
        start_history(&options, &mountpoint)
    };
    let store = Store::new(options.for_saving(history)?);
    // Nobody may be there to answer a later prompt, and the save that caused it would hang.
    store.saver.key().inspect(|key| key.stop_prompting());
    let mut watcher = Watcher::new(source.clone(), options.poll);
    let scan = watcher.scan_all();
    let hides_files = || {
        mountpoint
            .read_dir()
            .is_ok_and(|mut all| all.next().is_some())
    };
    if scan.packages.is_empty() && hides_files() {
        log::warn!(
            "SOURCE has no packages and MOUNTPOINT is not empty; if they are swapped, unmount it again"
        );
    }
    if !options.fuse.is_read_only {
        recover(&store.indexes, &scan.leftovers);
    }

    let signals = Signals::block()?;
    store.indexes.share_writes();
    log::info!(
        "mounting {} packages of {} on {}",
        scan.packages.len(),
        source.path().display(),
        mountpoint.display()
    );
    let (vfs, stale) = Vfs::new(source, store, options.layout, scan, options.image_cache());
    let vfs = Arc::new(vfs);
    let mount = Mount::new(Arc::clone(&vfs), stale, &mountpoint, &options.fuse);
    let mount = mount.map_err(|error| {
        let subject = format!("cannot mount on {}", mountpoint.display());
        Error::new(Errno::IO, error.to_string().trim()).about(subject)
    })?;
    starting.map(daemon::Starting::detach).transpose()?;

    vfs.start_prefetching();
    let watched = Arc::clone(&vfs);
    thread::spawn(move || {
        loop {
            watched.update(watcher.next_changes());
        }
    });
    let outcome = serve(mount, signals, &vfs);
    if let Err(error) = &outcome {
        log::error!("{error}");
    }
    Ok(output::status(outcome.is_ok()))
}

/// Serves until the mount is gone or a signal comes, and then finishes all that is under way.
fn serve(mut mount: Mount, signals: Signals, vfs: &Vfs) -> Result<()> {
    let unmounter = mount.unmounter();
    let (served, ended) = mpsc::channel();
    let signalled = served.clone();
    thread::spawn(move || served.send(Some(mount.serve())));
    signals.watch(move || _ = signalled.send(None));

    let mut outcome = ended.recv().ok().flatten();
    if outcome.is_none() {
        if let Err(error) = unmounter.unmount() {
            log::error!("cannot unmount: {error}");
        }
        outcome = ended.recv_timeout(GRACE).ok().flatten();
    }
    vfs.close(outcome.is_some())?;
    Ok(outcome.unwrap_or(Ok(()))?)
}

fn check_fuse_device() -> Result<()> {
    const SUBJECT: &str =
        "cannot open /dev/fuse (is the fuse module loaded, and may this user use it?)";
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::from(error).about(SUBJECT)),
    }
}

fn check_mountpoint(given: &Path, source: &Source) -> Result<PathBuf> {
    let refusal = |errno, cause: &str| Err(Error::new(errno, cause)).at(given);
    // Unlike `stat`, `statfs` cannot be answered from what the kernel has cached of a dead mount.
    if let Err(Errno::NOTCONN | Errno::CONNABORTED) = rustix::fs::statfs(given) {
        let cause = format!(
            "a dead mount is in the way; clear it with: umount -l {0} (or: fusermount3 -uz {0})",
            given.display()
        );
        return refusal(Errno::NOTCONN, &cause);
    }
    let mountpoint = given.canonicalize().at(given)?;
    if !mountpoint.is_dir() {
        return refusal(Errno::NOTDIR, "not a directory");
    }
    if let Some(source::Mounted { source, .. }) = source::Mounted::at(&mountpoint) {
        return refusal(Errno::BUSY, &format!("{source} is already mounted there"));
    }
    // To read SOURCE the daemon would go through its own mount, and wait for itself.
    if mountpoint.starts_with(source.path()) || source.path().starts_with(&mountpoint) {
        return refusal(Errno::INVAL, "it may not be SOURCE, inside it or above it");
    }
    Ok(mountpoint)
}

fn start_history(options: &Options, mountpoint: &Path) -> Option<History> {
    let history = options.history_dir().and_then(|dir| {
        let is_covered = |dir: &Path| {
            dir.canonicalize()
                .is_ok_and(|dir| dir.starts_with(mountpoint))
        };
        if path::absolute(&dir)?.ancestors().any(is_covered) {
            return Err(Error::new(Errno::INVAL, "it is below the mount point")).at(&dir);
        }
        History::new(&dir)
    });
    if let Err(error) = &history {
        log::warn!(
            "history cannot be written, so saves cannot be undone: {error}; \
             use -o history=DIR or -o nohistory"
        );
    }
    history.ok()
}
