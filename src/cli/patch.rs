//! A change to an entry as a unified diff.

use std::borrow::Cow;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use similar::udiff::UnifiedHunkHeader;
use similar::{Algorithm, ChangeTag};

use super::output::{BOLD, CYAN, GREEN, RED};
use crate::format::{Change, environment};
use crate::text::Printable;

const CONTEXT_LINES: usize = 3;
/// After this long, the search for the shortest diff ends with a correct but longer one.
const PATIENCE: Duration = Duration::from_secs(1);

/// An entry before or after a save.
type Side<'a> = Option<Cow<'a, [u8]>>;

pub fn write(out: &mut impl Write, package: &str, change: &Change) -> io::Result<()> {
    let (name, [old, new]) = readable(change);
    let name = Printable(name);
    let sides = [old.as_deref(), new.as_deref()];
    if sides.iter().flatten().any(|value| value.contains(&0)) {
        let [old, new] = sides.map(|side| {
            side.map_or("absent".to_owned(), |value| {
                format!("{} bytes", value.len())
            })
        });
        return writeln!(out, "Binary entry {package}/{name} differs: {old} -> {new}");
    }
    for (mark, folder, side) in [("---", "a", sides[0]), ("+++", "b", sides[1])] {
        let path = side.map_or("/dev/null".to_owned(), |_| {
            format!("{folder}/{package}/{name}")
        });
        writeln!(out, "{BOLD}{mark} {path}{BOLD:#}")?;
    }

    let [old, new] = sides.map(|side| {
        side.unwrap_or_default()
            .split_inclusive(|&byte| byte == b'\n')
            .collect::<Vec<_>>()
    });
    let deadline = Some(Instant::now() + PATIENCE);
    let steps = similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, deadline);
    for hunk in similar::group_diff_ops(steps, CONTEXT_LINES) {
        writeln!(out, "{CYAN}{}{CYAN:#}", UnifiedHunkHeader::new(&hunk))?;
        for line in hunk.iter().flat_map(|step| step.iter_changes(&old, &new)) {
            let style = match line.tag() {
                ChangeTag::Delete => RED,
                ChangeTag::Insert => GREEN,
                ChangeTag::Equal => Default::default(),
            };
            let text = line.value().strip_suffix(b"\n");
            let shown = Printable(text.unwrap_or(line.value()));
            writeln!(out, "{style}{}{shown}{style:#}", line.tag())?;
            if text.is_none() {
                writeln!(out, "\\ No newline at end of file")?;
            }
        }
    }
    Ok(())
}

/// A change's name and values, with the saved environment as plain text where it decodes.
fn readable(change: &Change) -> (&[u8], [Side<'_>; 2]) {
    let stored = [change.old.as_deref(), change.new.as_deref()];
    if change.name == environment::STORED
        && let [Ok(old), Ok(new)] = stored.map(|side| side.map(environment::decode).transpose())
    {
        return (
            environment::VIEW,
            [old, new].map(|side| side.map(Cow::Owned)),
        );
    }
    (&change.name, stored.map(|side| side.map(Cow::Borrowed)))
}
