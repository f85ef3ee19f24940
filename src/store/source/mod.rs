//! Finding packages: scanning SOURCE, matching it with its indexes, watching it, and naming the
//! folders.

mod binhost;
mod building;
mod hidden;
mod listing;
pub mod names;
mod scan;
pub mod watch;

pub use self::binhost::Binhost;
pub use self::building::is_being_built;
pub use self::hidden::{Hidden, topmost_hidden};
pub use self::listing::Listing;
pub use self::scan::{Scan, Source};
