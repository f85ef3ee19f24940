//! Decoders for gzip, bzip2 and lzip that read what those programs do: any number of streams, and
//! then any number of zeros, as are left by a writer that fills its last block.

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use lzma_rust2::{Action, LzipStream, Status};

use super::ALL_STREAMS;

pub fn gzip_decoder(packed: impl BufRead) -> impl Read {
    Streams::new(packed, GzDecoder::new, GzDecoder::into_inner)
}

pub fn bzip2_decoder(packed: impl BufRead) -> impl Read {
    Streams::new(packed, BzDecoder::new, BzDecoder::into_inner)
}

pub fn lzip_decoder(packed: impl BufRead) -> impl Read {
    let decoder = LzipStream::new(ALL_STREAMS);
    Lzip { packed, decoder }
}

/// Starts a decoder `D` for each stream in the input `R`.
struct Streams<R, D> {
    /// `None` after the last stream.
    decoder: Option<D>,
    start: fn(R) -> D,
    into_rest: fn(D) -> R,
}

impl<R, D> Streams<R, D> {
    fn new(packed: R, start: fn(R) -> D, into_rest: fn(D) -> R) -> Self {
        Self {
            decoder: Some(start(packed)),
            start,
            into_rest,
        }
    }
}

impl<R: BufRead, D: Read> Read for Streams<R, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let len = decoder.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            if let Some(mut rest) = self.decoder.take().map(self.into_rest) {
                match rest.fill_buf()? {
                    [] | [0, ..] => skip_padding(rest)?,
                    _ => self.decoder = Some((self.start)(rest)),
                }
            }
        }
        Ok(0)
    }
}

/// lzip's decoder reads ahead, so it goes from one stream to the next by itself.
struct Lzip<R> {
    packed: R,
    decoder: LzipStream,
}

impl<R: BufRead> Read for Lzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let input = self.packed.fill_buf()?;
            let action = match input {
                [] => Action::Finish,
                _ => Action::Run,
            };
            let step = self.decoder.process(input, buffer, action)?;
            self.packed.consume(step.bytes_consumed);
            if step.bytes_produced > 0 {
                return Ok(step.bytes_produced);
            }
            if step.status == Status::StreamEnd {
                skip_padding(self.decoder.unused_input().chain(&mut self.packed))?;
                break;
            }
        }
        Ok(0)
    }
}

/// Any byte but zero could be the start of a damaged stream, whose files would go missing.
fn skip_padding(rest: impl BufRead) -> io::Result<()> {
    match rest
        .bytes()
        .find(|byte| !matches!(byte, Ok(0)))
        .transpose()?
    {
        Some(_) => Err(io::Error::other("stray bytes after the last stream")),
        None => Ok(()),
    }
}
