//! A whole index as Portage would write it: corrected, sorted, counted and well formed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::file::{self, PLAIN, StagedIndex};
use crate::error::{At, Result};
use crate::format::index::{Block, Fields};
use crate::store::disk::file::Stamp;
use crate::store::disk::lock::Lock;
use crate::store::times::Urgency;

/// What is to become of a package's stanza.
pub struct Correction {
    pub package: PathBuf,
    /// The version of the file for which this holds, or `None` for no file.
    pub stamp: Option<Stamp>,
    /// `None` drops the stanza.
    pub fields: Option<Fields>,
}

/// Of two stanzas for one package below `part`, the last stays.
pub fn stage<'a>(
    lock: &'a Lock<'_>,
    part: &Path,
    corrections: &[Correction],
) -> Result<StagedIndex<'a>> {
    let (dir, path) = (lock.dir().path(), lock.dir().join(PLAIN.as_ref()));
    let (mut ours, mut stanzas) = (BTreeMap::new(), Vec::new());
    let keep = |stanza: &Block, _| match file::package_of(dir, stanza) {
        Some(package) if package.starts_with(part) => drop(ours.insert(package, stanza.clone())),
        Some(_) => stanzas.push(stanza.clone()),
        None => {}
    };
    let old = file::open(&path)?;
    let mut header = match &old {
        Some(old) => {
            file::check_writable(dir, None)?;
            file::read(&old.file, keep).at(&path)?
        }
        None => first_header(corrections),
    };
    for correction in corrections {
        let mut stanza = ours.remove(&correction.package).unwrap_or_default();
        if let Some(fields) = &correction.fields {
            stanza.update(&header, fields);
            ours.insert(correction.package.clone(), stanza);
        }
    }

    stanzas.extend(ours.into_values());
    stanzas.sort_by_cached_key(|stanza| stanza.get("CPV").map(Vec::from));
    header.set("PACKAGES", Some(&stanzas.len().to_string()));
    header.set("VERSION", Some("0"));
    let makes_gzipped = old.is_none() || file::has_compress_index(&header);
    let mut content = Vec::new();
    for mut block in [header].into_iter().chain(stanzas) {
        block.mend();
        content.extend(block.bytes());
    }
    StagedIndex::of(
        lock,
        old.as_ref(),
        makes_gzipped,
        &*content,
        &HashMap::new(),
        Urgency::Awaited,
    )
}

/// Portage puts its own CHOST there. Ours is the one that all the packages have, if any.
fn first_header(corrections: &[Correction]) -> Block {
    let fields = corrections.iter().flat_map(|correction| &correction.fields);
    let chosts = fields.flatten().filter(|(key, _)| *key == "CHOST");
    let chosts: BTreeSet<_> = chosts.map(|(_, chost)| chost.as_str()).collect();
    let shared = chosts
        .first()
        .filter(|chost| chosts.len() == 1 && !chost.is_empty());
    let mut header = Block::default();
    header.set("CHOST", shared.copied());
    header
}
