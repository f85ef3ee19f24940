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

/// The flags that Gentoo's profiles give to every package, for when the profile is not known.
const USUAL: &str = "alpha amd64 arm arm64 hppa ia64 loong m68k mips ppc ppc64 riscv s390 sh \
    sparc x86 bootstrap build multilib prefix selinux";
const USUAL_PREFIXES: [&str; 5] = ["abi_", "elibc_", "kernel_", "prefix-", "userland_"];
const USUAL_SUFFIXES: [&str; 4] = ["-fbsd", "-linux", "-macos", "-solaris"];

/// The flags that a profile gives to every package. Empty if they are not known.
#[derive(Default)]
pub struct Profile(HashSet<String>);

impl Profile {
    /// Portage notes the builder's implicit flags in the header of the index, and a client adds
    /// them to those of its own profile.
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

    /// The flags that were valid at build time although `IUSE` does not list them.
    pub(super) fn of_package(draft: &Draft) -> Self {
        Self(&listed(draft, "IUSE_EFFECTIVE") - &listed(draft, "IUSE"))
    }

    fn gives(&self, flag: &str, eapi: Eapi) -> bool {
        // An old EAPI also has every flag that the client's profile masks or forces.
        let is_guessed = eapi < Eapi::IUSE_EFFECTIVE || self.0.is_empty();
        self.0.contains(flag) || (is_guessed && is_usual(flag))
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
        own.contains(flag) || (self.profile)().gives(flag, self.eapi)
    }
}

/// A built package's flags, as the USE dependencies of other packages see them.
pub struct BuiltFlags {
    eapi: Eapi,
    iuse: Box<str>,
    used: Box<str>,
}

impl BuiltFlags {
    /// From the entries `EAPI`, `IUSE` and `USE`.
    pub fn new(eapi: &str, iuse: &str, used: &str) -> Self {
        Self {
            eapi: Eapi::parse(eapi).unwrap_or(Eapi::LATEST),
            iuse: iuse.into(),
            used: used.into(),
        }
    }

    /// Whether the flag is on, or `None` if the package does not have it.
    pub fn state(&self, flag: &str, profile: &Profile) -> Option<bool> {
        let is_on = self.used.split_ascii_whitespace().any(|word| word == flag);
        // In an old EAPI, `USE` also holds flags that mean nothing to the package.
        let has_flag = (is_on && self.eapi >= Eapi::IUSE_EFFECTIVE)
            || self
                .iuse
                .split_ascii_whitespace()
                .any(|word| without_default(word) == flag)
            || profile.gives(flag, self.eapi);
        has_flag.then_some(is_on)
    }
}

/// The flags in an entry, without their defaults.
fn listed(draft: &Draft, name: &str) -> HashSet<String> {
    let text = draft.text(name);
    let words = text.split_whitespace().take(MAX_FLAGS);
    words.map(|word| without_default(word).to_owned()).collect()
}

fn without_default(word: &str) -> &str {
    word.strip_prefix(['+', '-']).unwrap_or(word)
}

fn is_usual(flag: &str) -> bool {
    USUAL.split(' ').any(|usual| usual == flag)
        || USUAL_PREFIXES.iter().any(|prefix| flag.starts_with(prefix))
        || USUAL_SUFFIXES.iter().any(|suffix| flag.ends_with(suffix))
}
