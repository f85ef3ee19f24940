//! What the formats are built from: bounded reading, tar and compression.

pub mod archive;
pub mod compression;
pub mod filter;
mod input;
pub mod lz4;
pub mod padded;

pub use self::input::{Fields, Input, Preloaded, Section, big_endian, feed};

/// Tells a decoder of xz or lzip to go on after the first stream, as those tools do.
pub const ALL_STREAMS: bool = true;
