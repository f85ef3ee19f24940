//! The limits on a package's metadata. A package that is over a limit counts as damaged, so no
//! save may pass one.

use crate::error::{Errno, Error, Result, ensure};

/// The most that a package's metadata may take, uncompressed and with its framing.
pub const MAX_METADATA: u64 = 128 << 20;
pub const MAX_ENTRIES: usize = 65_536;

pub fn too_much_metadata() -> Error {
    let mib = MAX_METADATA >> 20;
    Error::damaged(format_args!("the metadata is over the limit of {mib} MiB"))
}

pub fn no_room_for_metadata() -> Error {
    let mib = MAX_METADATA >> 20;
    let cause = format!("the metadata would pass the limit of {mib} MiB");
    Error::new(Errno::FBIG, cause)
}

pub fn ensure_readable(metadata_len: u64, entries: usize) -> Result<()> {
    if metadata_len > MAX_METADATA {
        return Err(too_much_metadata());
    }
    ensure!(
        entries <= MAX_ENTRIES,
        "the metadata is over the limit of {MAX_ENTRIES} entries"
    );
    Ok(())
}

pub fn check_metadata_len(len: usize) -> Result<()> {
    if len as u64 > MAX_METADATA {
        return Err(no_room_for_metadata());
    }
    Ok(())
}

pub fn check_entry_count(entries: usize) -> Result<()> {
    if entries > MAX_ENTRIES {
        let cause = format!("the metadata would pass the limit of {MAX_ENTRIES} entries");
        return Err(Error::new(Errno::NOSPC, cause));
    }
    Ok(())
}
