//! Finding packages: scanning SOURCE, watching it, and naming the folders.

mod building;
pub mod names;
mod scan;
pub mod watch;

pub use self::building::is_being_built;
pub use self::scan::{Scan, Source};
