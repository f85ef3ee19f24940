//! OpenPGP signatures, as far as packages need them.

use std::fmt::{self, Display, Formatter};
use std::io::Read;

use crate::error::Result;

pub trait Signer: Sync {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>>;
    fn sign_inline(&self, text: &[u8]) -> Result<Vec<u8>>;
}

/// One file can hold several signatures, so each answer is a list. An empty list means that the
/// file holds no signature.
pub trait Verifier: Sync {
    fn verify_detached(
        &self,
        signature: &[u8],
        content: &mut (dyn Read + Send),
    ) -> Result<Vec<Signature>>;

    /// Also returns the text that the signatures cover.
    fn verify_inline(&self, signed: &[u8]) -> Result<(Vec<Signature>, Vec<u8>)>;

    /// Whether to go on to the payload, given the members that have been verified so far.
    fn needs_payload(&self, _verified: &[Signed]) -> bool {
        true
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// The fingerprint of the primary key, or where that is not known, the signing key's id.
    pub key: String,
    /// The fingerprint of the subkey that signed. It equals `key` if the primary key signed.
    pub subkey: String,
    pub standing: Standing,
    /// Whether it is the subkey, and not the primary key, that has expired or is revoked.
    pub is_subkey_at_fault: bool,
    /// Whether the signature itself expires, whatever becomes of its key.
    pub has_expiry_date: bool,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Good, and by a fully trusted key. Portage accepts nothing less.
    Trusted,
    Untrusted,
    /// The signature is past its own expiry date.
    Lapsed,
    /// The key has expired.
    Expired,
    Unknown,
    Revoked,
    Bad,
}

/// A member of a package that has to be signed, and the signatures that it has.
pub struct Signed {
    pub name: String,
    /// Whether an edit of the entries replaces the member, and so its signatures.
    pub is_metadata: bool,
    pub signatures: Vec<Signature>,
}

impl Signature {
    pub fn new(key: &str, standing: Standing) -> Self {
        Self {
            key: key.to_owned(),
            subkey: key.to_owned(),
            standing,
            is_subkey_at_fault: false,
            has_expiry_date: false,
        }
    }

    /// Whether nothing is wrong with it, except perhaps that its key is not trusted.
    pub fn is_good(&self) -> bool {
        self.standing <= Standing::Untrusted
    }
}

impl Signed {
    /// Whether Portage accepts the member.
    pub fn is_trusted(&self) -> bool {
        deciding(&self.signatures).is_some_and(|signature| signature.standing == Standing::Trusted)
    }
}

/// The signature of a file that decides for Portage: one that makes gpg fail, or else the best.
pub fn deciding(signatures: &[Signature]) -> Option<&Signature> {
    use Standing::{Bad, Lapsed, Unknown};
    let fatal = signatures
        .iter()
        .filter(|signature| matches!(signature.standing, Lapsed | Unknown | Bad));
    fatal
        .max_by_key(|signature| signature.standing)
        .or_else(|| signatures.iter().min_by_key(|signature| signature.standing))
}

/// Completes "the package is ...".
impl Display for Signature {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = match self.standing {
            Standing::Trusted => "which is trusted",
            Standing::Untrusted => "which is untrusted",
            Standing::Lapsed => "whose signature has expired",
            Standing::Expired => "which has expired",
            Standing::Unknown => "which is unknown",
            Standing::Revoked => "which is revoked",
            Standing::Bad => return f.write_str("badly signed"),
        };
        if self.is_subkey_at_fault {
            write!(f, "signed by the subkey {}, {state}", self.subkey)
        } else {
            write!(f, "signed by the key {}, {state}", self.key)
        }
    }
}
