//! OpenPGP signatures, as far as packages need them.

use std::fmt::{self, Display, Formatter};
use std::io::Read;

use crate::error::Result;

pub trait Signer: Sync {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>>;
    fn sign_inline(&self, text: &[u8]) -> Result<Vec<u8>>;
}

/// One file can hold several signatures, so each answer is a list. An empty one means that the
/// file holds none.
pub trait Verifier: Sync {
    fn verify_detached(
        &self,
        signature: &[u8],
        content: &mut (dyn Read + Send),
    ) -> Result<Vec<Signature>>;
    /// Also returns the text that the signatures cover.
    fn verify_inline(&self, signed: &[u8]) -> Result<(Vec<Signature>, Vec<u8>)>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// The fingerprint of the primary key, or where that is not known, the signing key's id.
    pub key: String,
    /// The same for the key that made it, which may be a subkey of that.
    pub subkey: String,
    pub standing: Standing,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Good, and by a fully trusted key. Portage accepts nothing less.
    Trusted,
    Untrusted,
    Expired,
    Unknown,
    Revoked,
    Bad,
}

/// A member of a package that has to be signed, and the signatures that it has.
pub struct Signed {
    pub name: String,
    /// Whether an edit of the entries replaces it, and so its signatures.
    pub is_metadata: bool,
    pub signatures: Vec<Signature>,
}

impl Signed {
    /// The signature that decides for Portage: any that is not good, or else the best.
    pub fn deciding(&self) -> Option<&Signature> {
        let worst = self.signatures.iter().max_by_key(|it| it.standing);
        let best = self.signatures.iter().min_by_key(|it| it.standing);
        worst
            .filter(|it| it.standing > Standing::Untrusted)
            .or(best)
    }
}

/// Completes "the package is ...".
impl Display for Signature {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let which = match self.standing {
            Standing::Trusted => "is trusted",
            Standing::Untrusted => "is untrusted",
            Standing::Expired => "has expired",
            Standing::Unknown => "is unknown",
            Standing::Revoked => "is revoked",
            Standing::Bad => return f.write_str("badly signed"),
        };
        write!(f, "signed by the key {}, which {which}", self.key)
    }
}
