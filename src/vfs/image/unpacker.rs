//! An image's listing and bytes: from the caches if they are there, and otherwise from its package.
//!
//! Decoding locks only the image that is decoded, and reading from the caches does not lock it.

use std::sync::Arc;
use std::time::Duration;

use super::cursors::{Cursor, Cursors, payload_replaced};
use super::listing::Listing;
use super::registry::{Image, ImageId};
use super::spool::Spool;
use crate::cache::Cache;
use crate::error::{At, Errno, Result};
use crate::format::payload::{CHUNK, Layout, Payload};
use crate::parallel;
use crate::store::disk::file::OpenFile;
use crate::store::disk::interrupt;
use crate::store::{Opened, Reader, retry_if_stale};

/// Bounds the memory that the cached listings take.
const LISTINGS_BUDGET: usize = 32 << 20;
/// This many listings stay even over the budget, and so does one for each core that may unpack
/// ahead.
const LISTINGS_KEPT: usize = 3;

pub struct Unpacker {
    reader: Arc<Reader>,
    /// A listing that was evicted is made again with the same numbers for its nodes, so the kernel
    /// may keep its inodes meanwhile.
    listings: Cache<ImageId, Arc<Listing>>,
    spool: Spool,
    cursors: Cursors,
}

impl Unpacker {
    pub fn new(reader: Arc<Reader>, spool: Spool) -> Self {
        Self {
            reader,
            listings: Cache::new(LISTINGS_BUDGET).always_keeping(LISTINGS_KEPT + parallel::cores()),
            spool,
            cursors: Cursors::default(),
        }
    }

    pub fn cached_listing(&self, image: ImageId) -> Option<Arc<Listing>> {
        self.listings.get(&image)
    }

    /// The image's listing, for which the payload is unpacked if need be. Damage is logged once,
    /// when it is found, and gives EIO without a cause from then on.
    pub fn listing(&self, image: &Image) -> Result<Arc<Listing>> {
        if let Some(listing) = self.cached_listing(image.id) {
            return Ok(listing);
        }
        let mut decoding = interrupt::lock(&image.decoding)?;
        // The thread that held the lock may have made the listing.
        if let Some(listing) = self.cached_listing(image.id) {
            return Ok(listing);
        }
        if decoding.has_found_damage {
            return Err(Errno::IO.into());
        }
        log::debug!("unpacking {}", image.path.display());
        let (listing, warnings) = match self.list(image) {
            // The image's payload was sound when it was first listed, so the package must have been
            // replaced.
            Err(error) if error.is_damage() && image.fingerprint.get().is_some() => {
                return Err(payload_replaced()).at(&image.path);
            }
            Err(error) if error.is_damage() => {
                decoding.has_found_damage = true;
                log::error!("{error}");
                return Err(Errno::IO.into());
            }
            listed => listed?,
        };
        let is_first_listing = image.fingerprint.set(listing.fingerprint).is_ok();
        if is_first_listing {
            for warning in warnings {
                log::warn!("{}: {warning}", image.path.display());
            }
        }
        let listing = Arc::new(listing);
        self.listings
            .insert(image.id, Arc::clone(&listing), listing.weight());
        Ok(listing)
    }

    /// Returns what `Listing::new` does, unless the package now has another payload.
    fn list(&self, image: &Image) -> Result<(Listing, Vec<String>)> {
        let listed = self.with_payload(image, |payload| match image.fingerprint.get() {
            Some(&known) if !payload.has(known)? => Ok(None),
            _ => Listing::new(image, payload, &self.spool).map(Some),
        });
        listed?.ok_or_else(payload_replaced).at(&image.path)
    }

    /// The bytes of a file from `offset`, and fewer than `len` only at its end.
    pub fn read(
        &self,
        image: &Image,
        listing: &Listing,
        file: &Layout,
        offset: u64,
        len: u64,
    ) -> Result<Vec<u8>> {
        assemble(file, offset, len, |number, offset, buffer| {
            let mut read_spool = || self.spool.read(listing.keys[number], offset, buffer);
            if read_spool() {
                return Ok(());
            }
            let _decoding = interrupt::lock(&image.decoding)?;
            // The thread that held the lock may have spooled the chunk.
            if read_spool() {
                return Ok(());
            }
            let mut cursor = match self.cursors.take(image.id, number) {
                Some(cursor) => cursor,
                None => Cursor::new(image.id, self.with_payload(image, Payload::chunks)?),
            };
            let chunk = cursor.chunk(number, &listing.keys, &self.spool);
            buffer.copy_from_slice(&chunk.at(&image.path)?[offset..][..buffer.len()]);
            self.cursors.put(cursor);
            Ok(())
        })
    }

    /// The first bytes of a file, if the spool has them.
    pub fn spooled_start(&self, listing: &Listing, file: &Layout, len: u64) -> Option<Vec<u8>> {
        let bytes = assemble(file, 0, len, |number, offset, buffer| {
            if self.spool.read(listing.keys[number], offset, buffer) {
                Ok(())
            } else {
                Err(Errno::AGAIN.into())
            }
        });
        bytes.ok()
    }

    /// Runs `read` on whatever payload the image's package has now.
    fn with_payload<T>(&self, image: &Image, read: impl Fn(&Payload) -> Result<T>) -> Result<T> {
        let result = retry_if_stale(|| read_payload(&self.reader.open(&image.path)?, &read))?;
        result.ok_or_else(payload_replaced).at(&image.path)
    }

    pub fn drop_idle_decoders(&self, idle_for: Duration) {
        self.cursors.drop_idle(idle_for);
    }
}

/// Runs `read` on the payload of an open package. `None` if the package has no payload.
pub fn read_payload<T>(
    opened: &Opened<'_>,
    read: impl Fn(&Payload) -> Result<T>,
) -> Result<Option<T>> {
    // The payload gets a descriptor of its own, because a decoder may outlive `opened`.
    let file = OpenFile {
        file: opened.file.file.try_clone().at(opened.path)?,
        stamp: opened.stamp(),
    };
    let payload = Payload::of(Arc::clone(&opened.package), Arc::new(file));
    opened.consistent(payload.as_ref().map(read).transpose())
}

/// Puts a range of a file together, with zeros for its holes. `fill` gets a chunk's number, an
/// offset in that chunk, and the buffer to fill from there.
fn assemble(
    file: &Layout,
    offset: u64,
    len: u64,
    mut fill: impl FnMut(usize, usize, &mut [u8]) -> Result<()>,
) -> Result<Vec<u8>> {
    let start = offset.min(file.len());
    let end = file.len().min(start + len);
    let mut bytes = vec![0; (end - start) as usize];
    for (part, mut position) in file.parts(start..end) {
        let mut rest = &mut bytes[(part.start - start) as usize..(part.end - start) as usize];
        while !rest.is_empty() {
            let number = (position / CHUNK as u64) as usize;
            let offset_in_chunk = (position % CHUNK as u64) as usize;
            let (piece, after) = rest.split_at_mut(rest.len().min(CHUNK - offset_in_chunk));
            fill(number, offset_in_chunk, piece)?;
            position += piece.len() as u64;
            rest = after;
        }
    }
    Ok(bytes)
}
