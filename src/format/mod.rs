//! Package formats: bytes in and out, with no paths and no locks.
//!
//! All input is untrusted. Every length is checked against the file and the limits before
//! anything is allocated for it.

mod draft;
mod encoding;
pub mod environment;
mod flaw;
mod gpkg;
pub mod index;
pub mod limits;
pub mod metadata;
pub mod name;
mod package;
pub mod payload;
mod rpm;
pub mod signature;
#[cfg(test)]
mod tests;
mod xpak;

pub use self::draft::{Change, Draft};
pub use self::encoding::filter::{Started, pipe_through, run_filter};
pub use self::encoding::{Fields, Input, big_endian, feed};
pub use self::flaw::Flaw;
pub use self::name::is_file_name;
pub use self::package::{Package, PackageKind, Piece, Protection};
use crate::error::{Error, Result};

/// Each parser gets the file and its first bytes, and answers `None` to another format's file.
type Parser = fn(&dyn Input, &[u8]) -> Result<Option<Package>>;
const FORMATS: [Parser; 3] = [rpm::parse, gpkg::parse, xpak::parse];

/// Tells the format by content, and reads the table of entries.
pub fn parse(input: &dyn Input) -> Result<Package> {
    let head = input.bytes(0..input.size().min(encoding::archive::BLOCK))?;
    FORMATS
        .iter()
        .find_map(|parse| parse(input, &head).transpose())
        .unwrap_or_else(|| {
            Err(Error::damaged(
                "not an xpak, gpkg or RPM package, or a truncated one",
            ))
        })
}
