//! A file's bytes at one moment, on their way into the package. Writers may go on meanwhile.

use super::buffer::{Bytes, Edit};
use super::environment;
use super::values::fingerprint;
use crate::error::Result;
use crate::format::Draft;
use crate::store::disk::access::Caller;

pub struct Snapshot {
    pub slot: u32,
    pub name: Box<[u8]>,
    /// The entry that the file shows, or that it is a backup of.
    pub source: Option<Box<[u8]>>,
    /// The fingerprint that the source had when the file was read from it.
    pub base: Option<u64>,
    pub bytes: Bytes,
    pub edit: Option<Edit>,
}

/// What became of a snapshot in a draft.
#[derive(Clone, Copy, Default)]
pub struct Applied {
    /// `None` if the saved value is not the snapshot's, because it built on another program's.
    pub fingerprint: Option<u64>,
    /// The file is `environment.bz2`, and its plain text has been compressed on the way.
    pub is_text: bool,
}

impl Snapshot {
    /// Those who have a part in the edit.
    pub fn writers(&self) -> impl Iterator<Item = &Caller> {
        let openers = self.edit.iter().flat_map(|edit| &edit.openers);
        openers.map(|opener| &opener.caller)
    }

    /// The edit that a save under the file's own name would make.
    pub fn trial(&self) -> impl Fn(&mut Draft) -> Result<()> {
        |draft| self.apply(draft, &self.name).map(drop)
    }

    /// Makes the file the entry `to`, in place of its source.
    pub fn apply(&self, draft: &mut Draft, to: &[u8]) -> Result<Applied> {
        let source = self.source.as_deref().unwrap_or(to);
        let mut is_exact = true;
        let mut stays_text = false;
        let replaces_value = self
            .edit
            .as_ref()
            .is_some_and(|edit| edit.appended_at.is_none());
        if replaces_value {
            if source != to {
                draft.remove(source);
            }
            draft.write(to, &self.bytes)?;
        } else {
            is_exact = fingerprint(source, |name| draft.get(name)) == self.base;
            if let Some(start) = self.edit.as_ref().and_then(|edit| edit.appended_at) {
                draft.append(source, &self.bytes[start..])?;
            }
            if *self.name == *to {
                stays_text = source != to;
            } else {
                draft.rename(source, to)?;
            }
        }
        let is_text = draft.pack_environment()? || stays_text;
        let saved = fingerprint(environment::key(to, is_text), |name| draft.get(name));
        Ok(Applied {
            fingerprint: saved.filter(|_| is_exact),
            is_text,
        })
    }
}
