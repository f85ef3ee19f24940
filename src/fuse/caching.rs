//! What the kernel may cache, and which requests it may leave out.

use std::time::Duration;

use fuser::FopenFlags;

use crate::vfs::{Ino, is_lookup_personal};

#[derive(Clone, Copy)]
pub struct Caching {
    /// Other users may use the mount. The kernel then caches nothing, because only the daemon knows
    /// who may see what. Otherwise the kernel caches everything until it is told to drop it.
    pub is_shared: bool,
    pub is_read_only: bool,
}

impl Caching {
    /// How long the kernel may cache attributes.
    pub fn ttl(self) -> Duration {
        if self.is_shared {
            Duration::ZERO
        } else {
            Duration::from_secs(24 * 60 * 60)
        }
    }

    /// How long the kernel may cache a name and its attributes.
    pub fn ttl_of(self, name: &[u8]) -> Duration {
        if is_lookup_personal(name) {
            Duration::ZERO
        } else {
            self.ttl()
        }
    }

    /// Whether files are read without being opened, which saves two requests for each.
    pub fn skips_open(self) -> bool {
        self.is_read_only && !self.is_shared
    }

    /// The flags for opening a directory. A folder's listing is never cached.
    pub fn of_listing(self, dir: Ino) -> FopenFlags {
        if !self.is_shared && (dir.is_above_folders() || dir.is_in_image()) {
            FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::empty()
        }
    }
}
