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
    let is_accepted = |Signature { key, standing }: &Signature| {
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
