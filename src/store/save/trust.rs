//! Which signatures a save may replace. A new signature vouches for what the old one covered, and
//! must never make a client accept a package that the client would have refused.

use std::io::Read;

use super::gpg::Key;
use crate::error::{Errno, Error, Result};
use crate::format::signature::{Signature, Signed, Standing, Verifier};

/// Verifies what [`check_editable`] needs. An edit keeps the payload's signature for clients to
/// judge, so the payload is read only when nothing else speaks for the signers of the metadata.
pub struct EditVerifier<'a>(pub &'a Key);

impl Verifier for EditVerifier<'_> {
    fn verify_detached(
        &self,
        signature: &[u8],
        content: &mut (dyn Read + Send),
    ) -> Result<Vec<Signature>> {
        let Self(key) = self;
        key.keyring().verify_detached(signature, content)
    }

    fn verify_inline(&self, signed: &[u8]) -> Result<(Vec<Signature>, Vec<u8>)> {
        let Self(key) = self;
        key.keyring().verify_inline(signed)
    }

    fn needs_payload(&self, verified: &[Signed]) -> bool {
        let Self(key) = self;
        check_editable(verified, key).is_err()
    }
}

/// Fails unless `key` may sign the metadata anew, while the image's signature stays.
pub fn check_editable(members: &[Signed], key: &Key) -> Result<()> {
    let refuse = |cause: String| Err(Error::new(Errno::ROFS, cause));
    for member in members.iter().filter(|member| !member.is_trusted()) {
        if member.signatures.is_empty() || !member.signatures.iter().all(Signature::is_good) {
            let worst = member
                .signatures
                .iter()
                .max_by_key(|signature| signature.standing);
            let cause = match worst {
                Some(worst) => format!("it is {worst}; {}", remedy(worst)),
                None => "it is unsigned; run xpakfs sign".to_owned(),
            };
            return refuse(format!(
                "the signature of {} does not verify: {cause}",
                member.name
            ));
        }
    }
    // Clients go on judging the sole signer of the image. A key that only added its signature to
    // the image beside a trusted one would no longer be judged at all.
    let has_signed_image = |key: &str| {
        let mut kept = members.iter().filter(|member| !member.is_metadata);
        kept.any(|member| member.signatures.iter().all(|other| other.key == key))
    };
    let is_accepted = |signature: &Signature| {
        signature.standing == Standing::Trusted
            || signature.key == key.sample().key
            || has_signed_image(&signature.key)
    };
    for member in members.iter().filter(|member| member.is_metadata) {
        if let [first, ..] = &*member.signatures
            && !member.signatures.iter().any(is_accepted)
        {
            return refuse(format!(
                "{} is signed by the key {}, which is not fully trusted and did not sign the \
                 image; trust that key, or rebuild the package",
                member.name, first.key
            ));
        }
    }
    Ok(())
}

/// Whether `key` has signed every member, and no signature is there that signing again would drop.
pub fn is_wholly_signed(members: &[Signed], key: &Key) -> bool {
    let is_kept = |signature: &Signature| {
        signature.is_good() && key.samples().any(|own| own.subkey == signature.subkey)
    };
    let is_own = |signature: &Signature| signature.subkey == key.sample().subkey;
    members.iter().all(|Signed { signatures, .. }| {
        signatures.iter().any(is_own) && signatures.iter().all(is_kept)
    })
}

/// Fails unless all signatures may be replaced. `key`, the keys that sign along with it, and those
/// with the fingerprints `admitted` need be neither trusted nor current.
pub fn check_replaceable(members: &[Signed], key: &Key, admitted: &[String]) -> Result<()> {
    let is_named = |signature: &Signature| {
        key.samples().any(|own| own.key == signature.key)
            || admitted.contains(&signature.key)
            || admitted.contains(&signature.subkey)
    };
    let may_replace = |signature: &Signature| {
        signature.standing == Standing::Trusted
            || (signature.standing <= Standing::Expired && is_named(signature))
    };
    let refused = members
        .iter()
        .filter(|member| !member.is_trusted())
        .flat_map(|member| &member.signatures)
        .filter(|signature| !may_replace(signature));
    let Some(worst) = refused.max_by_key(|signature| signature.standing) else {
        return Ok(());
    };
    Err(Error::new(
        Errno::KEYREJECTED,
        format_args!("it is {worst}; {}", remedy(worst)),
    ))
}

fn remedy(refused: &Signature) -> &'static str {
    match refused.standing {
        Standing::Unknown => "import that key",
        Standing::Revoked | Standing::Bad => "rebuild it",
        _ => "name that key with --from in xpakfs sign, if you vouch for it",
    }
}
