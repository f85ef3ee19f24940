//! Whether a client would accept a package's signatures.

use super::finding::Remedy;
use super::report::Report;
use crate::error::Result;
use crate::format::Kind;
use crate::format::signature::{Signed, Standing};
use crate::store::Opened;
use crate::store::save::gpg::Keyring;

pub struct Signatures<'a> {
    keyring: &'a Keyring,
}

impl<'a> Signatures<'a> {
    pub fn new(keyring: &'a Keyring) -> Self {
        Self { keyring }
    }

    /// Adds one finding at most, for the worst signature.
    pub fn check(&self, opened: &Opened<'_>, report: &mut Report) -> Result<()> {
        let Opened { package, file, .. } = opened;
        let members = opened.consistent(package.signatures(file, self.keyring))?;
        let deciding = members.iter().filter_map(Signed::deciding);
        let lacking = members.iter().find(|member| member.signatures.is_empty());
        let mut add = |problem: &str, remedy| report.add(opened.path, problem, remedy);
        match (deciding.max_by_key(|it| it.standing), lacking) {
            (None, _) if package.kind() == Kind::Xpak => {
                add("is unsigned, as every xpak is", Remedy::BuildAsGpkg);
            }
            (None, _) => add("is unsigned", Remedy::Sign),
            (Some(worst), _) if worst.standing != Standing::Trusted => {
                let remedy = match worst.standing {
                    Standing::Expired => Remedy::SignFrom,
                    Standing::Revoked | Standing::Bad => Remedy::Rebuild,
                    _ => Remedy::Trust,
                };
                add(&format!("is {worst}"), remedy);
            }
            (_, Some(Signed { name, .. })) => {
                add(&format!("is unsigned in part ({name})"), Remedy::Sign);
            }
            (_, None) => {}
        }
        Ok(())
    }
}
