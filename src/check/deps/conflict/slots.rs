//! Which slots can have a conflict at all: those in which no build meets all the demands of the
//! whole PKGDIR. Most binhosts have few or none.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;

use crate::check::deps::build::Build;
use crate::check::deps::market::Market;
use crate::check::deps::offer::Offer;
use crate::format::metadata::Atom;
use crate::parallel;

/// Some of the builds of one package, with a bit for each in the order of [`Market::named`].
pub type BuildSet = u128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotName<'a> {
    /// `CATEGORY/NAME`.
    pub package: &'a str,
    pub slot: &'a str,
}

/// What an atom does to the one slot that can meet it.
#[derive(Clone, Copy)]
pub struct Restriction<'a> {
    pub name: SlotName<'a>,
    /// All builds in the slot.
    pub builds: BuildSet,
    pub ruled_out: BuildSet,
}

impl<'a> Restriction<'a> {
    /// `matching` are the builds of `package` that meet an atom. `None` if they are in several
    /// slots, or are all that their slot has.
    pub fn of(market: Market<'a>, package: &str, matching: BuildSet) -> Option<Self> {
        let (_, first) = members(market, package, matching).next()?;
        let slot = first.main_slot();
        let builds = select(market, package, |offer| offer.main_slot() == slot);
        (matching & !builds == 0 && matching != builds).then(|| Self {
            name: SlotName {
                package: first.name(),
                slot,
            },
            builds,
            ruled_out: builds & !matching,
        })
    }
}

/// The builds that meet an atom. Empty also if they are not known for certain: if a damaged file
/// might be one of them, or if the package has more builds than a set can hold.
pub fn matching(market: Market<'_>, atom: &Atom<'_>) -> BuildSet {
    if market.count(atom.name()) > BuildSet::BITS as usize || market.unsound(atom).is_some() {
        return 0;
    }
    select(market, atom.name(), |offer| market.meets(atom, offer))
}

/// Each build in the set, after the set that holds that build alone.
pub fn members<'a>(
    market: Market<'a>,
    package: &str,
    set: BuildSet,
) -> impl Iterator<Item = (BuildSet, &'a Offer)> + use<'a> {
    let bits = (0..BuildSet::BITS).map(|at| 1 << at);
    let all = bits.zip(market.named(package));
    all.filter(move |(bit, _)| set & bit != 0)
}

/// All builds of each slot in which every build is ruled out by some atom.
pub fn contested<'a>(market: Market<'a>, builds: &[Build]) -> BTreeMap<SlotName<'a>, BuildSet> {
    let by_slot = Mutex::new(HashMap::new());
    let batches: Vec<_> = builds.chunks(Build::BATCH).collect();
    parallel::for_each(&batches, |batch| {
        for build in *batch {
            build.for_each_atom(|atom| {
                if market.count(atom.name()) > 1
                    && let Some(found) =
                        Restriction::of(market, atom.name(), matching(market, atom))
                {
                    by_slot.lock().entry(found.name).or_insert(found).ruled_out |= found.ruled_out;
                }
            });
        }
    });
    let totals = by_slot.into_inner().into_values();
    let contested = totals.filter(|total| total.ruled_out == total.builds);
    contested.map(|total| (total.name, total.builds)).collect()
}

pub fn select(market: Market<'_>, package: &str, is_wanted: impl Fn(&Offer) -> bool) -> BuildSet {
    let all = members(market, package, BuildSet::MAX);
    let wanted = all.filter(|(_, offer)| is_wanted(offer));
    wanted.fold(0, |set, (bit, _)| set | bit)
}
