//! What Portage would reject in a package's entries.

use super::draft::Draft;
use super::environment;
use super::name::FileName;

const REQUIRED: [&str; 3] = ["CATEGORY", "PF", "SLOT"];

/// The entries written in the syntax of dependency strings.
pub const DEPENDENCY_STRINGS: [&str; 8] = [
    "BDEPEND",
    "DEPEND",
    "IDEPEND",
    "LICENSE",
    "PDEPEND",
    "PROPERTIES",
    "RDEPEND",
    "RESTRICT",
];

/// One sentence for each fault.
pub fn faults(draft: &Draft, file_name: &[u8]) -> Vec<String> {
    let missing = REQUIRED.iter().filter(|name| draft.text(name).is_empty());
    let mut faults: Vec<_> = missing
        .map(|name| format!("{name} is missing or empty"))
        .collect();

    let (pf, file_name) = (draft.text("PF"), FileName::parse(file_name));
    if !pf.is_empty() && ![file_name.pf, file_name.stem].contains(&pf.as_bytes()) {
        faults.push("PF is unlike the file name".to_owned());
    }
    for name in DEPENDENCY_STRINGS {
        if !is_balanced(&draft.text(name)) {
            faults.push(format!("{name} has unbalanced parentheses"));
        }
    }
    faults
}

/// The faults, and what stops only an install. Packages made for other purposes do without a
/// saved environment, so that is worth a word only when an edit takes it away.
pub fn warnings(draft: &Draft, file_name: &[u8]) -> Vec<String> {
    let mut warnings = faults(draft, file_name);
    let stored = draft.get(environment::STORED).unwrap_or_default();
    if !stored.starts_with(b"BZh") {
        warnings.push("environment.bz2 is missing or not bzip2".to_owned());
    }
    warnings
}

/// Parentheses that group stand alone; those in an atom, as in `a/b[ssl(+)]`, pair up within it.
fn is_balanced(text: &str) -> bool {
    let depth = text.split(' ').try_fold(0_usize, |depth, word| match word {
        "(" => Some(depth + 1),
        ")" => depth.checked_sub(1),
        _ => (word.matches('(').count() == word.matches(')').count()).then_some(depth),
    });
    depth == Some(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parentheses_must_pair_up() {
        for good in ["", "a/b", "|| ( a/b ssl? ( a/c[x(+)] ) )"] {
            assert!(is_balanced(good), "{good}");
        }
        for bad in ["( a/b", "a/b )", ") (", "|| (a/b )", "ssl? ( a/b)"] {
            assert!(!is_balanced(bad), "{bad}");
        }
    }
}
