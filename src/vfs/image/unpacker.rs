//! An image's listing and bytes: from the caches if they are there, and otherwise from its package.
//!
//! Decoding locks only the image that is decoded, and reading from the caches does not lock it.

use std::sync::Arc;
use std::time::Duration;

use super::cursors::{Cursor, Cursors, replaced};
use super::listing::Listing;
use super::registry::Image;
use super::spool::Spool;
use crate::cache::Cache;
use crate::error::{At, Errno, Result};
use crate::format::payload::{CHUNK, Layout, Payload};
use crate::parallel;
use crate::store::disk::file::OpenFile;
use crate::store::{Opened, Reader, retry_if_stale};

const LISTINGS_BUDGET: usize = 32 << 20;
/// This many listings stay whatever they weigh, beside one for each core that may unpack ahead.
const LISTINGS_KEPT: usize = 3;

pub struct Unpacker {
    reader: Arc<Reader>,
    /// By the image's id. A listing that was evicted is made again with the same numbers for its
    /// nodes, so the kernel may keep its inodes meanwhile.
    listings: Cache<u32, Arc<Listing>>,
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

    pub fn listing_at_hand(&self, image: u32) -> Option<Arc<Listing>> {
        self.listings.get(&image)
    }

    /// The image's listing, which may take unpacking the payload. Damage is logged once, when it is
    /// found, and gives EIO without a cause from then on.
    pub fn listing(&self, image: &Image) -> Result<Arc<Listing>> {
        if let Some(listing) = self.listings.get(&image.id) {
            return Ok(listing);
        }
        let mut is_damaged = image.decoding.lock();
        if let Some(listing) = self.listings.get(&image.id) {
            return Ok(listing);
        }
        if *is_damaged {
            return Err(Errno::IO.into());
        }
        log::debug!("unpacking {}", image.path.display());
        let (listing, notes) = match self.list(image) {
            // The image's payload was sound when it was first listed, so the package must have been
            // replaced.
            Err(error) if error.is_damage() && image.fingerprint.get().is_some() => {
                return Err(replaced()).at(&image.path);
            }
            Err(error) if error.is_damage() => {
                *is_damaged = true;
                log::error!("{error}");
                return Err(Errno::IO.into());
            }
            listed => listed?,
        };
        if image.fingerprint.set(listing.fingerprint).is_ok() {
            for note in notes {
                log::warn!("{}: {note}", image.path.display());
            }
        }
        let listing = Arc::new(listing);
        self.listings
            .insert(image.id, Arc::clone(&listing), listing.weight());
        Ok(listing)
    }

    fn list(&self, image: &Image) -> Result<(Listing, Vec<String>)> {
        let listed = self.with_payload(image, |payload| match image.fingerprint.get() {
            Some(&known) if !payload.has(known)? => Ok(None),
            _ => Listing::new(image.id, image.properties, payload, &self.spool).map(Some),
        });
        listed?.ok_or_else(replaced).at(&image.path)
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
        gather(file, offset, len, |number, offset, buffer| {
            let mut is_spooled = || self.spool.read(listing.keys[number], offset, buffer);
            if is_spooled() {
                return Ok(());
            }
            let _turn = image.decoding.lock();
            if is_spooled() {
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
    pub fn peek(&self, listing: &Listing, file: &Layout, len: u64) -> Option<Vec<u8>> {
        let bytes = gather(file, 0, len, |number, offset, buffer| {
            let is_spooled = self.spool.read(listing.keys[number], offset, buffer);
            Ok(is_spooled.then_some(()).ok_or(Errno::AGAIN)?)
        });
        bytes.ok()
    }

    /// Runs `read` on whatever payload the image's package has now.
    fn with_payload<T>(&self, image: &Image, read: impl Fn(&Payload) -> Result<T>) -> Result<T> {
        let read = retry_if_stale(|| read_payload(&self.reader.open(&image.path)?, &read))?;
        read.ok_or_else(replaced).at(&image.path)
    }

    pub fn drop_idle_decoders(&self, time: Duration) {
        self.cursors.drop_idle(time);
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
fn gather(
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
            let (number, offset) = (position / CHUNK as u64, position % CHUNK as u64);
            let (piece, after) = rest.split_at_mut(rest.len().min(CHUNK - offset as usize));
            fill(number as usize, offset as usize, piece)?;
            position += piece.len() as u64;
            rest = after;
        }
    }
    Ok(bytes)
}
