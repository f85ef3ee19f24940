//! Which differences between a stanza and its package matter.

use std::collections::HashSet;

use crate::format::Draft;
use crate::format::index::{Block, Fields};

/// The fields that may hold USE conditionals.
const CONDITIONAL: [&str; 8] = [
    "BDEPEND",
    "DEPEND",
    "IDEPEND",
    "LICENSE",
    "PDEPEND",
    "PROPERTIES",
    "RDEPEND",
    "RESTRICT",
];

/// The fields in which the stanza says neither what `fields` do nor what is as good.
pub fn stale(
    stanza: &Block,
    header: &Block,
    fields: &Fields,
    entries: &Draft,
) -> Vec<&'static str> {
    let outdated = stanza.outdated(header, fields).into_iter();
    let stale = outdated.filter(|(key, value)| !is_excused(key, value, stanza, entries));
    stale.map(|&(key, _)| key).collect()
}

/// Whether a field may differ from `value`, as some did under an old Portage or xpakfs.
fn is_excused(key: &str, value: &str, stanza: &Block, entries: &Draft) -> bool {
    match key {
        // A wrong CPV and a missing PATH are findings of their own.
        "CPV" => true,
        "PATH" => !stanza.has_path(),
        "SHA1" => stanza.get(key).is_none(),
        // An old Portage kept only the flags that the package has in IUSE.
        "USE" => {
            let iuse = String::from_utf8_lossy(stanza.get("IUSE").unwrap_or_default());
            let bare = iuse
                .split(' ')
                .map(|own| own.trim_start_matches(['+', '-']));
            let iuse: HashSet<_> = bare.collect();
            let own: Vec<_> = value
                .split(' ')
                .filter(|flag| iuse.contains(flag))
                .collect();
            own.join(" ").as_bytes() == stanza.get(key).unwrap_or_default()
        }
        // Earlier releases of xpakfs repeated the entry without evaluating its conditionals.
        _ if CONDITIONAL.contains(&key) => {
            stanza.get(key).unwrap_or_default() == entries.text(key).as_bytes()
        }
        _ => false,
    }
}
