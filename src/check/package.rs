//! The check of one package: its structure, its entries, its name and its stanza.

use std::collections::HashMap;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::finding::Remedy;
use super::index::Index;
use super::report::Report;
use super::signatures::Signatures;
use super::stanza;
use crate::error::Result;
use crate::format::index::{Block, Fields};
use crate::format::metadata;
use crate::format::{Draft, Flaw, PackageKind, environment};
use crate::store::digest::Digests;
use crate::store::index::{self, Agreement, Correction, marker};
use crate::store::place::Place;
use crate::store::{Opened, Reader, Source};

/// What the checks of all packages share.
pub struct Checker<'a> {
    pub reader: &'a Reader,
    pub source: &'a Source,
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
    draft: &'a Draft,
    place: Option<&'a Place<'a>>,
    listing: Option<HomeIndex<'a>>,
    report: Report,
}

impl Checker<'_> {
    /// `file` is `path` without symlinks. Fails for a damaged package, which therefore never gets a
    /// correction.
    pub fn check(&self, path: &Path, file: &Path) -> Result<Report> {
        let opened = self.reader.open(file)?;
        let (draft, kind) = (opened.draft()?, opened.package.kind());
        if kind == PackageKind::Rpm {
            return Ok(Report::default());
        }
        opened.consistent(opened.package.verify_digests(&opened.file))?;
        let place = Place::of(path, kind, &draft);
        let pkgdir = place.as_ref().and_then(Place::pkgdir);
        let mut check = PackageCheck {
            checker: self,
            path,
            opened: &opened,
            draft: &draft,
            place: place.as_ref(),
            listing: self.listing(path, pkgdir),
            report: Report::default(),
        };
        check.structure();
        check.entries();
        check.environment();
        check.place();
        check.stanza()?;
        if let Some(signatures) = &self.signatures {
            signatures.check(&opened, &mut check.report)?;
        }
        (self.inspect)(path, &draft, check.listing.map(|it| it.dir).or(pkgdir));
        Ok(check.report)
    }

    /// Whether the package is at its proper path below `dir` and in no index, which shows that
    /// `dir` is a PKGDIR that lacks one.
    pub fn is_unlisted_in(&self, dir: &Path, path: &Path) -> bool {
        let is_in_place = |opened: Opened<'_>| {
            let place = Place::of(path, opened.package.kind(), &opened.draft().ok()?)?;
            Some(place.pkgdir()? == dir)
        };
        self.listing(path, None)
            .is_none_or(|listing| listing.stanza.is_none())
            && self.reader.open(path).ok().and_then(is_in_place) == Some(true)
    }

    fn listing(&self, path: &Path, pkgdir: Option<&Path>) -> Option<HomeIndex<'_>> {
        let nearby = index::nearby(path).filter_map(|dir| self.indexes.get_key_value(dir));
        let listings = nearby.map(|(dir, index)| HomeIndex {
            dir,
            index,
            stanza: index.stanzas.get(path),
        });
        // On a tie `min_by_key` takes the first index, which is the nearest.
        listings.min_by_key(|listing| match listing.stanza {
            Some(_) => 0,
            None if Some(listing.dir) == pkgdir => 1,
            None => 2,
        })
    }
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
        let profile = self.listing.and_then(|it| it.index.profile.as_ref());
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

    fn place(&mut self) {
        let Some(place) = self.place else { return };
        let Some(HomeIndex { dir, stanza, .. }) = self.listing else {
            if let Some(problem) = place.misnaming() {
                self.add(problem, Remedy::Rename(place.free_name()));
            }
            return;
        };
        let (cpv, is_in_place) = (place.cpv(), place.pkgdir() == Some(dir));
        let path = || {
            self.checker
                .source
                .relative(&place.free_path(dir))
                .to_owned()
        };
        match (place.misnaming(), stanza) {
            (Some(problem), _) => self.add(problem, Remedy::Move(path())),
            (None, None) if !is_in_place => {
                self.add("is not where Portage looks for it", Remedy::Move(path()));
            }
            (None, Some(stanza)) if stanza.get("CPV") != Some(cpv.as_bytes()) => {
                let remedy = if is_in_place {
                    Remedy::Reindex
                } else {
                    Remedy::EditOrMove(path())
                };
                self.add(
                    format_args!("is {cpv}, but its stanza has another CPV"),
                    remedy,
                );
            }
            // emerge finds a package that has a stanza, wherever the file is.
            _ => {}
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
        let evaluated = metadata::evaluated(&fields).filter(|_| is_legible);

        let Some(stanza) = stanza else {
            // If Portage would not list the package, another finding says why.
            if place.is_some() && evaluated.is_some() {
                self.add("is not in the index", Remedy::Reindex);
                self.correct(dir, evaluated);
            }
            return Ok(());
        };
        let stale = stanza::stale(stanza, &index.header, &fields, evaluated.as_ref());
        let fails_digests = ["MD5", "SHA1"]
            .iter()
            .any(|key| stale.contains(key) && stanza.get(key).is_some());
        let wants_correction = if stale.is_empty() {
            // emerge accepts the stanza, but Portage would write it with conditionals evaluated.
            evaluated
                .as_ref()
                .is_some_and(|it| !stanza.outdated(&index.header, it).is_empty())
        } else {
            let (problem, remedy) = self.explain(stanza, &digests, fails_digests);
            self.add(
                format_args!("{problem} ({})", stale.join(", ")),
                remedy.clone(),
            );
            remedy.is_for_index()
        };
        if wants_correction {
            if fails_digests && evaluated.is_some() {
                self.report.mismatched.insert(self.path.to_owned());
            }
            self.correct(dir, evaluated);
        }
        Ok(())
    }

    /// Why a stanza is stale.
    fn explain(
        &self,
        stanza: &Block,
        digests: &Digests,
        fails_digests: bool,
    ) -> (&'static str, Remedy) {
        if marker::is_saved_as(self.path, &digests.md5) {
            ("was saved without its stanza", Remedy::Fix)
        } else if Agreement::of(stanza, &self.opened.stamp(), digests) == Agreement::Corrupt {
            // Reindexing would replace the digests, which are the only sign of the corruption.
            ("does not match its digests in the index", Remedy::Rebuild)
        } else if fails_digests {
            (
                "has a stale stanza and other digests",
                Remedy::ReindexIfMeant,
            )
        } else {
            ("has a stale stanza", Remedy::Reindex)
        }
    }

    fn correct(&mut self, dir: &Path, fields: Option<Fields>) {
        if self.checker.will_reindex {
            self.report.correct(
                dir,
                Correction {
                    package: self.path.to_owned(),
                    stamp: Some(self.opened.stamp()),
                    fields,
                },
            );
        }
    }
}
