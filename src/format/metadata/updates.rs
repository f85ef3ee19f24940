//! Package moves, as a repository's `profiles/updates` lists them (PMS 4.4.4), and what they do to
//! a package's entries.
//!
//! Portage goes through all the lines again whenever it runs, and deletes a signed package that
//! they still change. So the lines are applied here in rounds, until a round brings nothing new.

use std::collections::HashSet;

use super::atom::Atom;
use super::eapi::Eapi;
use super::names::{Identity, is_category, is_package, is_slot};
use super::version::{Version, split_version};
use crate::format::draft::Draft;

const DEPENDENCIES: [&str; 5] = ["BDEPEND", "DEPEND", "IDEPEND", "PDEPEND", "RDEPEND"];

#[derive(Clone, Default)]
pub struct Updates {
    lines: Vec<Line>,
    /// Each `CATEGORY/NAME` that a line is about.
    names: HashSet<String>,
}

#[derive(Clone)]
struct Line {
    /// The `CATEGORY/NAME` that it is about.
    name: String,
    action: Action,
}

#[derive(Clone)]
enum Action {
    Move {
        to: String,
    },
    SlotMove {
        atom: String,
        from: String,
        to: String,
    },
}

/// A package under its own name, or under a name that it moves to.
#[derive(Clone, PartialEq, Eq)]
pub struct Form {
    /// `CATEGORY/NAME`.
    name: String,
    /// The package's own `PF`, which has the version of every form.
    own_pf: String,
    /// With any sub-slot.
    slot: String,
    /// How many moves lead here from the package's own name.
    pub moves: usize,
}

impl Updates {
    /// Adds the lines of a file. Returns the number of each bad line, and what is wrong with it.
    pub fn read(&mut self, text: &str) -> Vec<(usize, String)> {
        let mut faults = Vec::new();
        for (number, text) in (1..).zip(text.lines()) {
            match Line::parse(text) {
                Ok(Some(line)) => {
                    self.names.insert(line.name.clone());
                    self.lines.push(line);
                }
                Ok(None) => {}
                Err(fault) => faults.push((number, fault)),
            }
        }
        faults
    }

    /// Adds the lines of `later` after its own.
    pub fn extend(&mut self, later: &Self) {
        self.lines.extend_from_slice(&later.lines);
        self.names.extend(later.names.iter().cloned());
    }

    /// Brings a package up to date under its own name. Returns the forms that it moves to, those
    /// in the middle of a chain included, since Portage looks for a copy of each.
    pub fn apply(&self, draft: &mut Draft) -> Vec<Form> {
        let mut forms = self.forms(draft);
        let own = (!forms.is_empty()).then(|| forms.remove(0));
        self.update(draft, own.as_ref());
        forms
    }

    /// Turns a package's entries into those of its copy as `wanted`. Returns false if the package
    /// does not move there.
    pub fn apply_to_copy(&self, draft: &mut Draft, wanted: &Form) -> bool {
        if !self.forms(draft).contains(wanted) {
            return false;
        }
        let Identity { category, pf, .. } = wanted.identity();
        let ebuilds = [draft.text("PF"), pf.clone()].map(|pf| format!("{pf}.ebuild"));
        if ebuilds[0] != ebuilds[1] {
            // Not every package holds its ebuild.
            draft
                .rename(ebuilds[0].as_bytes(), ebuilds[1].as_bytes())
                .ok();
        }
        set(draft, "CATEGORY", &category);
        set(draft, "PF", &pf);
        self.update(draft, Some(wanted));
        true
    }

    /// The package's own form and then those of its copies. Empty if it has no valid name.
    fn forms(&self, draft: &Draft) -> Vec<Form> {
        let own = Vec::from_iter(Form::of(draft));
        if !own.iter().any(|own| self.names.contains(&own.name)) {
            return own;
        }
        settle(own, |forms| {
            for line in &self.lines {
                line.apply_to_forms(forms);
            }
        })
    }

    fn update(&self, draft: &mut Draft, form: Option<&Form>) {
        if let Some(form) = form.filter(|form| form.slot != slot_of(draft)) {
            set(draft, "SLOT", &form.slot);
        }
        let stated = Some(draft.text("EAPI")).filter(|eapi| !eapi.is_empty());
        let eapi = stated.and_then(|eapi| Eapi::parse(&eapi));
        for entry in DEPENDENCIES.map(str::as_bytes) {
            let Some(old) = draft.get(entry) else {
                continue;
            };
            let new = map_words(old, |word| {
                self.update_atom(word, eapi.unwrap_or(Eapi::LATEST), form)
            });
            if new != old {
                draft.put(entry, &new, usize::MAX);
            }
        }
    }

    /// `None` for a word that is no valid atom, or that no line is about.
    fn update_atom(&self, word: &str, eapi: Eapi, owner: Option<&Form>) -> Option<String> {
        let atom = Atom::parse(word).ok()?;
        if !self.names.contains(atom.name()) || atom.check_eapi(eapi).is_err() {
            return None;
        }
        Some(settle(word.to_owned(), |word| {
            for line in &self.lines {
                if let Some(updated) = line.apply_to_atom(word, owner) {
                    *word = updated;
                }
            }
        }))
    }
}

impl Line {
    /// `None` for a blank line.
    fn parse(text: &str) -> Result<Option<Self>, String> {
        let (name, action) = match *text.split_whitespace().collect::<Vec<_>>() {
            [] => return Ok(None),
            _ if text.contains('\0') => {
                return Err("has NUL bytes; if the file is UTF-16, save it as UTF-8".to_owned());
            }
            ["move", from, to] => {
                if let Some(bad) = [from, to].into_iter().find(|name| !is_name(name)) {
                    return Err(format!("'{bad}' is not of the form CATEGORY/NAME"));
                }
                (from, Action::Move { to: to.to_owned() })
            }
            ["slotmove", word, from, to] => {
                let atom = Atom::parse(word).map_err(|fault| format!("'{word}' {fault}"))?;
                if atom.is_blocker() {
                    return Err(format!("'{word}' is a blocker"));
                }
                if let Some(bad) = [from, to].into_iter().find(|slot| !is_slot(slot)) {
                    return Err(format!("'{bad}' is not the name of a slot"));
                }
                let [word, from, to] = [word, from, to].map(str::to_owned);
                (
                    atom.name(),
                    Action::SlotMove {
                        atom: word,
                        from,
                        to,
                    },
                )
            }
            _ => return Err("expected 'move OLD NEW' or 'slotmove ATOM OLD NEW'".to_owned()),
        };
        let name = name.to_owned();
        Ok(Some(Self { name, action }))
    }

    fn apply_to_forms(&self, forms: &mut Vec<Form>) -> Option<()> {
        let at = forms.iter().position(|form| form.name == self.name)?;
        match &self.action {
            Action::Move { to } if forms.iter().any(|form| form.name == *to) => {}
            Action::Move { to } => forms.push(Form {
                name: to.clone(),
                moves: forms[at].moves + 1,
                ..forms[at].clone()
            }),
            Action::SlotMove { atom, from, to } => {
                let form = &mut forms[at];
                let (slot, sub_slot) = form.slot.split_once('/').unwrap_or((&form.slot, from));
                if slot == from && Atom::parse(atom).ok()?.matches_version(form.version()?) {
                    let has_own_sub_slot = sub_slot != from && sub_slot != to;
                    form.slot = join_slots(to, has_own_sub_slot.then_some(sub_slot));
                }
            }
        }
        Some(())
    }

    /// What the line makes of an atom in the dependencies of `owner`, if it changes it.
    fn apply_to_atom(&self, word: &str, owner: Option<&Form>) -> Option<String> {
        // The search spares most lines the parsing.
        let atom = Atom::parse(word.contains(&self.name).then_some(word)?).ok()?;
        if atom.name() != self.name {
            return None;
        }
        match &self.action {
            Action::Move { to } => {
                let moved = atom.with_name(to);
                let blocks_owner =
                    atom.is_blocker() && owner.is_some_and(|owner| owner.matches(&moved));
                (!blocks_owner).then_some(moved)
            }
            Action::SlotMove {
                atom: moved,
                from,
                to,
            } => {
                // Nothing tells whether the atom means the versions that have moved.
                let is_for_all = Atom::parse(moved).ok()?.version().is_none();
                let sub_slot = atom
                    .sub_slot()
                    .map(|own| if own == from { to } else { own });
                (is_for_all && atom.slot()? == from)
                    .then(|| atom.with_slot(&join_slots(to, sub_slot)))
            }
        }
    }
}

impl Form {
    fn of(draft: &Draft) -> Option<Self> {
        let Identity { category, pn, pf } = Identity::of(draft)?;
        Some(Self {
            name: format!("{category}/{pn}"),
            own_pf: pf,
            slot: slot_of(draft),
            moves: 0,
        })
    }

    pub fn identity(&self) -> Identity {
        let (category, pn) = self.name.split_once('/').unwrap_or_default();
        let version = self
            .version()
            .map(|version| version.to_string())
            .unwrap_or_default();
        Identity {
            category: category.to_owned(),
            pn: pn.to_owned(),
            pf: format!("{pn}-{version}"),
        }
    }

    fn version(&self) -> Option<Version<'_>> {
        split_version(&self.own_pf).map(|(_, version)| version)
    }

    fn matches(&self, word: &str) -> bool {
        let both = Atom::parse(word).ok().zip(self.version());
        both.is_some_and(|(atom, version)| atom.matches(&self.name, version, &self.slot))
    }
}

/// Repeats `round` until it gives a value that has been seen before. Even lines that move in a
/// circle thus come to an end, and leave their own result as it is.
fn settle<T: Clone + PartialEq>(mut value: T, round: impl Fn(&mut T)) -> T {
    let mut seen = Vec::new();
    while !seen.contains(&value) {
        seen.push(value.clone());
        round(&mut value);
    }
    value
}

/// Replaces the words for which `replacement` has one, and keeps every other byte.
fn map_words(text: &[u8], replacement: impl Fn(&str) -> Option<String>) -> Vec<u8> {
    let mut mapped = Vec::with_capacity(text.len());
    for run in text.chunk_by(|a, b| a.is_ascii_whitespace() == b.is_ascii_whitespace()) {
        let new = str::from_utf8(run).ok().and_then(&replacement);
        mapped.extend(new.as_ref().map_or(run, String::as_bytes));
    }
    mapped
}

fn is_name(word: &str) -> bool {
    let parts = word.split_once('/');
    parts.is_some_and(|(category, name)| is_category(category) && is_package(name))
}

fn join_slots(slot: &str, sub_slot: Option<&str>) -> String {
    sub_slot.map_or_else(|| slot.to_owned(), |sub_slot| format!("{slot}/{sub_slot}"))
}

/// Portage takes a missing `SLOT` for 0.
fn slot_of(draft: &Draft) -> String {
    let slot = draft.text("SLOT");
    if slot.is_empty() {
        "0".to_owned()
    } else {
        slot
    }
}

fn set(draft: &mut Draft, entry: &str, value: &str) {
    if draft.text(entry) != value {
        draft.put(
            entry.as_bytes(),
            format!("{value}\n").as_bytes(),
            usize::MAX,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn updates(text: &str) -> Updates {
        let mut updates = Updates::default();
        assert_eq!(updates.read(text), []);
        updates
    }

    /// `a/own-2`.
    fn package(slot: &str, rdepend: &str) -> Draft {
        [
            ("CATEGORY", "a"),
            ("PF", "own-2"),
            ("SLOT", slot),
            ("RDEPEND", rdepend),
        ]
        .into_iter()
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
    }

    /// Also checks that a second run changes nothing.
    #[track_caller]
    fn assert_becomes(lines: &str, old: &str, new: &str) {
        let updates = updates(lines);
        let mut draft = package("0", old);
        for _ in 0..2 {
            updates.apply(&mut draft);
            assert_eq!(str::from_utf8(draft.get(b"RDEPEND").unwrap()), Ok(new));
        }
    }

    #[test]
    fn only_whole_names_change() {
        assert_becomes(
            "move a/b c/d",
            "\t|| (  a/b\r\n!!<a/b-1-r2:3/4=[x,-y] ) a/bb aa/b a/b-c a/b-1 =a/b-1* a/b::r é",
            "\t|| (  c/d\r\n!!<c/d-1-r2:3/4=[x,-y] ) a/bb aa/b a/b-c a/b-1 =c/d-1* a/b::r é",
        );
    }

    #[test]
    fn chains_moves_back_and_circles_come_to_an_end() {
        assert_becomes("move a/a a/b\nmove a/b a/c", "a/a a/b", "a/c a/c");
        assert_becomes("move a/b a/c\nmove a/a a/b", "a/a a/b", "a/c a/c");
        assert_becomes("move a/a a/b\nmove a/b a/a", "a/a a/b", "a/a a/a");
        assert_becomes(
            "move a/a a/t\nmove a/b a/a\nmove a/t a/b",
            "a/a a/b",
            "a/a a/b",
        );
    }

    #[test]
    fn a_slot_moves_in_atoms_only_if_it_does_for_all_versions() {
        let old = "a/b:0 a/b:0= a/b:0/11= a/b:0/0= a/b:= a/b:* a/b a/b:1/0";
        let new = "a/b:5 a/b:5= a/b:5/11= a/b:5/5= a/b:= a/b:* a/b a/b:1/0";
        assert_becomes("slotmove a/b 0 5", old, new);
        assert_becomes("slotmove >=a/b-1 0 5", old, old);
    }

    #[test]
    fn a_package_keeps_its_own_sub_slot() {
        for (atom, old, new) in [
            ("a/own", "0/11", "5/11"),
            ("a/own", "0/0", "5"),
            ("a/own", "1/0", "1/0"),
            (">=a/own-2", "0", "5"),
            (">a/own-2", "0", "0"),
        ] {
            let mut draft = package(old, "");
            updates(&format!("slotmove {atom} 0 5")).apply(&mut draft);
            assert_eq!(draft.text("SLOT"), new);
        }
    }

    #[test]
    fn no_package_comes_to_block_itself() {
        assert_becomes(
            "move a/b a/own",
            "!a/b !<a/b-2 !a/b:1",
            "!a/b !<a/own-2 !a/own:1",
        );
        let updates = updates("move a/own b/new");
        let old = "!a/own !<a/own-2";
        let forms = updates.apply(&mut package("0", old));
        let mut copy = package("0", old);
        assert!(updates.apply_to_copy(&mut copy, &forms[0]));
        assert_eq!(copy.text("RDEPEND"), "!a/own !<b/new-2");
    }

    #[test]
    fn bad_lines_are_numbered_and_the_rest_are_kept() {
        let mut updates = Updates::default();
        let faults = updates.read(
            "move a/a a/b\r\n\r\n# note\nmove a/a\nmove a/a a/b-1\nmove a/a ../b\n\
             slotmove !a/a 0 1\nslotmove a/a 0 1/2\nslotmove a/a-1 0 1\n slotmove\ta/a 0 1",
        );
        assert!(
            faults.iter().map(|&(number, _)| number).eq(3..=9),
            "{faults:?}"
        );
        assert_eq!(updates.lines.len(), 2);
        let (_, fault) = &updates.read("m\0o\0v\0e\0")[0];
        assert!(fault.contains("UTF-16"));
    }
}
