//! The compressors that Portage uses. Output is bounded, so a bomb costs no more than the limit.

use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::{panic, thread};

use lzma_rust2::{LzipOptions, LzipReader, LzipWriter, XzOptions, XzReader, XzWriter};
use parking_lot::Mutex;

use super::{MAX_METADATA, ensure_readable};
use crate::error::{Errno, Error, Result};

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

impl Compression {
    pub fn from_suffix(suffix: &[u8]) -> Option<Self> {
        SUFFIXES
            .iter()
            .find(|(known, _)| known.as_bytes() == suffix)
            .map(|&(_, compression)| compression)
    }

    pub fn decompress(self, packed: &[u8]) -> Result<Vec<u8>> {
        // The decoders are other people's code, fed with anyone's bytes.
        panic::catch_unwind(|| self.decode(packed))
            .unwrap_or_else(|_| Err(Error::damaged("cannot decompress")))
    }

    fn decode(self, packed: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::None => read_bounded(packed),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?;
                decoder.window_log_max(if usize::BITS < 64 { 30 } else { 31 })?;
                read_bounded(decoder)
            }
            Self::Bzip2 => read_bounded(bzip2::bufread::MultiBzDecoder::new(packed)),
            Self::Gzip => read_bounded(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Xz => read_bounded(XzReader::new(packed, true)),
            Self::Lz4 => read_bounded(lz4_flex::frame::FrameDecoder::new(packed)),
            Self::Lzip => read_bounded(LzipReader::new(packed)),
            Self::Lzop => Ok(pipe_through(Command::new("lzop").arg("-dc"), &mut &*packed)?.0),
        }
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
            Self::Bzip2 => fed(
                bzip2::write::BzEncoder::new(out, bzip2::Compression::best()),
                plain,
            )?
            .finish()?,
            Self::Gzip => fed(
                flate2::write::GzEncoder::new(out, flate2::Compression::default()),
                plain,
            )?
            .finish()?,
            Self::Xz => {
                let mut options = XzOptions::with_preset(6);
                options.lzma_options.dict_size = dict_size;
                fed(XzWriter::new(out, options)?, plain)?.finish()?
            }
            Self::Lz4 => fed(lz4_flex::frame::FrameEncoder::new(out), plain)?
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

fn read_bounded(mut decoder: impl Read) -> Result<Vec<u8>> {
    const ORDINARY: u64 = 4 << 20;
    /// Outputs past the ordinary size take turns, so that many bombs cost the memory of one.
    static LARGE: Mutex<()> = Mutex::new(());

    let mut plain = Vec::new();
    let mut fill = |len: u64| {
        let read = decoder.by_ref().take(len).read_to_end(&mut plain);
        read.map_err(|error| Error::damaged(format_args!("cannot decompress: {error}")))
    };
    if fill(ORDINARY)? as u64 == ORDINARY {
        let _turn = LARGE.lock();
        let len = ORDINARY + fill(MAX_METADATA - ORDINARY + 1)? as u64;
        ensure_readable(len, 0)?;
    }
    plain.shrink_to_fit();
    Ok(plain)
}

/// Runs a program as a filter, and returns its standard output and its standard error.
pub fn pipe_through(
    command: &mut Command,
    input: &mut (dyn Read + Send),
) -> Result<(Vec<u8>, String)> {
    let program = command.get_program().display().to_string();
    let (child_stdin, mut stdin) = io::pipe()?;
    let (stdout, child_stdout) = io::pipe()?;
    let (stderr, child_stderr) = io::pipe()?;
    let child = command
        .stdin(child_stdin)
        .stdout(child_stdout)
        .stderr(child_stderr)
        .spawn();
    // The command holds the child's ends of the pipes until it is given others.
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut child = child.map_err(|error| {
        Error::new(
            Errno::IO,
            format_args!("cannot run {program}: {error}; is it installed?"),
        )
    })?;

    let (mut fed, mut messages) = (Ok(0), Vec::new());
    let output = thread::scope(|scope| {
        let fed = &mut fed;
        scope.spawn(move || *fed = io::copy(input, &mut stdin));
        scope.spawn(|| stderr.take(1 << 20).read_to_end(&mut messages));
        read_bounded(stdout)
    });
    let status = child.wait()?;
    let (output, messages) = (output?, String::from_utf8_lossy(&messages).into_owned());
    if !status.success() {
        let last_line = messages.trim().lines().last().unwrap_or_default();
        return Err(Error::new(
            Errno::IO,
            format_args!("{program} failed ({status}): {last_line}"),
        ));
    }
    fed?;
    Ok((output, messages))
}
