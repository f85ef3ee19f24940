//! Reading what gpg prints for programs: its status lines, and its listing of keys.

use std::collections::HashMap;

use crate::format::signature::{Signature, Standing};

/// Reads the status lines of `--verify`, in which each signature opens with its verdict.
pub fn signatures(status: &str) -> Vec<Signature> {
    /// The reason that `ERRSIG` gives when the keyring lacks the key.
    const NO_PUBLIC_KEY: &str = "9";
    let mut signatures: Vec<Signature> = Vec::new();
    for line in status.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let ["[GNUPG:]", keyword, ref arguments @ ..] = *words else {
            continue;
        };
        let standing = match keyword {
            "GOODSIG" => Standing::Untrusted,
            "EXPSIG" => Standing::Lapsed,
            "EXPKEYSIG" => Standing::Expired,
            "REVKEYSIG" => Standing::Revoked,
            "ERRSIG" if arguments.get(5) == Some(&NO_PUBLIC_KEY) => Standing::Unknown,
            "ERRSIG" | "BADSIG" => Standing::Bad,
            _ => {
                if let Some(last) = signatures.last_mut() {
                    add_detail(last, keyword, arguments);
                }
                continue;
            }
        };
        let key_id = arguments.first().copied().unwrap_or_default();
        signatures.push(Signature::new(key_id, standing));
    }
    signatures
}

/// Takes in a status line that follows the verdict on `signature`.
fn add_detail(signature: &mut Signature, keyword: &str, arguments: &[&str]) {
    match (keyword, arguments) {
        ("VALIDSIG", &[subkey, _, _, expiry, _, _, _, _, _, primary, ..]) => {
            signature.key = primary.to_owned();
            signature.subkey = subkey.to_owned();
            signature.has_expiry_date = expiry != "0";
        }
        // For a key that has both expired and been revoked, the verdict only says "expired".
        ("KEYREVOKED", _) => signature.standing = signature.standing.max(Standing::Revoked),
        ("TRUST_FULLY" | "TRUST_ULTIMATE", _) if signature.standing == Standing::Untrusted => {
            signature.standing = Standing::Trusted;
        }
        _ => {}
    }
}

/// Reads `--list-keys --with-colons`: the standing of each primary key, by its fingerprint.
pub fn keys(listing: &str) -> HashMap<String, Standing> {
    let mut keys = HashMap::new();
    let mut primary = None;
    for line in listing.lines() {
        match *line.split(':').collect::<Vec<_>>() {
            ["pub", "f" | "u", ..] => primary = Some(Standing::Trusted),
            ["pub", "e", ..] => primary = Some(Standing::Expired),
            ["pub", "r", ..] => primary = Some(Standing::Revoked),
            ["pub", ..] => primary = Some(Standing::Untrusted),
            ["fpr", _, _, _, _, _, _, _, _, fingerprint, ..] => {
                if let Some(standing) = primary.take() {
                    keys.insert(fingerprint.to_owned(), standing);
                }
            }
            _ => {}
        }
    }
    keys
}
