//! Finding packages: scanning SOURCE, watching it, and naming the folders.

pub mod names;
mod scan;
pub mod watch;

pub use self::scan::{Scan, Source};
