//! The one pass over a whole payload, which lists it, verifies it and fills the spool. If anything
//! fails there is no listing, not even a partial one.

use std::panic::resume_unwind;
use std::sync::atomic::AtomicU32;
use std::sync::mpsc::sync_channel;
use std::thread;

use super::extraction::Extraction;
use super::registry::Image;
use super::spool::{Key, Spool};
use super::tree::Tree;
use super::xattrs::XattrTable;
use crate::error::Result;
use crate::format::payload::{Fingerprint, Payload};
use crate::store::disk::interrupt;

/// How many chunks the decoder may be ahead of the thread that lists the members.
const CHUNKS_AHEAD: usize = 8;

pub struct Listing {
    pub tree: Tree,
    pub xattrs: XattrTable,
    /// The spool's key for each chunk of the archive, in order.
    pub keys: Vec<Key>,
    pub fingerprint: Fingerprint,
    /// The node of the file that was last opened or read. At first it is past all nodes.
    pub last_used: AtomicU32,
}

impl Listing {
    /// Decoding, hashing and listing each have a thread, so this takes as long as the slowest. Also
    /// returns lines for the log about what the listing leaves out.
    pub fn new(image: &Image, payload: &Payload, spool: &Spool) -> Result<(Self, Vec<String>)> {
        let mut chunks = payload.chunks()?;
        let mut extraction = Extraction::new(image.properties, payload.top_folder());
        let mut keys = Vec::new();
        let fingerprint = thread::scope(|scope| {
            let (sender, decoded) = sync_channel(CHUNKS_AHEAD);
            let decode = move || chunks.try_for_each(|chunk| sender.send(chunk));
            thread::Builder::new().spawn_scoped(scope, decode)?;
            let verify = || payload.verify().and_then(|()| payload.fingerprint());
            let verified = thread::Builder::new().spawn_scoped(scope, verify)?;

            let wanted = decoded
                .into_iter()
                .map(|chunk| interrupt::check().and(chunk));
            let spooled = wanted.inspect(|chunk| {
                if let Ok(chunk) = chunk {
                    let key = Key::new(image.id, chunk);
                    spool.keep(key, chunk);
                    keys.push(key);
                }
            });
            payload.list(spooled, |member| extraction.add(member))?;
            verified.join().unwrap_or_else(|panic| resume_unwind(panic))
        })?;
        let extracted = extraction.finish();
        let listing = Self {
            tree: extracted.tree,
            xattrs: extracted.xattrs,
            keys,
            fingerprint,
            last_used: AtomicU32::new(u32::MAX),
        };
        Ok((listing, extracted.warnings))
    }

    /// Roughly the memory that the listing takes.
    pub fn weight(&self) -> usize {
        self.tree.weight() + self.xattrs.weight() + self.keys.capacity() * size_of::<Key>()
    }
}
