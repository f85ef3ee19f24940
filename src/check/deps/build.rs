//! A package file, with the entries that say what it offers and what it needs at run time.

use std::path::Path;

use super::offer::Offer;
use crate::format::Draft;
use crate::format::metadata::bounded_text;

const KEPT: [&str; 11] = [
    "CATEGORY", "PF", "USE", "EAPI", "IUSE", "SLOT", "PROVIDES", "REQUIRES", "IDEPEND", "PDEPEND",
    "RDEPEND",
];

pub struct Build {
    pub path: Box<Path>,
    /// A line for each of [`KEPT`]. One allocation takes half the memory of eleven.
    values: Box<str>,
}

impl Build {
    pub fn new(path: &Path, entries: &Draft) -> Self {
        Self {
            path: path.into(),
            values: KEPT
                .map(|name| bounded_text(entries, name))
                .join("\n")
                .into(),
        }
    }

    /// Empty if the package lacks the entry, or if the entry is not one of [`KEPT`].
    pub fn entry(&self, name: &str) -> &str {
        let mut entries = KEPT.into_iter().zip(self.values.split('\n'));
        entries
            .find(|(kept, _)| *kept == name)
            .unwrap_or_default()
            .1
    }

    /// `CATEGORY/PF`.
    pub fn cpv(&self) -> String {
        [self.entry("CATEGORY"), self.entry("PF")].join("/")
    }

    pub fn offer(&self) -> Option<Offer> {
        Offer::new(&self.cpv(), Offer::ENTRIES.map(|name| self.entry(name)))
    }
}
