//! Keeping a finding to one short line, whatever a package holds.

use std::fmt::Display;

/// The most bytes that a finding shows of one atom, group or list.
const MAX_SHOWN: usize = 300;
/// How many versions, slots, sonames or packages a finding lists.
const MAX_LISTED: usize = 3;

pub fn clipped(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(MAX_SHOWN)];
    [shown, if shown.len() < text.len() { "..." } else { "" }].concat()
}

/// The last few of the items, which for versions are the newest.
pub fn listed(items: impl IntoIterator<Item: Display, IntoIter: ExactSizeIterator>) -> String {
    let items = items.into_iter();
    let left_out = items.len().saturating_sub(MAX_LISTED);
    let shown = items.skip(left_out).map(|item| item.to_string());
    let shown = shown.collect::<Vec<_>>().join(", ");
    match left_out {
        0 => shown,
        _ => format!("{shown} and {left_out} more"),
    }
}

/// `USE="on -off"`, from flags and whether each is on.
pub fn use_setting<'a>(flags: impl IntoIterator<Item = (&'a str, bool)>) -> String {
    let signed = |(flag, is_on)| [if is_on { "" } else { "-" }, flag].concat();
    let flags: Vec<_> = flags.into_iter().map(signed).collect();
    format!("USE=\"{}\"", flags.join(" "))
}
