//! OpenPGP signatures, as far as packages need them.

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
