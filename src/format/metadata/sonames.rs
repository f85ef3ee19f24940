//! The value of `PROVIDES` and `REQUIRES`: `ABI: SONAME... ABI: SONAME...`.

use std::collections::HashSet;

use super::problem::blame;

/// Each soname after its ABI, which has no colon here. Words before the first ABI are left out.
pub fn sonames(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut abi = None;
    text.split_ascii_whitespace().filter_map(move |word| {
        if let Some(next) = word.strip_suffix(':') {
            abi = Some(next);
            return None;
        }
        Some((abi?, word))
    })
}

/// Fails with the problem for which Portage would reject the value.
pub fn check(text: &str) -> Result<(), String> {
    let mut words = text.split(' ').peekable();
    let mut abis = HashSet::new();
    while let Some(abi) = words.next() {
        if !abi.ends_with(':') {
            return Err(blame(abi, "needs an ABI such as \"x86_64:\" before it"));
        }
        if !abis.insert(abi) {
            return Err(blame(abi, "comes twice"));
        }
        if std::iter::from_fn(|| words.next_if(|word| !word.ends_with(':'))).count() == 0 {
            return Err(blame(abi, "has no soname after it"));
        }
    }
    Ok(())
}
