//! All that is on offer to the packages of one PKGDIR.

use super::catalog::Catalog;
use super::offer::Offer;
use crate::format::metadata::{Atom, Profile};

#[derive(Clone, Copy)]
pub struct Market<'a> {
    /// The PKGDIR's own packages.
    pub own: &'a Catalog,
    /// The packages of `--with`.
    pub given: &'a Catalog,
    pub profile: &'a Profile,
}

impl<'a> Market<'a> {
    pub fn catalogs(self) -> impl Iterator<Item = &'a Catalog> {
        [self.own, self.given].into_iter()
    }

    /// The builds of one `CATEGORY/NAME`, the PKGDIR's own first.
    pub fn named(self, name: &str) -> impl Iterator<Item = &'a Offer> + Clone + use<'a> {
        self.own.named(name).iter().chain(self.given.named(name))
    }

    pub fn count(self, name: &str) -> usize {
        self.own.named(name).len() + self.given.named(name).len()
    }

    /// Whether a build of the atom's package meets the atom, whose conditions must be settled.
    pub fn meets(self, atom: &Atom<'_>, offer: &Offer) -> bool {
        atom.matches_slot(&offer.slot)
            && offer.has_version_for(atom)
            && self.wrong_flags(atom, offer).next().is_none()
    }

    /// The flags that a build does not have as the atom demands, each with whether it should be on.
    pub fn wrong_flags<'w>(
        self,
        atom: &Atom<'w>,
        offer: &Offer,
    ) -> impl Iterator<Item = (&'w str, bool)> {
        atom.unmet_flags(move |flag| offer.flags.state(flag, self.profile))
    }

    pub fn has_flag(self, offer: &Offer, flag: &str) -> bool {
        offer.flags.state(flag, self.profile).is_some()
    }

    /// The name of a file that is not on offer, but is named like a match for the atom.
    pub fn unsound(self, atom: &Atom<'_>) -> Option<&'a str> {
        self.catalogs().find_map(|catalog| catalog.unsound(atom))
    }
}
