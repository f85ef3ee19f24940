//! The digest that a gpkg or an RPM carries for its packed payload.

use std::io::BufRead;

use sha2::{Sha256, Sha512};

use crate::error::{Error, Result, ensure};
use crate::format::encoding::{Input, feed};
use crate::format::package::Package;

#[derive(Clone, Copy)]
enum Algorithm {
    Blake2b,
    Sha256,
    Sha512,
}

pub struct Digest {
    algorithm: Algorithm,
    name: &'static str,
    /// In hexadecimal.
    pub listed: String,
}

impl Digest {
    /// Takes the Manifest's BLAKE2B digest, or else its slower SHA512. One digest finds damage as
    /// well as two.
    pub fn in_manifest(listed: &[(String, String)]) -> Result<Self> {
        let known = [
            ("BLAKE2B", Algorithm::Blake2b),
            ("SHA512", Algorithm::Sha512),
        ];
        let found = known.into_iter().find_map(|(name, algorithm)| {
            let (_, listed) = listed.iter().find(|(listed, _)| listed == name)?;
            Some(Self {
                algorithm,
                name,
                listed: listed.clone(),
            })
        });
        found.ok_or_else(|| Error::damaged("the Manifest has no BLAKE2B or SHA512 digest for it"))
    }

    /// `None` for RPMs from before rpm 4.14, which rely on their compressor's checksum.
    pub fn in_rpm(package: &Package, input: &dyn Input) -> Result<Option<Self>> {
        let name = "PAYLOADDIGEST";
        Ok(package.value(input, name.as_bytes())?.map(|listed| Self {
            algorithm: Algorithm::Sha256,
            name,
            listed: String::from_utf8_lossy(listed.trim_ascii()).into_owned(),
        }))
    }

    pub fn verify(&self, packed: impl BufRead) -> Result<()> {
        let actual = match self.algorithm {
            Algorithm::Blake2b => blake2b(packed),
            Algorithm::Sha256 => sha::<Sha256>(packed),
            Algorithm::Sha512 => sha::<Sha512>(packed),
        };
        ensure!(
            actual?.eq_ignore_ascii_case(&self.listed),
            "the payload does not match its digest ({})",
            self.name
        );
        Ok(())
    }
}

fn blake2b(bytes: impl BufRead) -> Result<String> {
    let mut state = blake2b_simd::State::new();
    feed(bytes, |bytes| _ = state.update(bytes))?;
    Ok(hex::encode(state.finalize()))
}

fn sha<D: sha2::Digest>(bytes: impl BufRead) -> Result<String> {
    let mut state = D::new();
    feed(bytes, |bytes| state.update(bytes))?;
    Ok(hex::encode(state.finalize()))
}
