//! An index as it was when the check began, and what is wrong with it apart from any package.

use std::collections::HashMap;
use std::io::{self, BufReader, Seek};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use sha1::{Digest, Sha1};

use super::finding::Remedy;
use super::report::{Report, StanzaChange};
use crate::error::{Errno, Result};
use crate::format::feed;
use crate::format::index::Block;
use crate::format::metadata::Profile;
use crate::store::Stamp;
use crate::store::disk::file::OpenFile;
use crate::store::index::{self, Correction};
use crate::store::source::Binhost;

#[derive(Default)]
pub struct Index {
    pub header: Block,
    pub profile: Option<Profile>,
    /// The stanzas of the packages in SOURCE, by each package's path.
    pub stanzas: HashMap<PathBuf, Block>,
}

impl Index {
    /// `None` if `dir` has no index of Portage's.
    pub fn read(dir: &Path, binhost: &Binhost<'_>, report: &mut Report) -> Result<Option<Self>> {
        let source = binhost.source();
        let path = dir.join(index::PLAIN);
        let Some(plain) = index::open_following(&path)? else {
            return Ok(None);
        };
        let mut stanzas = HashMap::new();
        let mut problems = Vec::new();
        let mut count = 0_usize;
        let mut is_well_formed = true;
        let mut has_gap = false;
        let mut lacks_paths = false;
        let header = index::read(&plain.file, |stanza, _| {
            is_well_formed &= stanza.is_well_formed();
            let Some(package) = index::package_of(dir, stanza) else {
                has_gap = true;
                return;
            };
            count += 1;
            lacks_paths |= !stanza.has_path();
            // Portage reads no further than a block without a field that it knows.
            is_well_formed &= !has_gap;
            if package.starts_with(source.path())
                && stanzas.insert(package.clone(), stanza.clone()).is_some()
            {
                report.note(dir, StanzaChange::RepeatDropped, &package);
                let package = source.relative(&package).display();
                problems.push(format!("has two stanzas for {package}"));
            }
        });
        let is_inside = dir.starts_with(source.path());
        let header = match header {
            Err(error) if error.is_damage() && count == 0 && !is_inside => return Ok(None),
            header => header?,
        };
        if count == 0 && header.get("TIMESTAMP").is_none() {
            // This may be another program's file, so the only findings are packages that it lacks.
            return Ok(is_inside.then(Self::default));
        }
        if lacks_paths {
            problems.push("has stanzas with no PATH, which HTTP clients need".to_owned());
        }
        if !is_well_formed || !header.is_well_formed() {
            problems.push("has malformed or non-UTF-8 lines".to_owned());
        }
        let is_number = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
        if header.get("VERSION") != Some(b"0") || !header.get("TIMESTAMP").is_some_and(is_number) {
            problems.push("lacks VERSION 0 or a TIMESTAMP, so Portage ignores it".to_owned());
        }
        let gzipped = open_gzipped(dir)?;
        let is_untidy = header.get("PACKAGES") != Some(count.to_string().as_bytes())
            || (gzipped.is_none() && index::has_compress_index(&header));
        let mismatch = gzipped
            .map(|gzipped| mismatch(plain, gzipped))
            .transpose()?
            .flatten();
        if !problems.is_empty()
            || mismatch.is_some()
            || (is_untidy && (is_inside || !stanzas.is_empty()))
        {
            report.rewrite(dir);
        }
        let findings = problems
            .iter()
            .map(|problem| (index::PLAIN, problem.as_str()));
        for (name, problem) in findings.chain(mismatch.map(|problem| (index::GZIPPED, problem))) {
            report.add(&dir.join(name), problem, Remedy::Reindex);
        }
        stanzas
            .keys()
            .for_each(|package| check_presence(dir, package, binhost, report));
        Ok(Some(Self {
            profile: Profile::of_index(&header),
            header,
            stanzas,
        }))
    }
}

/// Unlike `Packages`, a `Packages.gz` that is no file cannot be another program's, and is an error.
fn open_gzipped(dir: &Path) -> Result<Option<OpenFile>> {
    let path = dir.join(index::GZIPPED);
    if path.is_symlink() {
        index::open_following(&path)
    } else {
        index::open(&path)
    }
}

/// Whether emerge finds something to install at the path.
pub fn is_present(package: &Path) -> bool {
    (package.metadata()).is_ok_and(|file| file.is_file() && file.len() > 0)
}

fn check_presence(dir: &Path, package: &Path, binhost: &Binhost<'_>, report: &mut Report) {
    const ABSENT: [Errno; 4] = [
        Errno::NOENT,
        Errno::NOTDIR,
        Errno::INVAL,
        Errno::NAMETOOLONG,
    ];
    if is_present(package) {
        return;
    }
    // The stanza must stay: no scan would find the package again once its disk is back.
    if let Some(link) = binhost.link_to(package).filter(|link| !link.exists()) {
        let problem = "is a symlink to nothing, and the index lists packages there";
        return report.add(link, problem, Remedy::MendLink);
    }
    let stamp = match Stamp::of(package) {
        // A build has ended just now.
        Ok(_) if is_present(package) => return,
        Ok(stamp) => Some(stamp),
        Err(error) if ABSENT.contains(&error.errno()) => None,
        // A file that we may not look at can be there all the same.
        Err(error) => return report.add_unreadable(package, &error),
    };
    report.add(package, "has a stanza but no file", Remedy::Reindex);
    report.correct(
        dir,
        Correction {
            package: package.to_owned(),
            stamp,
            fields: None,
        },
    );
}

fn mismatch(mut plain: OpenFile, gzipped: OpenFile) -> io::Result<Option<&'static str>> {
    plain.file.rewind()?;
    if digest(MultiGzDecoder::new(gzipped.file)).ok() != Some(digest(plain.file)?) {
        return Ok(Some("does not hold what Packages holds"));
    }
    let has_other_mtime = gzipped.stamp.mtime_seconds() != plain.stamp.mtime_seconds();
    Ok(has_other_mtime.then_some("does not have the mtime of Packages"))
}

fn digest(content: impl io::Read) -> io::Result<Vec<u8>> {
    let mut sha1 = Sha1::new();
    let content = BufReader::with_capacity(64 << 10, content);
    feed(content, |bytes| sha1.update(bytes))?;
    Ok(sha1.finalize().to_vec())
}
