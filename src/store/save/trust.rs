//! Which signatures ours may replace. A new signature vouches for what the old one covered, so it
//! must not make a client accept what it would have refused.

use crate::error::{Errno, Error, Result};
use crate::format::signature::{Signature, Signed, Standing};

/// Whether the metadata may be signed anew with the key `own`, while the image's signature stays.
pub fn check_editable(members: &[Signed], own: &str) -> Result<()> {
    let refuse = |cause: String| Err(Error::new(Errno::ROFS, cause));
    for Signed {
        name, signatures, ..
    } in members
    {
        let worst = signatures.iter().map(|signature| signature.standing).max();
        if worst.is_none_or(|worst| worst > Standing::Untrusted) {
            return refuse(format!(
                "the signature of {name} does not verify; is its key in the keyring?"
            ));
        }
    }
    // Clients go on judging a key that alone has signed the image. One that merely added its
    // signature to another's would hide behind that.
    let has_signed_image = |key: &str| {
        let mut kept = members.iter().filter(|member| !member.is_metadata);
        kept.any(|member| member.signatures.iter().all(|other| other.key == key))
    };
    let is_accepted = |Signature { key, standing, .. }: &Signature| {
        *standing == Standing::Trusted || key == own || has_signed_image(key)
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

/// Whether every member is signed by the key that made `own`, and by no other.
pub fn is_wholly_signed(members: &[Signed], own: &Signature) -> bool {
    let is_own = |it: &Signature| it.subkey == own.subkey && it.standing <= Standing::Untrusted;
    let has_own =
        |member: &Signed| !member.signatures.is_empty() && member.signatures.iter().all(is_own);
    members.iter().all(has_own)
}

/// Whether all signatures may be replaced. The key that made `own`, and those with the
/// fingerprints `admitted`, need be neither trusted nor current.
pub fn check_replaceable(members: &[Signed], own: &Signature, admitted: &[String]) -> Result<()> {
    let is_named = |it: &Signature| {
        it.key == own.key || admitted.contains(&it.key) || admitted.contains(&it.subkey)
    };
    let refused = members
        .iter()
        .flat_map(|member| &member.signatures)
        .filter(|it| {
            it.standing != Standing::Trusted && !(it.standing <= Standing::Expired && is_named(it))
        });
    let Some(worst) = refused.max_by_key(|it| it.standing) else {
        return Ok(());
    };
    let remedy = match worst.standing {
        Standing::Unknown => "import that key",
        Standing::Revoked | Standing::Bad => "rebuild it",
        _ => "name that key with --from if you vouch for it",
    };
    Err(Error::new(
        Errno::KEYREJECTED,
        format_args!("it is {worst}; {remedy}"),
    ))
}
