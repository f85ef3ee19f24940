//! Which of the names that no package has were mistyped in an edit.
//!
//! Many real names are one letter apart, as `libXt` and `libXft` are, so likeness alone shows
//! nothing. A package's saved environment still has the dependencies that the package was built
//! with, and a name that stands there is no mistake.

use std::collections::HashMap;
use std::path::Path;

use memchr::memmem;

use super::build::Build;
use super::market::Market;
use super::spelling::likeness;
use crate::error::Result;
use crate::format::environment;
use crate::store::Reader;

/// How many of the packages that need a name are opened, since one `sed` may have edited them all.
const MAX_WITNESSES: usize = 32;

/// The name that was probably meant, by each mistyped name.
#[derive(Default)]
pub struct Typos(HashMap<String, String>);

/// A name that no package has, but that is like a name on offer.
struct Suspect<'a> {
    meant: &'a str,
    /// The first few builds that need the name.
    witnesses: Vec<&'a Build>,
}

impl Typos {
    pub fn find<'a>(
        market: Market<'a>,
        reader: &Reader,
        builds: impl Iterator<Item = &'a Build>,
    ) -> Self {
        let mut unknown = HashMap::new();
        for build in builds {
            build.for_each_atom(|atom| {
                if market.count(atom.name()) == 0
                    && let Some(suspect) = unknown
                        .entry(atom.name().to_owned())
                        .or_insert_with(|| Suspect::of(market, atom.name()))
                    && suspect.witnesses.len() < MAX_WITNESSES
                {
                    suspect.witnesses.push(build);
                }
            });
        }

        // Each package is opened once at most, however many suspect names it needs.
        let (mut typos, mut witnesses) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        for (name, suspect) in &unknown {
            let Some(suspect) = suspect else { continue };
            typos.insert(name.clone(), suspect.meant.to_owned());
            for build in &suspect.witnesses {
                witnesses.entry(&build.path).or_default().push(name);
            }
        }
        for (path, names) in witnesses {
            if names.iter().any(|name| typos.contains_key(*name)) {
                let text = as_built(reader, path).unwrap_or_default();
                for name in names.into_iter().filter(|name| mentions(&text, name)) {
                    typos.remove(name);
                }
            }
        }
        Self(typos)
    }

    pub fn meant_by(&self, name: &str) -> Option<&str> {
        let Self(typos) = self;
        typos.get(name).map(String::as_str)
    }
}

impl<'a> Suspect<'a> {
    fn of(market: Market<'a>, name: &str) -> Option<Self> {
        let catalogs = market.catalogs();
        let near = catalogs.flat_map(|catalog| catalog.lookalikes(name));
        let alike = near.filter_map(|other| Some((likeness(name, other)?, other)));
        let (_, meant) = alike.min()?;
        Some(Self {
            meant,
            witnesses: Vec::new(),
        })
    }
}

/// A text that names the dependencies of a package as they were when it was built. If the saved
/// environment has none, the next best are those for building, which an edit seldom touches.
fn as_built(reader: &Reader, path: &Path) -> Result<Vec<u8>> {
    let opened = reader.open(path)?;
    let entry = |name| opened.value(name).map(Option::unwrap_or_default);
    let text = environment::decode(&entry(environment::STORED)?)?;
    if memmem::find(&text, b"RDEPEND=").is_some() {
        return Ok(text);
    }
    Ok([entry(b"BDEPEND")?, entry(b"DEPEND")?].join(&b' '))
}

/// Whether the shell text has this `CATEGORY/NAME`, other than as a part of a longer name.
fn mentions(text: &[u8], name: &str) -> bool {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-_".contains(byte);
    memmem::find_iter(text, name).any(|at| {
        let before = &text[..at];
        let after = &text[at + name.len()..];
        // bash may write white space as `\n` and `\t`.
        let starts = matches!(before, [.., b'\\', _]) || !before.last().is_some_and(is_in_name);
        let has_version = matches!(after, [b'-', b'0'..=b'9', ..]);
        starts && (has_version || !after.first().is_some_and(is_in_name))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_name_is_a_mention() {
        for text in ["a/b", r"$'\n\ta/b\n'", "\">=a/b-1:=\"", "a/bc a/b[c]"] {
            assert!(mentions(text.as_bytes(), "a/b"), "{text}");
        }
        for text in ["", "a/bc", "a/b-c", "ta/b", "c-a/b", "a/b+"] {
            assert!(!mentions(text.as_bytes(), "a/b"), "{text}");
        }
    }
}
