//! What the `-o` options ask for.

mod syntax;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use self::syntax::Setting;
pub use self::syntax::{OptionParser, Settings, manual, meant_by};
use crate::error::{Errno, Error, Result};
use crate::fuse;
use crate::store::history::{self, History};
use crate::store::save::{self, gpg::Key};
use crate::store::source::names::Layout;
use crate::vfs::ImageCache;

/// What all `-o` options together ask for. Where two disagree, the later wins.
#[derive(Default)]
pub struct Options {
    pub fuse: fuse::Settings,
    pub layout: Layout,
    pub log: Option<PathBuf>,
    pub poll: Option<Duration>,
    pub has_no_history: bool,
    has_images: bool,
    image_cache: Option<u64>,
    history: Option<PathBuf>,
    sign: Option<String>,
    is_strict: bool,
}

impl Options {
    pub fn new(settings: &[Settings]) -> Self {
        let mut options = Self::default();
        for setting in settings.iter().flat_map(|Settings(list)| list.clone()) {
            match setting {
                Setting::ReadOnly => options.fuse.is_read_only = true,
                Setting::Writable => options.fuse.is_read_only = false,
                Setting::NoExec => options.fuse.is_noexec = true,
                Setting::Exec => options.fuse.is_noexec = false,
                Setting::NoSymfollow => options.fuse.is_nosymfollow = true,
                Setting::Symfollow => options.fuse.is_nosymfollow = false,
                Setting::Label(label) => options.fuse.labels.push(label),
                Setting::Layout(layout) => options.layout = layout,
                Setting::Image => options.has_images = true,
                Setting::ImageCache(budget) => options.image_cache = Some(budget),
                Setting::Log(file) => options.log = Some(file),
                Setting::Sign(key) => options.sign = Some(key),
                Setting::Poll(interval) => options.poll = Some(interval),
                Setting::History(dir) => {
                    (options.history, options.has_no_history) = (Some(dir), false)
                }
                Setting::NoHistory => options.has_no_history = true,
                Setting::Strict => options.is_strict = true,
                Setting::Sharing(sharing) => options.fuse.sharing = sharing,
                Setting::AutoUnmount => options.fuse.auto_unmount = true,
                Setting::Ignored => {}
            }
        }
        options
    }

    /// Adopts a mount's key and history directory, unless the command's own options name others. If
    /// the mount keeps no history, neither does the command.
    pub fn follow_mount(&mut self, history: Option<PathBuf>, key: Option<String>) {
        self.sign = self.sign.take().or(key);
        self.history = self.history.take().or(history);
        self.has_no_history = self.history.is_none();
    }

    /// `None` for a mount without images.
    pub fn image_cache(&self) -> Option<ImageCache> {
        // The default is /var/tmp, which unlike /tmp is usually on a disk.
        let dir = env::var_os("TMPDIR").filter(|dir| !dir.is_empty());
        self.has_images.then(|| ImageCache {
            dir: dir.unwrap_or("/var/tmp".into()).into(),
            budget: self.image_cache.unwrap_or(2 << 30),
        })
    }

    /// Whether `image_cache` was given without `image`, which alone uses it.
    pub fn has_idle_image_cache(&self) -> bool {
        self.image_cache.is_some() && !self.has_images
    }

    pub fn history_dir(&self) -> Result<PathBuf> {
        if self.has_no_history {
            let cause = "this mount keeps no history; for that of other mounts, name SOURCE";
            return Err(Error::new(Errno::NOENT, cause));
        }
        self.history.clone().map_or_else(history::default_dir, Ok)
    }

    /// The settings for saves. Fails if `sign` names a key that cannot sign.
    pub fn for_saving(&self, history: Option<History>) -> Result<save::Settings> {
        let key = self.sign.as_deref().map(Key::new).transpose()?;
        Ok(save::Settings {
            key,
            history,
            is_strict: self.is_strict,
        })
    }
}
