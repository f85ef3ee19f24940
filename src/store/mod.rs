//! SOURCE on disk: finding packages, reading them, and replacing them safely.
//!
//! Every change goes through [`Saver`]. Paths are absolute and free of symlinks, and no
//! descriptor outlives the call that opened it.
//!
//! Locks are taken in this order: a package's lock file, the index's lock file, and then any lock
//! that the `pause` given to [`Saver::save`] takes.

pub mod digest;
pub mod disk;
pub mod history;
pub mod index;
pub mod place;
mod reader;
pub mod recover;
pub mod save;
pub mod source;
mod times;
pub mod undo;

use std::sync::Arc;

pub use self::disk::file::{Stamp, retry_if_stale};
pub use self::index::Indexes;
pub use self::reader::{Opened, Reader};
pub use self::save::Saver;
pub use self::source::{Scan, Source};

/// Reads packages, saves them, and keeps their indexes right.
pub struct Store {
    pub reader: Arc<Reader>,
    pub indexes: Arc<Indexes>,
    pub saver: Saver,
}

impl Store {
    pub fn new(settings: save::Settings) -> Self {
        let reader = Arc::new(Reader::new());
        let indexes = Arc::new(Indexes::new(Arc::clone(&reader)));
        Self::of(reader, indexes, settings)
    }

    /// A store that leaves the indexes to `indexes`, which other stores use too.
    pub fn sharing(indexes: &Arc<Indexes>, settings: save::Settings) -> Self {
        Self::of(Arc::new(Reader::new()), Arc::clone(indexes), settings)
    }

    fn of(reader: Arc<Reader>, indexes: Arc<Indexes>, settings: save::Settings) -> Self {
        Self {
            saver: Saver::new(Arc::clone(&reader), Arc::clone(&indexes), settings),
            reader,
            indexes,
        }
    }
}
