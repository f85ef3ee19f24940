//! An index as it was when the check began, and what is wrong with it apart from any package.

use std::collections::HashMap;
use std::io::{self, BufReader, Seek};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use sha1::{Digest, Sha1};

use super::finding::Remedy;
use super::report::Report;
use crate::error::{Errno, Result};
use crate::format::feed;
use crate::format::index::Block;
use crate::format::metadata::Profile;
use crate::store::disk::file::OpenFile;
use crate::store::index::{self, Correction};
use crate::store::{Source, Stamp};

#[derive(Default)]
pub struct Index {
    pub header: Block,
    pub profile: Option<Profile>,
    /// Those of the packages in SOURCE.
    pub stanzas: HashMap<PathBuf, Block>,
}

impl Index {
    /// `None` if `dir` has no index of Portage's.
    pub fn read(dir: &Path, source: &Source, report: &mut Report) -> Result<Option<Self>> {
        let Some(plain) = index::open(&dir.join(index::PLAIN))? else {
            return Ok(None);
        };
        let (mut stanzas, mut problems) = (HashMap::new(), Vec::new());
        let (mut count, mut is_well_formed, mut has_gap) = (0_usize, true, false);
        let header = index::read(&plain.file, |stanza, _| {
            is_well_formed &= stanza.is_well_formed();
            let Some(package) = index::package_of(dir, stanza) else {
                has_gap = true;
                return;
            };
            count += 1;
            // Portage reads no further than a block without a field that it knows.
            is_well_formed &= !has_gap;
            if package.starts_with(source.path())
                && stanzas.insert(package.clone(), stanza.clone()).is_some()
            {
                let package = source.relative(&package).display();
                problems.push(format!("has two stanzas for {package}"));
            }
        })?;
        let is_inside = dir.starts_with(source.path());
        if count == 0 && header.get("TIMESTAMP").is_none() {
            // It may be some other program's file, so only a package that it lacks is a finding.
            return Ok(is_inside.then(Self::default));
        }
        if !is_well_formed || !header.is_well_formed() {
            problems.push("has malformed or non-UTF-8 lines".to_owned());
        }
        if header.get("VERSION") != Some(b"0") || header.get("TIMESTAMP").is_none() {
            problems.push("lacks VERSION 0 or a TIMESTAMP, so Portage ignores it".to_owned());
        }
        let gzipped = index::open(&dir.join(index::GZIPPED))?;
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
            .for_each(|package| check_presence(dir, package, report));
        Ok(Some(Self {
            profile: Profile::of_index(&header),
            header,
            stanzas,
        }))
    }
}

fn check_presence(dir: &Path, package: &Path, report: &mut Report) {
    const ABSENT: [Errno; 4] = [
        Errno::NOENT,
        Errno::NOTDIR,
        Errno::INVAL,
        Errno::NAMETOOLONG,
    ];
    let stamp = match Stamp::of(package) {
        Ok(stamp) if stamp.kind().is_file() && stamp.size > 0 => return,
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
    let (mut sha1, content) = (Sha1::new(), BufReader::with_capacity(64 << 10, content));
    feed(content, |bytes| sha1.update(bytes))?;
    Ok(sha1.finalize().to_vec())
}
