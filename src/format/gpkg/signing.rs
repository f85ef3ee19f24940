//! A gpkg's signatures: a detached one after each inner tar, and a clearsigned Manifest.

use std::io::BufReader;

use super::container::{Container, MANIFEST, MAX_SMALL_MEMBER, SIGNATURE, needs_signature};
use super::manifest::Manifest;
use crate::error::Result;
use crate::format::encoding::archive::Member;
use crate::format::encoding::{Input, Section};
use crate::format::package::Piece;
use crate::format::signature::{Signed, Signer, Standing, Verifier};
use crate::parallel;

/// The Manifest and each inner tar, with the signatures that it has. A payload that has a signature
/// is left out if the verifier does not need it.
pub fn verify(
    container: &Container,
    manifest: &Manifest,
    metadata_name: &str,
    input: &dyn Input,
    verifier: &dyn Verifier,
) -> Result<Vec<Signed>> {
    let verify_tar = |(name, member): &(String, Member)| -> Result<Signed> {
        let mut signatures = Vec::new();
        if container.has_signature(name) {
            let signature = container.read(input, &(name.clone() + SIGNATURE), MAX_SMALL_MEMBER)?;
            signatures = verifier.verify_detached(&signature, &mut stream(input, member))?;
        }
        Ok(Signed {
            name: name.clone(),
            is_metadata: name == metadata_name,
            signatures,
        })
    };
    let tars = container.listed().filter(|(name, _)| needs_signature(name));
    let (metadata, payloads): (Vec<_>, Vec<_>) = tars.partition(|(name, _)| *name == metadata_name);

    // Both are always needed, and a save waits for them.
    let (manifest, metadata) = parallel::both(
        || verify_manifest(container, manifest, input, verifier),
        || Result::<Vec<_>>::from_iter(metadata.into_iter().map(verify_tar)),
    );
    let mut all = vec![manifest?];
    all.extend(metadata?);
    for payload in payloads {
        if !container.has_signature(&payload.0) || verifier.needs_payload(&all) {
            all.push(verify_tar(payload)?);
        }
    }
    Ok(all)
}

fn verify_manifest(
    container: &Container,
    manifest: &Manifest,
    input: &dyn Input,
    verifier: &dyn Verifier,
) -> Result<Signed> {
    let mut signatures = Vec::new();
    if manifest.is_signed {
        let covered;
        let signed = container.read(input, MANIFEST, MAX_SMALL_MEMBER)?;
        (signatures, covered) = verifier.verify_inline(&signed)?;
        // A save signs the lines that we parsed, so they must be the lines that were signed.
        if !Manifest::parse(&covered).is_ok_and(|covered| covered.lines() == manifest.lines()) {
            let good = signatures
                .iter_mut()
                .filter(|signature| signature.standing <= Standing::Expired);
            good.for_each(|signature| signature.standing = Standing::Bad);
        }
    }
    Ok(Signed {
        name: MANIFEST.to_owned(),
        is_metadata: true,
        signatures,
    })
}

/// The pieces of a new gpkg in which the signer's signatures replace all others.
pub fn sign(
    container: &Container,
    manifest: &Manifest,
    input: &dyn Input,
    signer: &dyn Signer,
    min_len: u64,
) -> Result<Vec<Piece>> {
    let mut names = Vec::new();
    let mut new = Vec::new();
    for (name, member) in container
        .listed()
        .filter(|(name, _)| !name.ends_with(SIGNATURE))
    {
        names.push(name.clone());
        if needs_signature(name) {
            let signature = signer.sign_detached(&mut stream(input, member))?;
            names.push(name.clone() + SIGNATURE);
            new.push((name.clone() + SIGNATURE, signature));
        }
    }
    let manifest = signer.sign_inline(&manifest.rebuilt(&names, &new)?)?;
    names.push(MANIFEST.to_owned());
    new.push((MANIFEST.to_owned(), manifest));
    Ok(container.rebuilt(names.iter(), &new, min_len))
}

fn stream<'a>(input: &'a dyn Input, member: &Member) -> BufReader<Section<'a>> {
    BufReader::with_capacity(64 << 10, Section::new(input, member.content.clone()))
}
