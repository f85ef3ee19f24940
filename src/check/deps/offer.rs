//! What a package offers to those that depend on it, wherever the package is described.

use crate::format::metadata::{Atom, BuiltFlags, Version, split_version};

pub struct Offer {
    /// `CATEGORY/PF`.
    cpv: Box<str>,
    name_len: usize,
    /// The entry `SLOT`, with any sub-slot.
    pub slot: Box<str>,
    pub flags: BuiltFlags,
    pub provides: Box<str>,
    /// For a package file, its position among the builds of its PKGDIR.
    pub build: Option<usize>,
}

impl Offer {
    /// The entries that [`Self::new`] asks for.
    pub const ENTRIES: [&str; 5] = ["EAPI", "IUSE", "PROVIDES", "SLOT", "USE"];

    /// `values` are those of [`Self::ENTRIES`], empty where an entry is absent. `None` unless
    /// `cpv` ends in a version.
    pub fn new(cpv: &str, values: [impl AsRef<str>; 5]) -> Option<Self> {
        let [eapi, iuse, provides, slot, used] =
            values.each_ref().map(|value| value.as_ref().trim());
        Some(Self {
            name_len: split_version(cpv)?.0.len(),
            cpv: cpv.into(),
            slot: if slot.is_empty() { "0" } else { slot }.into(),
            flags: BuiltFlags::new(eapi, iuse, used),
            provides: provides.into(),
            build: None,
        })
    }

    /// `CATEGORY/PF`.
    pub fn cpv(&self) -> &str {
        &self.cpv
    }

    /// `CATEGORY/NAME`.
    pub fn name(&self) -> &str {
        &self.cpv[..self.name_len]
    }

    pub fn version(&self) -> Option<Version<'_>> {
        split_version(&self.cpv).map(|(_, version)| version)
    }

    pub fn has_version_for(&self, atom: &Atom<'_>) -> bool {
        let version = self.version();
        version.is_some_and(|version| atom.matches_version(version))
    }

    pub fn main_slot(&self) -> &str {
        self.slot.split('/').next().unwrap_or_default()
    }

    /// Without a sub-slot of its own, a package has its slot as its sub-slot.
    pub fn sub_slot(&self) -> &str {
        self.slot.rsplit('/').next().unwrap_or_default()
    }

    /// Orders the builds of one package from the oldest to the newest.
    pub fn recency(&self) -> impl Ord {
        (self.version(), Version::parse(self.sub_slot()))
    }
}
