//! `xpakfs sign`.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use indicatif::ProgressBar;
use parking_lot::Mutex;

use crate::cli::options::Options;
use crate::cli::output::{self, BOLD, complain, count};
use crate::cli::signals::Stop;
use crate::cli::{arguments, source};
use crate::error::{Error, Result};
use crate::format::PackageKind;
use crate::parallel;
use crate::store::recover::recover;
use crate::store::save::gpg::Key;
use crate::store::save::{Settings, SignedCache};
use crate::store::source::Binhost;
use crate::store::{Source, Store};

#[derive(Default)]
struct Counts {
    signed: usize,
    already_signed: usize,
    passed_over: usize,
    xpaks: usize,
}

pub fn run(arguments: &arguments::Sign) -> Result<ExitCode> {
    let source = source::resolve(&arguments.source, &mut Options::default())?;
    let key = Key::new(&arguments.key)?;
    let cache = SignedCache::load(&key);
    let store = Store::new(Settings {
        key: Some(key),
        ..Settings::default()
    });
    let stop = Stop::at_first_signal()?;
    let binhost = Binhost::read(&source);
    if !arguments.dry_run {
        recover(&store.indexes, binhost.leftovers());
        store.indexes.share_writes();
    }

    let mut counts = Counts::default();
    for (path, error) in binhost.left_out() {
        counts.pass_over(&source, &path, &error);
    }
    let counts = Mutex::new(counts);
    let progress = ProgressBar::new(binhost.packages().len() as u64);
    let verb = if arguments.dry_run {
        "would sign"
    } else {
        "signed"
    };
    parallel::for_each(binhost.packages(), |(path, stamp)| {
        if stop.is_asked() {
            return;
        }
        let signed = if cache.contains(stamp) {
            Some(Ok(false))
        } else {
            match store.reader.open(path).map(|opened| opened.package.kind()) {
                Ok(PackageKind::Gpkg) => stop.unless_asked(|| {
                    store
                        .saver
                        .sign(path, &arguments.from, arguments.dry_run, &cache)
                }),
                Err(error) if path.extension().is_none_or(|extension| extension != "rpm") => {
                    Some(Err(error))
                }
                Ok(PackageKind::Xpak) => {
                    counts.lock().xpaks += 1;
                    None
                }
                _ => None,
            }
        };
        match signed {
            Some(Ok(true)) => {
                counts.lock().signed += 1;
                let package = output::package(&source, path);
                // A closed pipe, as after `| head`, must not stop the signing halfway.
                progress.suspend(|| {
                    writeln!(anstream::stdout(), "{verb} {BOLD}{package}{BOLD:#}").ok()
                });
            }
            Some(Ok(false)) => counts.lock().already_signed += 1,
            Some(Err(error)) => progress.suspend(|| counts.lock().pass_over(&source, path, &error)),
            None => {}
        }
        progress.inc(1);
    });
    progress.finish_and_clear();
    let closed = store.saver.close();
    if !arguments.dry_run {
        // Without the cache the next run is only slower.
        cache.store().ok();
    }

    let is_interrupted = stop.is_asked();
    if is_interrupted {
        complain("interrupted; run it again to sign the rest");
    }
    let is_complete = counts.into_inner().report(verb);
    closed.map(|()| output::status(is_complete && !is_interrupted))
}

impl Counts {
    fn pass_over(&mut self, source: &Source, path: &Path, error: &Error) {
        self.passed_over += 1;
        output::pass_over(source, path, error);
    }

    /// Prints the summary, and returns whether every package is signed.
    fn report(self, verb: &str) -> bool {
        if self.xpaks > 0 {
            let xpaks = count(self.xpaks, "xpak");
            complain(format!(
                "passed over {xpaks}, because only a gpkg can be signed"
            ));
        }
        let signed = count(self.signed, "package");
        let already = self.already_signed;
        let passed_over = self.passed_over + self.xpaks;
        let line = format!("{verb} {signed}; {already} already signed, {passed_over} passed over");
        writeln!(anstream::stdout(), "{line}").ok();
        passed_over == 0
    }
}
