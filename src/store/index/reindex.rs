//! A whole index as Portage would write it: corrected, sorted, counted and well formed.

use std::collections::{BTreeSet, HashMap};
use std::io::Cursor;
use std::path::{Path, PathBuf};

use super::file::{self, PLAIN, stanza_path};
use super::staged::StagedIndex;
use super::update::Update;
use crate::error::{At, Result};
use crate::format::index::{Block, Fields, PackedFields};
use crate::store::disk::file::Stamp;
use crate::store::disk::lock::Lock;

/// What is to become of a package's stanza.
pub struct Correction {
    pub package: PathBuf,
    /// The version of the file for which this holds, or `None` for no file.
    pub stamp: Option<Stamp>,
    /// `None` drops the stanza.
    pub fields: Option<Fields>,
}

/// Of two stanzas for one package below `part`, the last stays. The builds of one version keep
/// their order, by which emerge picks among those with the same `BUILD_TIME`.
pub fn stage<'a>(
    lock: &'a Lock<'_>,
    part: &Path,
    corrections: &[Correction],
) -> Result<StagedIndex<'a>> {
    let (dir, path) = (lock.dir().path(), lock.dir().join(PLAIN.as_ref()));
    let (mut stanzas, mut positions) = (Vec::new(), HashMap::new());
    let keep = |stanza: &Block, _| {
        let Some(package) = file::package_of(dir, stanza) else {
            return;
        };
        if package.starts_with(part)
            && let Some(earlier) = positions.insert(package, stanzas.len())
        {
            stanzas[earlier] = None;
        }
        stanzas.push(Some(stanza.clone()));
    };
    let old = file::open(&path)?;
    let mut header = match &old {
        Some(old) => {
            file::check_writable(dir, None)?;
            file::read(&old.file, keep).at(&path)?
        }
        None => first_header(corrections),
    };
    header.mend();
    stanzas.iter_mut().flatten().for_each(Block::mend);

    let mut added = Vec::new();
    for Correction {
        package, fields, ..
    } in corrections
    {
        match (positions.get(package).map(|&at| &mut stanzas[at]), fields) {
            (Some(Some(stanza)), Some(fields)) => stanza.update(&header, fields),
            (Some(stanza), None) => *stanza = None,
            (_, Some(fields)) => added.push((stanza_path(dir, package), PackedFields::new(fields))),
            (None, None) => {}
        }
    }

    let mut stanzas: Vec<_> = stanzas.into_iter().flatten().collect();
    stanzas.sort_by_cached_key(|stanza| stanza.get("CPV").map(Vec::from));
    header.set("PACKAGES", Some(&stanzas.len().to_string()));
    header.set("VERSION", Some("0"));
    let makes_gzipped = old.is_none() || file::has_compress_index(&header);
    let mut content = Vec::new();
    for block in [header].into_iter().chain(stanzas) {
        content.extend(block.bytes());
    }
    let updates = added
        .iter()
        .map(|(path, fields)| (*path, Update::Add(fields)));
    StagedIndex::of(
        lock,
        old.as_ref(),
        makes_gzipped,
        Cursor::new(content),
        &updates.collect(),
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
