//! What a package offers to those that depend on it, wherever the package is described.

use crate::format::metadata::{BuiltFlags, Version, split_version};

pub struct Offer {
    /// `CATEGORY/PF`.
    cpv: Box<str>,
    name_len: usize,
    pub slot: Box<str>,
    pub flags: BuiltFlags,
    pub provides: Box<str>,
}

impl Offer {
    /// The entries that [`Self::new`] asks for.
    pub const ENTRIES: [&str; 5] = ["EAPI", "IUSE", "PROVIDES", "SLOT", "USE"];

    /// `values` are those of [`Self::ENTRIES`], empty where an entry is absent. `None` unless
    /// `cpv` ends in a version.
    pub fn new(cpv: &str, values: [impl AsRef<str>; 5]) -> Option<Self> {
        let [eapi, iuse, provides, slot, used] = values.each_ref().map(|it| it.as_ref().trim());
        Some(Self {
            name_len: split_version(cpv)?.0.len(),
            cpv: cpv.into(),
            slot: if slot.is_empty() { "0" } else { slot }.into(),
            flags: BuiltFlags::new(eapi, iuse, used),
            provides: provides.into(),
        })
    }

    /// `CATEGORY/NAME`.
    pub fn name(&self) -> &str {
        &self.cpv[..self.name_len]
    }

    pub fn version(&self) -> Option<Version<'_>> {
        split_version(&self.cpv).map(|(_, version)| version)
    }
}
