//! The text of an index's next version: the old text, with some stanzas changed, added or dropped.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{BufRead, Seek, SeekFrom, Write};

use crate::error::Result;
use crate::format::index::{Block, PackedFields};

/// What is to become of a package's stanza.
#[derive(Clone, Copy)]
pub enum Update<'a> {
    /// The stanza gets these fields, but keeps its `CPV`. Without a stanza, nothing happens.
    Refresh(&'a PackedFields),
    /// A new stanza with these fields takes the place of any old one.
    Add(&'a PackedFields),
    Drop,
}

/// By the path that the index has for each package.
pub type Updates<'a> = HashMap<&'a [u8], Update<'a>>;

/// Writes `header` and then `stanzas` with the updates. Blank lines at the end are left out.
pub fn write(
    mut header: Block,
    mut stanzas: impl BufRead + Seek,
    updates: &Updates<'_>,
    out: &mut impl Write,
) -> Result<()> {
    let update_of = |stanza: &Block| updates.get(&*stanza.path()?).copied();
    let mut added = added(&header, updates);
    let changes_count = |update: &Update<'_>| !matches!(update, Update::Refresh(_));
    if updates.values().any(changes_count) {
        let kept = count(&mut stanzas, |stanza| {
            !update_of(stanza).is_some_and(|update| changes_count(&update))
        })?;
        header.set("PACKAGES", Some(&(kept + added.len()).to_string()));
        header.end();
    }

    out.write_all(header.bytes())?;
    let mut stanza = Block::default();
    let mut blank_lines = Vec::new();
    while stanza.read_next(&mut stanzas)? {
        if stanza.is_empty() {
            blank_lines.extend(stanza.bytes());
            continue;
        }
        match update_of(&stanza) {
            Some(Update::Refresh(fields)) => {
                let mut fields = fields.unpack();
                fields.retain(|&(key, _)| key != "CPV");
                stanza.update(&header, &fields);
            }
            Some(Update::Add(_) | Update::Drop) => continue,
            None => {}
        }
        while let Some(new) = added.pop_if(|new| new.rank() < stanza.rank()) {
            out.write_all(new.bytes())?;
        }
        if !added.is_empty() {
            stanza.end();
        }
        out.write_all(&blank_lines)?;
        out.write_all(stanza.bytes())?;
        blank_lines.clear();
    }
    for new in added.iter().rev() {
        out.write_all(new.bytes())?;
    }
    Ok(())
}

/// The new stanzas, from the last to the first.
fn added(header: &Block, updates: &Updates<'_>) -> Vec<Block> {
    let mut added = Vec::new();
    for (path, update) in updates {
        // A line break in a file's name must not start a line of the index.
        let path = str::from_utf8(path).ok();
        let path = path.filter(|path| !path.contains(char::is_control));
        if let (Update::Add(fields), Some(path)) = (update, path) {
            let mut stanza = Block::default();
            stanza.update(header, &fields.unpack());
            stanza.set("PATH", Some(path));
            stanza.end();
            added.push(stanza);
        }
    }
    added.sort_by_cached_key(|stanza| Reverse((stanza.rank(), stanza.get("PATH").map(Vec::from))));
    added
}

/// Counts the stanzas that pass `test`, and goes back to the first.
fn count(stanzas: &mut (impl BufRead + Seek), test: impl Fn(&Block) -> bool) -> Result<usize> {
    let start = stanzas.stream_position()?;
    let mut stanza = Block::default();
    let mut count = 0;
    while stanza.read_next(stanzas)? {
        count += usize::from(stanza.path().is_some() && test(&stanza));
    }
    stanzas.seek(SeekFrom::Start(start))?;
    Ok(count)
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    fn written(index: &str, updates: &[(&str, Update<'_>)]) -> String {
        let mut header = Block::default();
        let mut out = Vec::new();
        let mut index = Cursor::new(index.replace('|', "\n"));
        header.read_next(&mut index).unwrap();
        let updates = updates
            .iter()
            .map(|&(path, update)| (path.as_bytes(), update));
        write(header, index, &updates.collect(), &mut out).unwrap();
        String::from_utf8(out).unwrap().replace('\n', "|")
    }

    fn build(cpv: &str, id: u32) -> PackedFields {
        PackedFields::new(&vec![("CPV", cpv.into()), ("BUILD_ID", id.to_string())])
    }

    #[test]
    fn new_stanzas_go_by_cpv_and_build_id_and_are_counted() {
        let ten = build("a/b-1", 10);
        let last = build("z/z-1", 1);
        let updates = [
            ("10", Update::Add(&ten)),
            ("z", Update::Add(&last)),
            ("z\nUSE: x", Update::Add(&last)),
            ("gone", Update::Drop),
        ];
        assert_eq!(
            written(
                "PACKAGES: 3||BUILD_ID: 9|CPV: a/b-1||CPV: b/c-1|PATH: gone||CPV: c/d-1",
                &updates
            ),
            "PACKAGES: 4||BUILD_ID: 9|CPV: a/b-1||BUILD_ID: 10|CPV: a/b-1|PATH: 10||\
             CPV: c/d-1||BUILD_ID: 1|CPV: z/z-1|PATH: z||"
        );
    }

    #[test]
    fn a_refresh_adds_no_stanza_and_keeps_the_cpv() {
        let fields = build("x/y-1", 2);
        let updates = ["here", "absent"].map(|path| (path, Update::Refresh(&fields)));
        assert_eq!(
            written("VERSION: 0||CPV: a/b-1|PATH: here||||", &updates),
            "VERSION: 0||BUILD_ID: 2|CPV: a/b-1|PATH: here||"
        );
    }
}
