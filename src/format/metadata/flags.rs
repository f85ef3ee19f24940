//! The USE flags that a package's conditionals may name: its own, and those that the profile
//! gives to every package.

use std::cell::OnceCell;
use std::collections::HashSet;

use super::eapi::Eapi;
use crate::format::draft::Draft;
use crate::format::index::Block;

/// Bounds on untrusted lists, far above any real one.
const MAX_FLAGS: usize = 65_536;
const MAX_VARIABLES: usize = 64;

/// What Gentoo's profiles give, for when a package's own profile is not known.
const USUAL: &str = "alpha amd64 arm arm64 hppa ia64 loong m68k mips ppc ppc64 riscv s390 sh \
    sparc x86 bootstrap build multilib prefix selinux";
const USUAL_PREFIXES: [&str; 5] = ["abi_", "elibc_", "kernel_", "prefix-", "userland_"];
const USUAL_SUFFIXES: [&str; 4] = ["-fbsd", "-linux", "-macos", "-solaris"];

/// The flags that a profile gives to every package. Empty if they are not known.
pub struct Profile(HashSet<String>);

impl Profile {
    /// Portage notes them in the header of the index, and a client adds them to its own.
    pub fn of_index(header: &Block) -> Option<Self> {
        let words = |key: &str| {
            let value = str::from_utf8(header.get(key).unwrap_or_default());
            value.unwrap_or_default().split_whitespace().take(MAX_FLAGS)
        };
        let mut flags: HashSet<_> = words("IUSE_IMPLICIT").map(str::to_owned).collect();
        for variable in words("USE_EXPAND_IMPLICIT").take(MAX_VARIABLES) {
            let prefix = if words("USE_EXPAND_UNPREFIXED").any(|bare| bare == variable) {
                String::new()
            } else {
                variable.to_lowercase() + "_"
            };
            let values = words(&format!("USE_EXPAND_VALUES_{variable}"));
            flags.extend(values.map(|value| prefix.clone() + value));
        }
        (!flags.is_empty()).then_some(Self(flags))
    }

    /// What the build had beyond the package's own flags.
    pub(super) fn of_package(draft: &Draft) -> Self {
        Self(&listed(draft, "IUSE_EFFECTIVE") - &listed(draft, "IUSE"))
    }
}

/// Few built packages have a conditional left, so flags are gathered only when one is met.
pub type LazyProfile<'a> = &'a dyn Fn() -> &'a Profile;

pub struct Flags<'a> {
    draft: &'a Draft,
    eapi: Eapi,
    profile: LazyProfile<'a>,
    own: OnceCell<HashSet<String>>,
}

impl<'a> Flags<'a> {
    pub fn new(draft: &'a Draft, eapi: Eapi, profile: LazyProfile<'a>) -> Self {
        Self {
            draft,
            eapi,
            profile,
            own: OnceCell::new(),
        }
    }

    pub fn contains(&self, flag: &str) -> bool {
        let is_old = self.eapi < Eapi::IUSE_EFFECTIVE;
        let own = self.own.get_or_init(|| {
            let mut own = listed(self.draft, "IUSE");
            if !is_old {
                own.extend(listed(self.draft, "USE"));
            }
            own
        });
        let Profile(given) = (self.profile)();
        // An old EAPI also has every flag that the client's profile masks or forces.
        own.contains(flag)
            || given.contains(flag)
            || ((is_old || given.is_empty()) && is_usual(flag))
    }
}

/// The flags in an entry, without their defaults.
fn listed(draft: &Draft, name: &str) -> HashSet<String> {
    let bare = |word: &str| word.strip_prefix(['+', '-']).unwrap_or(word).to_owned();
    let text = draft.text(name);
    text.split_whitespace().take(MAX_FLAGS).map(bare).collect()
}

fn is_usual(flag: &str) -> bool {
    USUAL.split(' ').any(|usual| usual == flag)
        || USUAL_PREFIXES.iter().any(|prefix| flag.starts_with(prefix))
        || USUAL_SUFFIXES.iter().any(|suffix| flag.ends_with(suffix))
}
