//! The check of one package: its structure, its entries, its name and its stanza.

use std::collections::HashMap;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use memchr::memmem;

use super::finding::Remedy;
use super::index::Index;
use super::placing::{Advice, Misplaced};
use super::report::{Report, StanzaChange};
use super::signatures::Signatures;
use super::stanza;
use crate::error::Result;
use crate::format::index::{Block, Fields};
use crate::format::metadata;
use crate::format::{Draft, Flaw, PackageKind, environment};
use crate::store::digest::Digests;
use crate::store::index::{self, Agreement, Correction, marker};
use crate::store::place::Place;
use crate::store::source::Binhost;
use crate::store::{Opened, Reader, Stamp};

/// What the checks of all packages share.
pub struct Checker<'a> {
    pub reader: &'a Reader,
    pub binhost: &'a Binhost<'a>,
    /// By directory.
    pub indexes: HashMap<&'a Path, Index>,
    /// Whether the report is to hold the corrections to the stanzas.
    pub will_reindex: bool,
    pub signatures: Option<Signatures<'a>>,
    /// Is shown the entries of each xpak and gpkg that is not damaged.
    pub inspect: &'a (dyn Fn(&Path, &Draft, Option<&Path>) + Sync),
}

/// The index that lists a package, or that ought to.
#[derive(Clone, Copy)]
struct HomeIndex<'a> {
    dir: &'a Path,
    index: &'a Index,
    stanza: Option<&'a Block>,
}

struct PackageCheck<'a> {
    checker: &'a Checker<'a>,
    path: &'a Path,
    opened: &'a Opened<'a>,
    /// What is at `path`, which for a symlink is not the file that is open.
    stamp: Stamp,
    draft: &'a Draft,
    place: Option<&'a Place<'a>>,
    listing: Option<HomeIndex<'a>>,
    report: Report,
}

impl Checker<'_> {
    /// Fails for a damaged package, which therefore never gets a correction.
    pub fn check<'a>(&'a self, path: &'a Path) -> Result<(Report, Option<Misplaced<'a>>)> {
        let link = self.binhost.link_to(path);
        let target = link.map(|_| path.canonicalize()).transpose()?;
        let opened = self.reader.open(target.as_deref().unwrap_or(path))?;
        let draft = opened.draft()?;
        let kind = opened.package.kind();
        if kind == PackageKind::Rpm {
            return Ok((Report::default(), None));
        }
        opened.consistent(opened.package.verify_digests(&opened.file))?;
        let place = Place::of(path, kind, &draft);
        let pkgdir = place.as_ref().and_then(Place::pkgdir);
        let listing = self.listing(path, pkgdir);
        let mut check = PackageCheck {
            checker: self,
            path,
            opened: &opened,
            stamp: match link {
                Some(_) if path.is_symlink() => Stamp::of(path)?,
                _ => opened.stamp(),
            },
            draft: &draft,
            place: place.as_ref(),
            listing,
            report: Report::default(),
        };
        check.structure();
        check.entries();
        check.environment();
        check.stanza()?;
        if let Some(signatures) = &self.signatures {
            signatures.check(&opened, &mut check.report)?;
        }
        (self.inspect)(path, &draft, listing.map(|home| home.dir).or(pkgdir));
        let mut report = check.report;
        let misplaced = place.and_then(|place| check_place(place, listing, &mut report));
        Ok((report, misplaced))
    }

    fn listing(&self, path: &Path, pkgdir: Option<&Path>) -> Option<HomeIndex<'_>> {
        let dir = self.binhost.pkgdir_of(path, pkgdir)?;
        let (dir, index) = self.indexes.get_key_value(dir)?;
        Some(HomeIndex {
            dir,
            index,
            stanza: index.stanzas.get(path),
        })
    }
}

/// Compares a package's name and path with its entries, and returns it if it has to move.
fn check_place<'a>(
    place: Place<'a>,
    listing: Option<HomeIndex<'a>>,
    report: &mut Report,
) -> Option<Misplaced<'a>> {
    let (problem, advice) = match (place.misnaming(), listing) {
        (Some(problem), None) => (problem.to_owned(), Advice::Rename),
        (Some(problem), Some(home)) => (problem.to_owned(), Advice::Move(home.dir)),
        (None, None) => return None,
        (None, Some(HomeIndex { dir, stanza, .. })) => {
            let cpv = place.cpv();
            let is_in_place = place.pkgdir() == Some(dir);
            match stanza {
                None if !is_in_place => {
                    let problem = "is not where Portage looks for it";
                    (problem.to_owned(), Advice::Move(dir))
                }
                Some(stanza) if stanza.get("CPV") != Some(cpv.as_bytes()) => {
                    let problem = format!("is {cpv}, but its stanza has another CPV");
                    if is_in_place {
                        report.add(place.path(), problem, Remedy::Reindex);
                        return None;
                    }
                    (problem, Advice::EditOrMove(dir))
                }
                // emerge finds a package that has a stanza, wherever the file is.
                _ => return None,
            }
        }
    };
    Some(Misplaced {
        place,
        problem,
        advice,
    })
}

impl PackageCheck<'_> {
    fn add(&mut self, problem: impl Display, remedy: Remedy) {
        self.report.add(self.path, problem, remedy);
    }

    fn structure(&mut self) {
        for flaw in self.opened.package.flaws() {
            let remedy = match flaw {
                Flaw::Duplicate(_) | Flaw::Directory(_) | Flaw::BlankLine => Remedy::Save,
                Flaw::Unsigned(_) => Remedy::Sign,
                Flaw::Trailer(len) => Remedy::Truncate(len),
                _ => Remedy::Rebuild,
            };
            self.add(flaw, remedy);
        }
    }

    fn entries(&mut self) {
        let profile = self.listing.and_then(|home| home.index.profile.as_ref());
        let file_name = self.path.file_name().unwrap_or_default().as_bytes();
        for fault in metadata::faults(self.draft, file_name, profile) {
            self.add(fault, Remedy::Edit);
        }
    }

    fn environment(&mut self) {
        let stored = self.draft.get(environment::STORED);
        // Unpacking the environment takes several times as long as making a new stanza.
        let is_new = self.listing.is_some_and(|listing| listing.stanza.is_none());
        if is_new && self.checker.will_reindex && stored.is_some_and(environment::looks_whole) {
            return;
        }
        if let Some(fault) = environment::fault(stored) {
            self.add(fault, Remedy::Restore);
        }
    }

    fn stanza(&mut self) -> Result<()> {
        let Some(HomeIndex { dir, index, stanza }) = self.listing else {
            return Ok(());
        };
        let digests = self
            .opened
            .consistent(Digests::of_file(&self.opened.file))?;
        let mut fields = digests.stanza(&self.opened.stamp(), self.draft);
        let place = self.place.filter(|place| place.pkgdir() == Some(dir));
        if place.is_some() {
            let path = String::from_utf8_lossy(index::stanza_path(dir, self.path));
            fields.push(("PATH", path.into()));
        } else {
            fields.retain(|&(key, _)| key != "CPV");
        }
        let is_legible = !self.opened.package.flaws().iter().any(Flaw::hides_entries);
        // A stanza that emerge accepts must not become one that it refuses.
        let word = metadata::UNSATISFIABLE.as_bytes();
        let is_accepted = stanza.is_some_and(|stanza| memmem::find(stanza.bytes(), word).is_none());
        let evaluated = if is_accepted {
            metadata::evaluated_harmlessly(&fields)
        } else {
            metadata::evaluated(&fields)
        };
        let evaluated = evaluated.filter(|_| is_legible);

        let Some(stanza) = stanza else {
            // If Portage would not list the package, another finding says why.
            if place.is_some() && evaluated.is_some() {
                self.add("is not in the index", Remedy::Reindex);
                self.report.note(dir, StanzaChange::Added, self.path);
                self.correct(dir, evaluated);
            }
            return Ok(());
        };
        let stale = stanza::stale(
            stanza,
            &index.header,
            evaluated.as_ref().unwrap_or(&fields),
            self.draft,
        );
        let fails_digests = ["MD5", "SHA1"]
            .iter()
            .any(|key| stale.contains(key) && stanza.get(key).is_some());
        let wants_correction = if stale.is_empty() {
            // emerge accepts the stanza, but Portage would write it with conditionals evaluated.
            evaluated
                .as_ref()
                .is_some_and(|fields| !stanza.outdated(&index.header, fields).is_empty())
        } else {
            let (problem, mut remedy) = self.explain(stanza, &stale, &digests, fails_digests);
            if evaluated.is_none() && matches!(remedy, Remedy::Reindex | Remedy::ReindexIfMeant) {
                remedy = Remedy::EditThenReindex;
            }
            self.add(problem, remedy.clone());
            remedy.is_for_index()
        };
        if wants_correction {
            if fails_digests && evaluated.is_some() {
                self.report
                    .note(dir, StanzaChange::DigestsReplaced, self.path);
            }
            self.correct(dir, evaluated);
        }
        Ok(())
    }

    /// Why a stanza is stale.
    fn explain(
        &self,
        stanza: &Block,
        stale: &[&str],
        digests: &Digests,
        fails_digests: bool,
    ) -> (String, Remedy) {
        let (problem, remedy) = if marker::is_saved_as(self.path, &digests.md5) {
            ("was saved without its stanza", Remedy::Fix)
        } else if Agreement::of(stanza, &self.opened.stamp(), digests) == Agreement::Corrupt {
            // Reindexing would replace the digests, which are the only sign of the corruption.
            ("does not match its digests in the index", Remedy::Rebuild)
        } else if fails_digests {
            (
                "has a stale stanza and other digests",
                Remedy::ReindexIfMeant,
            )
        } else if stale == ["MTIME"] {
            let problem = "has the right content, and only its time differs from the index";
            (problem, Remedy::Reindex)
        } else {
            ("has a stale stanza", Remedy::Reindex)
        };
        (format!("{problem} ({})", stale.join(", ")), remedy)
    }

    fn correct(&mut self, dir: &Path, fields: Option<Fields>) {
        if self.checker.will_reindex {
            self.report.correct(
                dir,
                Correction {
                    package: self.path.to_owned(),
                    stamp: Some(self.stamp),
                    fields,
                },
            );
        }
    }
}
