//! MD5 (RFC 1321) over fast-md5's block function. That crate's own hasher cannot be cloned, and a
//! checkpoint must be. With the `md-5` crate instead, hashing a large package takes 27% longer.

use fast_md5::{BLOCK_SIZE, transform};

#[derive(Clone)]
pub struct Md5 {
    state: [u32; 4],
    /// The bytes of a block that is not full yet, at its start.
    block: [u8; BLOCK_SIZE],
    len: u64,
}

impl Default for Md5 {
    fn default() -> Self {
        Self {
            state: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476],
            block: [0; BLOCK_SIZE],
            len: 0,
        }
    }
}

impl Md5 {
    pub fn update(&mut self, mut bytes: &[u8]) {
        let held = self.held();
        self.len += bytes.len() as u64;
        if held > 0 {
            let (head, rest) = bytes.split_at(bytes.len().min(BLOCK_SIZE - held));
            self.block[held..][..head.len()].copy_from_slice(head);
            if held + head.len() < BLOCK_SIZE {
                return;
            }
            transform(&mut self.state, &self.block);
            bytes = rest;
        }
        let (blocks, tail) = bytes.as_chunks();
        let mut state = self.state;
        blocks.iter().for_each(|block| transform(&mut state, block));
        self.state = state;
        self.block[..tail.len()].copy_from_slice(tail);
    }

    pub fn finalize(mut self) -> Vec<u8> {
        let bits = self.len.wrapping_mul(8).to_le_bytes();
        self.update(&[0x80]);
        let zeros = (2 * BLOCK_SIZE - bits.len() - self.held()) % BLOCK_SIZE;
        self.update(&[0; BLOCK_SIZE][..zeros]);
        self.update(&bits);
        self.state.map(u32::to_le_bytes).concat()
    }

    fn held(&self) -> usize {
        (self.len % BLOCK_SIZE as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use ::md5::Digest;

    use super::*;

    #[test]
    fn any_length_split_anywhere_has_the_digest_that_another_implementation_gives() {
        let bytes: Vec<u8> = (0..200).collect();
        for len in 0..=bytes.len() {
            let expected = ::md5::Md5::digest(&bytes[..len]).to_vec();
            for split in 0..=len {
                let mut md5 = Md5::default();
                md5.update(&bytes[..split]);
                md5.update(&bytes[split..len]);
                assert_eq!(md5.finalize(), expected, "{split} of {len}");
            }
        }
    }
}
