//! Decoding what `lz4 -d` does: ordinary, skippable and legacy frames in any order. The crate's
//! decoder is given only the ordinary ones, because it cannot find the end of the others.

use std::io::{self, BufRead, Cursor, Read};

use lz4_flex::block::{decompress_into, get_maximum_output_size};
use lz4_flex::frame::FrameDecoder;

/// What each block of a legacy frame holds, but for the last.
pub const LEGACY_BLOCK: usize = 8 << 20;
/// No packed byte stands for more bytes than this, so a short block needs no large buffer.
const MAX_RATIO: usize = 255;

/// A frame starts with a little-endian number that tells its kind.
pub const ORDINARY: u32 = 0x184d_2204;
pub const LEGACY: u32 = 0x184c_2102;

/// A skippable frame goes on with its length. zstd has the same frames.
pub fn is_skippable(magic: u32) -> bool {
    magic & !0xf == 0x184d_2a50
}

pub fn lz4_decoder(packed: impl BufRead) -> impl Read {
    let put_back = Cursor::default();
    Frames {
        decoder: FrameDecoder::new(Input { put_back, packed }),
        state: State::Start,
    }
}

struct Frames<R: BufRead> {
    decoder: FrameDecoder<Input<R>>,
    state: State,
}

enum State {
    Start,
    BetweenFrames,
    Ordinary,
    /// Holds the block that is being handed out.
    Legacy(Cursor<Vec<u8>>),
}

impl<R: BufRead> Read for Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = match &mut self.state {
                State::Start | State::BetweenFrames => 0,
                State::Ordinary => self.decoder.read(buffer)?,
                State::Legacy(block) => block.read(buffer)?,
            };
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let is_at_end = self.decoder.get_mut().packed.fill_buf()?.is_empty();
            if is_at_end && !matches!(self.state, State::Start) {
                self.state = State::BetweenFrames;
                return Ok(0);
            }
            self.state = self.next_state()?;
        }
    }
}

impl<R: BufRead> Frames<R> {
    /// Moves into the next frame, or the next block of a legacy frame.
    fn next_state(&mut self) -> io::Result<State> {
        let input = self.decoder.get_mut();
        let word = input.word()?;
        // A legacy frame has no end mark. It ends at a number too large to be a block's length.
        let is_legacy_block = matches!(self.state, State::Legacy(_))
            && word as usize <= get_maximum_output_size(LEGACY_BLOCK);
        Ok(if is_legacy_block {
            let mut packed = vec![0; word as usize];
            let mut block = vec![0; packed.len().saturating_mul(MAX_RATIO).min(LEGACY_BLOCK)];
            input.read_exact(&mut packed)?;
            let len = decompress_into(&packed, &mut block).map_err(io::Error::other)?;
            block.truncate(len);
            State::Legacy(Cursor::new(block))
        } else if word == LEGACY {
            State::Legacy(Cursor::default())
        } else if is_skippable(word) {
            let len = input.word()?;
            io::copy(&mut input.take(len.into()), &mut io::sink())?;
            State::BetweenFrames
        } else {
            input.put_back = Cursor::new(word.to_le_bytes().into());
            State::Ordinary
        })
    }
}

/// Fails at its end, which the crate's decoder would take for the end of a frame, checksum unseen.
struct Input<R> {
    /// Bytes that were taken from `packed` to tell the kind of a frame.
    put_back: Cursor<Vec<u8>>,
    packed: R,
}

impl<R: Read> Input<R> {
    fn word(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.read_exact(&mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match (&mut self.put_back).chain(&mut self.packed).read(buffer)? {
            0 if !buffer.is_empty() => Err(io::Error::other("incomplete frame")),
            len => Ok(len),
        }
    }
}
