//! The header of an index that is made from nothing. Portage fills its header from the host's
//! settings, which only the packages can tell us.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::Path;

use crate::format::environment::{self, Variables};
use crate::format::index::{Block, Fields};
use crate::store::reader::Reader;

/// How many of the newest packages are asked for their settings before giving up.
const TRIES: usize = 10;

/// The header for these packages and their stanzas, and whether they call for a `Packages.gz`.
pub fn first(reader: &Reader, packages: &[(&Path, &Fields)]) -> (Block, bool) {
    let mut header = Block::default();
    let chosts: BTreeSet<_> = packages
        .iter()
        .map(|(_, fields)| field(fields, "CHOST"))
        .collect();
    let shared = chosts
        .first()
        .filter(|chost| chosts.len() == 1 && !chost.is_empty());
    header.set("CHOST", shared.copied());

    let mut newest_first = packages.to_vec();
    newest_first.sort_by_cached_key(|&(path, fields)| {
        let time = |key| field(fields, key).parse::<i64>().ok();
        Reverse((time("BUILD_TIME"), time("MTIME"), path))
    });
    let mut builds = newest_first.iter().take(TRIES);
    let Some((variables, features)) = builds.find_map(|(path, _)| settings(reader, path)) else {
        return (header, true);
    };
    add_profile(&mut header, &variables);
    // A Portage without this feature would leave the file stale, and clients read it first.
    let compresses = features.is_empty()
        || features
            .split(' ')
            .any(|feature| feature == "compress-index");
    (header, compresses)
}

fn field<'a>(fields: &'a Fields, key: &str) -> &'a str {
    let found = fields.iter().find(|(known, _)| *known == key);
    found.map_or("", |(_, value)| value)
}

/// The saved environment and the `FEATURES` that a package was built with.
fn settings(reader: &Reader, package: &Path) -> Option<(Variables, String)> {
    let draft = reader.open(package).ok()?.draft().ok()?;
    let variables = Variables(environment::decode(draft.get(environment::STORED)?).ok()?);
    let features = Some(draft.text("FEATURES")).filter(|entry| !entry.is_empty());
    let features = features.or_else(|| variables.words("FEATURES"));
    Some((variables, features.unwrap_or_default()))
}

/// Adds what a client with an empty profile takes from the header.
fn add_profile(header: &mut Block, variables: &Variables) {
    /// Far more than any profile has. Each costs a pass over the environment.
    const MAX_IMPLICIT: usize = 16;
    let [implicit, unprefixed] = ["USE_EXPAND_IMPLICIT", "USE_EXPAND_UNPREFIXED"]
        .map(|name| variables.words(name).unwrap_or_default());
    let implicit = || implicit.split_whitespace().take(MAX_IMPLICIT);

    // Portage saves no USE_EXPAND, without which a client lacks flags such as `elibc_glibc`.
    let prefixed = implicit().filter(|name| !unprefixed.split(' ').any(|other| other == *name));
    let prefixed = prefixed.collect::<Vec<_>>().join(" ");
    header.set(
        "USE_EXPAND",
        Some(&*prefixed).filter(|names| !names.is_empty()),
    );

    let fixed = [
        "ARCH",
        "IUSE_IMPLICIT",
        "USE_EXPAND",
        "USE_EXPAND_HIDDEN",
        "USE_EXPAND_IMPLICIT",
        "USE_EXPAND_UNPREFIXED",
    ];
    let values = implicit().map(|name| format!("USE_EXPAND_VALUES_{name}"));
    for name in fixed.map(str::to_owned).into_iter().chain(values) {
        if let Some(words) = variables.words(&name) {
            header.set(&name, Some(&words));
        }
    }
}
