//! A package file of the binhost, and what it needs at run time.

use std::path::Path;

use super::offer::Offer;
use crate::format::Draft;
use crate::format::metadata::bounded_text;

/// The dependencies that emerge resolves for a binary package.
pub const ENTRIES: [&str; 3] = ["IDEPEND", "PDEPEND", "RDEPEND"];

/// The entries stay text until they are judged, which takes the least memory.
pub struct Build {
    pub path: Box<Path>,
    /// `CATEGORY/PF`.
    pub cpv: Box<str>,
    /// The value of each of [`ENTRIES`].
    pub dependencies: [Box<str>; 3],
    pub flags: Box<str>,
    pub requires: Box<str>,
    /// Goes into a catalog once the package is known to be sound.
    pub offer: Option<Box<Offer>>,
}

impl Build {
    pub fn new(path: &Path, entries: &Draft) -> Self {
        let text = |name| Box::from(&*bounded_text(entries, name));
        let cpv = [text("CATEGORY"), text("PF")].join("/");
        Self {
            path: path.into(),
            offer: Offer::new(&cpv, Offer::ENTRIES.map(text)).map(Box::new),
            cpv: cpv.into(),
            dependencies: ENTRIES.map(text),
            flags: text("USE"),
            requires: text("REQUIRES"),
        }
    }
}
