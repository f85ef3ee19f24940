//! `xpakfs SOURCE MOUNTPOINT`: checks, start-up, the life of the mount, and its end.

mod preflight;

use std::path::{self, Path};
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;

use crate::cli::daemon::{self, Side};
use crate::cli::options::Options;
use crate::cli::signals::{GRACE, Signals};
use crate::cli::{arguments, logging, output, parse, source};
use crate::error::{At, Errno, Error, Result};
use crate::fuse::Mount;
use crate::store::history::History;
use crate::store::recover::recover;
use crate::store::source::names::Layout;
use crate::store::source::watch::Watcher;
use crate::store::source::{Binhost, Hidden};
use crate::store::{Scan, Source, Store};
use crate::vfs::{Ending, Vfs};

pub fn run(arguments: &arguments::Mount) -> Result<ExitCode> {
    let options = Options::new(&arguments.options);
    let (Some(source), Some(mountpoint)) = (&arguments.source, &arguments.mountpoint) else {
        return Err(Errno::INVAL.into());
    };
    let source = source::for_mounting(source).map_err(|error| match parse::suggestion(source) {
        Some(tip) => Error::new(error.errno(), format_args!("{error}; {tip}")),
        None => error,
    })?;
    let mountpoint = preflight::check_mountpoint(mountpoint, &source)
        .map_err(|error| error.about("bad MOUNTPOINT"))?;
    preflight::check_fuse_device()?;
    let is_daemon = !arguments.foreground;
    logging::start(arguments.verbose, options.log.as_deref(), is_daemon)?;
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
    let (mut watcher, scan) = find_packages(&source, &options);
    preflight::warn_of_source(&store.saver, &scan, &mountpoint, &options);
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
    let mount = mount.map_err(|error| preflight::explain_refusal(&error, &mountpoint))?;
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

/// The flat layout shows the packages of the binhost, and the tree layout every package file.
fn find_packages(source: &Source, options: &Options) -> (Watcher, Scan) {
    let hidden = match options.layout {
        Layout::Flat => Hidden::only_listed(source.dir()),
        Layout::Tree => Hidden::everything(),
    };
    let mut watcher = Watcher::new(source.clone(), hidden, options.poll);
    let mut scan = watcher.scan_all();
    // Without symlinks the indexes have nothing to add, and those of a remote SOURCE are slow.
    if scan.has_links {
        let binhost = Binhost::of(source, scan.clone());
        warn_of_unreachable(&binhost);
        if options.layout == Layout::Flat {
            scan.leave_out(binhost.link_targets());
            watcher.leave_out(binhost.link_targets().clone());
        }
    }
    (watcher, scan)
}

/// Names the first few of the packages that an index lists and the mount does not show.
fn warn_of_unreachable(binhost: &Binhost<'_>) {
    let mut packages = binhost.unreachable();
    for package in packages.by_ref().take(output::LONG_RUN) {
        let shown = binhost.source().relative(package);
        let obstacle = binhost.obstacle(package);
        log::warn!("{} is not shown: {obstacle}", shown.display());
    }
    if let more @ 1.. = packages.count() {
        log::warn!("and {more} more are not shown");
    }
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
    let ending = match outcome {
        Some(_) => Ending::Unmount,
        None => Ending::Signal,
    };
    vfs.close(ending)?;
    Ok(outcome.unwrap_or(Ok(()))?)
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
