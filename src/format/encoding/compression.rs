//! The compressors that Portage uses, for metadata. Output is bounded, so a decompression bomb
//! costs no more than the limit.

use std::cell::RefCell;
use std::io::{self, BufRead, Read, Write};
use std::panic;
use std::process::Command;

use bzip2::write::BzEncoder;
use flate2::write::GzEncoder;
use lz4_flex::frame::FrameEncoder;
use lzma_rust2::{LzipOptions, LzipReader, LzipWriter, XzOptions, XzReader, XzWriter};
use parking_lot::Mutex;
use zstd::zstd_safe::DCtx;

use super::ALL_STREAMS;
use super::filter::pipe_through;
use super::lz4::lz4_decoder;
use super::padded::{bzip2_decoder, gzip_decoder};
use crate::error::{Error, Result};
use crate::format::limits::{MAX_METADATA, too_much_metadata};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Zstd,
    Bzip2,
    Gzip,
    Xz,
    Lz4,
    Lzip,
    Lzop,
}

pub const SUFFIXES: [(&str, Compression); 8] = [
    ("", Compression::None),
    (".zst", Compression::Zstd),
    (".bz2", Compression::Bzip2),
    (".gz", Compression::Gzip),
    (".xz", Compression::Xz),
    (".lz4", Compression::Lz4),
    (".lz", Compression::Lzip),
    (".lzo", Compression::Lzop),
];

/// Held while a large output is measured and decoded, so that many decompression bombs at once cost
/// the memory of one.
static LARGE: Mutex<()> = Mutex::new(());

impl Compression {
    pub fn from_suffix(suffix: &[u8]) -> Option<Self> {
        SUFFIXES
            .iter()
            .find(|(known, _)| known.as_bytes() == suffix)
            .map(|&(_, compression)| compression)
    }

    pub fn decompress(self, packed: &[u8]) -> Result<Vec<u8>> {
        // A decoder from another crate may panic on a crafted stream, which is only damage.
        panic::catch_unwind(|| self.decode(packed))
            .unwrap_or_else(|_| Err(Error::damaged("cannot decompress")))
    }

    fn decode(self, packed: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::None => self.read_bounded(|| Ok(packed)),
            Self::Zstd => match decode_small_zstd(packed) {
                Some(plain) => Ok(plain),
                None => self.read_bounded(|| zstd_decoder(packed)),
            },
            Self::Bzip2 => self.read_bounded(|| Ok(bzip2_decoder(packed))),
            Self::Gzip => self.read_bounded(|| Ok(gzip_decoder(packed))),
            Self::Xz => self.read_bounded(|| Ok(XzReader::new(packed, ALL_STREAMS))),
            Self::Lz4 => self.read_bounded(|| Ok(lz4_decoder(packed))),
            // The decoder for payloads works ahead, and would double its window at the limit.
            Self::Lzip => self.read_bounded(|| Ok(LzipReader::new(packed))),
            Self::Lzop => {
                let _alone = LARGE.lock();
                Ok(pipe_through(Command::new("lzop").arg("-dc"), &mut &*packed)?.0)
            }
        }
    }

    /// Decodes a whole stream, which `start` can open more than once. A large output is decoded
    /// twice, first only to measure it, since the decoder's window alone may be as large as the
    /// output.
    fn read_bounded<R: Read>(self, start: impl Fn() -> io::Result<R>) -> Result<Vec<u8>> {
        const ORDINARY: u64 = 16 << 20;
        let too_long = match self {
            // Reading one byte past the limit would double LZMA's window. Stopping at the limit
            // refuses no tar archive that is padded as usual, because none has exactly that length.
            Self::Xz | Self::Lzip => MAX_METADATA,
            _ => MAX_METADATA + 1,
        };
        let undecodable = |error| Error::damaged(format_args!("cannot decompress: {error}"));

        let mut decoder = start()?.take(ORDINARY);
        let mut plain = Vec::new();
        decoder.read_to_end(&mut plain).map_err(undecodable)?;
        if decoder.limit() == 0 {
            plain = Vec::new();
            let _alone = LARGE.lock();
            decoder.set_limit(too_long - ORDINARY);
            let rest = io::copy(&mut decoder, &mut io::sink()).map_err(undecodable)?;
            if decoder.limit() == 0 {
                return Err(too_much_metadata());
            }
            drop(decoder);
            plain.resize((ORDINARY + rest) as usize, 0);
            start()?.read_exact(&mut plain).map_err(undecodable)?;
        }
        plain.shrink_to_fit();
        Ok(plain)
    }

    pub fn compress(self, plain: &[u8]) -> Result<Vec<u8>> {
        fn fed<W: Write>(mut encoder: W, plain: &[u8]) -> io::Result<W> {
            encoder.write_all(plain).map(|()| encoder)
        }
        // LZMA's tables grow with the dictionary, and one larger than the input gains nothing.
        let dict_size = plain.len().clamp(4 << 10, 1 << 20).next_power_of_two() as u32;
        let out = Vec::new();
        Ok(match self {
            Self::None => plain.to_vec(),
            Self::Zstd => {
                let mut encoder = zstd::bulk::Compressor::new(0)?;
                encoder.include_checksum(true)?;
                encoder.compress(plain)?
            }
            Self::Bzip2 => fed(BzEncoder::new(out, bzip2::Compression::best()), plain)?.finish()?,
            Self::Gzip => {
                fed(GzEncoder::new(out, flate2::Compression::default()), plain)?.finish()?
            }
            Self::Xz => {
                let mut options = XzOptions::with_preset(6);
                options.lzma_options.dict_size = dict_size;
                fed(XzWriter::new(out, options)?, plain)?.finish()?
            }
            Self::Lz4 => fed(FrameEncoder::new(out), plain)?
                .finish()
                .map_err(io::Error::from)?,
            Self::Lzip => {
                let mut options = LzipOptions::with_preset(6);
                options.lzma_options.dict_size = dict_size;
                fed(LzipWriter::new(out, options), plain)?.finish()?
            }
            Self::Lzop => pipe_through(Command::new("lzop").arg("-c"), &mut &*plain)?.0,
        })
    }
}

/// Decoding in one step needs no window, and is much the quicker way for usual metadata.
fn decode_small_zstd(packed: &[u8]) -> Option<Vec<u8>> {
    thread_local! {
        static KEPT: RefCell<(DCtx<'static>, Vec<u8>)> =
            RefCell::new((DCtx::create(), Vec::with_capacity(120 << 10)));
    }
    KEPT.with_borrow_mut(|(context, plain)| {
        context.decompress(plain, packed).ok()?;
        Some(plain.clone())
    })
}

pub fn zstd_decoder(packed: impl BufRead) -> io::Result<impl Read> {
    let mut decoder = zstd::Decoder::with_buffer(packed)?;
    decoder.window_log_max(if usize::BITS < 64 { 30 } else { 31 })?;
    Ok(decoder)
}
