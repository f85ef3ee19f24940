//! Which differences between a stanza and its package matter.

use std::collections::HashSet;

use crate::format::index::{Block, Fields};

/// The fields in which the stanza is wrong. A save writes `fields` and Portage writes `evaluated`,
/// and emerge takes either.
pub fn stale(
    stanza: &Block,
    header: &Block,
    fields: &Fields,
    evaluated: Option<&Fields>,
) -> Vec<&'static str> {
    let mut outdated = stanza.outdated(header, fields);
    outdated.retain(|(key, value)| !is_excused(key, value, stanza));
    let mut stale: Vec<_> = outdated.into_iter().map(|&(key, _)| key).collect();
    if let Some(evaluated) = evaluated.filter(|_| !stale.is_empty()) {
        let outdated = stanza.outdated(header, evaluated);
        stale.retain(|key| outdated.iter().any(|(other, _)| other == key));
    }
    stale
}

/// Whether a field may differ from `value`, as some did under an old Portage.
fn is_excused(key: &str, value: &str, stanza: &Block) -> bool {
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
        _ => false,
    }
}
