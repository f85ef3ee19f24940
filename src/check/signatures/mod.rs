//! Whether a client would accept a package's signatures. Each one is verified in full, every time.

mod keyring;

use std::sync::OnceLock;

use self::keyring::{ClientKeyring, Fault};
use super::finding::Remedy;
use super::report::Report;
use crate::error::Result;
use crate::format::signature::{Signed, Standing, deciding};
use crate::format::{Flaw, PackageKind};
use crate::store::Opened;
use crate::store::save::gpg::Keyring;

pub struct Signatures<'a> {
    keyring: &'a Keyring,
    /// Opened for the first package that is signed.
    client: OnceLock<Result<ClientKeyring, Fault>>,
}

/// What a finding is about.
enum Blame {
    Package(String, Remedy),
    Keyring(Fault),
}

impl<'a> Signatures<'a> {
    pub fn new(keyring: &'a Keyring) -> Self {
        Self {
            keyring,
            client: OnceLock::new(),
        }
    }

    /// Adds one finding at most. A fault of the keyring is the same finding for every package,
    /// so the report holds it once.
    pub fn check(&self, opened: &Opened<'_>, report: &mut Report) -> Result<()> {
        match self.blame(opened)? {
            Some(Blame::Package(problem, remedy)) => report.add(opened.path, problem, remedy),
            Some(Blame::Keyring((problem, remedy))) => {
                report.add(&self.keyring.dir(), problem, remedy);
            }
            None => {}
        }
        Ok(())
    }

    fn blame(&self, opened: &Opened<'_>) -> Result<Option<Blame>> {
        let Opened { package, file, .. } = opened;
        if package.kind() == PackageKind::Xpak {
            let problem = "is unsigned, as every xpak is".into();
            return Ok(Some(Blame::Package(problem, Remedy::BuildAsGpkg)));
        }
        if package.protection().is_none() {
            return Ok(Some(Blame::Package("is unsigned".into(), Remedy::Sign)));
        }
        let client = match self
            .client
            .get_or_init(|| ClientKeyring::open(self.keyring))
        {
            Ok(client) => client,
            Err(fault) => return Ok(Some(Blame::Keyring(fault.clone()))),
        };
        let members = package.signatures(file, client.keyring());
        file.ensure_unchanged()?;
        match members {
            Ok(members) => Ok(judge(&members, client)),
            Err(error) if error.is_damage() => Err(error),
            // The whole file has just been read for its digests, so it is gpg that has failed.
            Err(error) => Ok(Some(Blame::Keyring(keyring::failure(&error)))),
        }
    }
}

/// Blames the worst of the signatures that decide, or else a member that has none.
fn judge(members: &[Signed], client: &ClientKeyring) -> Option<Blame> {
    let worst = members
        .iter()
        .filter_map(|member| deciding(&member.signatures))
        .max_by_key(|signature| signature.standing);
    let Some(worst) = worst.filter(|signature| signature.standing != Standing::Trusted) else {
        let lacking = members.iter().find(|member| member.signatures.is_empty())?;
        let problem = Flaw::Unsigned(lacking.name.clone()).to_string();
        return Some(Blame::Package(problem, Remedy::Sign));
    };
    if worst.standing == Standing::Untrusted
        && let Some(fault) = client.fault_that_explains_distrust(&worst.key)
    {
        return Some(Blame::Keyring(fault));
    }
    let remedy = match worst.standing {
        Standing::Lapsed | Standing::Expired => Remedy::SignFrom,
        Standing::Revoked | Standing::Bad => Remedy::Rebuild,
        _ => Remedy::Trust,
    };
    Some(Blame::Package(format!("is {worst}"), remedy))
}
