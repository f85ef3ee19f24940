//! Scratch files that were entries until an editor renamed them. Such an entry stays in the
//! package, hidden, because the editor is about to write it again.
//!
//! When a backup ends, its scratch file stays, and no longer hides the entry or takes it along when
//! it is deleted.

use std::mem;

use super::claim::Claim;

#[derive(Default)]
pub struct Backups(Vec<Backup>);

struct Backup {
    /// Of the scratch file.
    slot: u32,
    entry: Claim,
    /// A new value was refused, so the entry shows its old one beside the backup.
    is_entry_shown: bool,
}

impl Backups {
    pub fn add(&mut self, slot: u32, entry: Claim) {
        self.end_of_entry(&entry.name);
        self.0.push(Backup {
            slot,
            entry,
            is_entry_shown: false,
        });
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.0.iter().map(|backup| &backup.entry)
    }

    pub fn hides(&self, entry: &[u8]) -> bool {
        self.hiding().any(|backup| *backup.entry.name == *entry)
    }

    /// The entry that a scratch file hides.
    pub fn entry_of(&self, slot: u32) -> Option<&[u8]> {
        let backup = self.hiding().find(|backup| backup.slot == slot)?;
        Some(&backup.entry.name)
    }

    pub fn show_entry(&mut self, entry: &[u8]) {
        if let Some(backup) = self.find(entry) {
            backup.is_entry_shown = true;
        }
    }

    /// Takes `show_entry` back, and returns whether there was anything to take back. After a
    /// failed write, vim deletes the name and then renames its backup to it.
    pub fn hide_entry_again(&mut self, entry: &[u8]) -> bool {
        self.find(entry)
            .is_some_and(|backup| mem::take(&mut backup.is_entry_shown))
    }

    pub fn end_of_entry(&mut self, entry: &[u8]) {
        self.0.retain(|backup| *backup.entry.name != *entry);
    }

    pub fn end_in_slot(&mut self, slot: u32) {
        self.0.retain(|backup| backup.slot != slot);
    }

    /// Ends the backups of entries that have changed outside.
    pub fn keep_if(&mut self, holds: impl Fn(&Claim) -> bool) {
        self.0.retain(|backup| holds(&backup.entry));
    }

    fn hiding(&self) -> impl Iterator<Item = &Backup> {
        self.0.iter().filter(|backup| !backup.is_entry_shown)
    }

    fn find(&mut self, entry: &[u8]) -> Option<&mut Backup> {
        self.0
            .iter_mut()
            .find(|backup| *backup.entry.name == *entry)
    }
}
