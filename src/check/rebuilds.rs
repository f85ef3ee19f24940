//! A rebuild gets a new build id and leaves the old file, so rebuilding alone does not end the
//! finding of a damaged package. Once there is a later build, the remedy is to delete the file.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::finding::{Finding, Remedy};
use super::report::Report;
use crate::format::name::FileName;
use crate::store::source::Binhost;

/// The directory and the `PF` that all builds of one version share.
type Version<'a> = (&'a Path, &'a [u8]);

/// Changes the remedy of each package that is to be rebuilt and has a later, sound build.
pub fn point_to_later_builds(binhost: &Binhost<'_>, report: &mut Report) {
    let is_to_rebuild = |finding: &Finding| finding.remedy == Remedy::Rebuild;
    if !report.findings.iter().any(is_to_rebuild) {
        return;
    }
    let unsound: HashSet<_> = report.unsound().collect();
    let mut latest = HashMap::<Version<'_>, (u64, &Path)>::new();
    for (package, _) in binhost.packages() {
        if let Some((version, id)) = build(package).filter(|_| !unsound.contains(&**package)) {
            let known = latest.entry(version).or_insert((id, package));
            *known = (*known).max((id, package));
        }
    }
    let later_build = |package: &Path| {
        let (version, id) = build(package)?;
        let &(latest_id, latest) = latest.get(&version)?;
        Some(latest.file_name().filter(|_| latest_id > id)?.into())
    };
    for mut finding in mem::take(&mut report.findings) {
        if let Some(later) = later_build(&finding.path).filter(|_| is_to_rebuild(&finding)) {
            finding.remedy = Remedy::DeleteIfRebuiltAs(later);
        }
        report.findings.insert(finding);
    }
}

/// A package's version and build id.
fn build(package: &Path) -> Option<(Version<'_>, u64)> {
    let name = FileName::parse(package.file_name()?.as_bytes());
    Some(((package.parent()?, name.pf), name.build_id?))
}
