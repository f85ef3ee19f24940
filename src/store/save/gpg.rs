//! Signing and verifying through the user's `gpg` and keyring.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::{env, path};

use nix::unistd::ttyname;

use crate::error::{Errno, Error, Result};
use crate::format::signature::{Signature, Signer, Standing, Verifier};
use crate::format::{pipe_through, run_filter};

pub struct Keyring {
    /// `GNUPGHOME`, made absolute because the daemon leaves its working directory.
    home: Option<PathBuf>,
}

/// A key that has been seen to sign.
pub struct Key {
    keyring: Keyring,
    name: String,
    sample: Signature,
}

impl Keyring {
    pub fn of_user() -> Self {
        let home = env::var_os("GNUPGHOME").and_then(|home| path::absolute(home).ok());
        Self { home }
    }

    fn command(&self) -> Command {
        let mut command = Command::new("gpg");
        command.args(["--batch", "--no-tty", "--no-auto-key-retrieve"]);
        // Runs on several cores would sleep on that file's lock.
        command.arg("--no-random-seed-file");
        command.envs(self.home.iter().map(|home| ("GNUPGHOME", home)));
        command
    }

    fn sign(&self, key: &str, kind: &str, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        let mut command = self.command();
        // Its standard input is our pipe, so gpg cannot tell where to ask for a passphrase.
        if env::var_os("GPG_TTY").is_none() {
            let terminal = ttyname(io::stdin()).or_else(|_| ttyname(io::stderr()));
            command.envs(terminal.map(|terminal| ("GPG_TTY", terminal)));
        }
        command.args(["--armor", "--digest-algo", "SHA512"]);
        command.args(["--local-user", key, kind]);
        Ok(pipe_through(&mut command, content)?.0)
    }

    fn verify(
        &self,
        arguments: &[&OsStr],
        content: &mut (dyn Read + Send),
    ) -> Result<(Vec<Signature>, Vec<u8>)> {
        // Only status lines go to standard error, so no text in a signature can pass for one.
        let mut command = self.command();
        command.args(["--status-fd", "2", "--log-file", "/dev/null"]);
        let (status, output, report) = run_filter(command.args(arguments), content)?;
        let mut signatures = parse_report(&report);
        // gpg has objections that belong to no one signature, and Portage heeds them.
        let is_good = |signature: &Signature| signature.standing <= Standing::Untrusted;
        if !status.success() && signatures.iter().all(is_good) {
            signatures.push(Signature {
                key: String::new(),
                subkey: String::new(),
                standing: Standing::Bad,
            });
        }
        Ok((signatures, output))
    }
}

/// Reads gpg's status lines, in which each signature opens with its verdict.
fn parse_report(report: &str) -> Vec<Signature> {
    let mut signatures: Vec<Signature> = Vec::new();
    for line in report.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let ["[GNUPG:]", keyword, ref arguments @ ..] = *words else {
            continue;
        };
        let standing = match (keyword, signatures.last_mut()) {
            ("GOODSIG", _) => Standing::Untrusted,
            ("EXPSIG" | "EXPKEYSIG", _) => Standing::Expired,
            ("REVKEYSIG", _) => Standing::Revoked,
            ("ERRSIG", _) if arguments.get(5) == Some(&"9") => Standing::Unknown,
            ("ERRSIG" | "BADSIG", _) => Standing::Bad,
            (_, Some(last)) => {
                match (keyword, arguments.get(9)) {
                    ("VALIDSIG", Some(&primary)) => {
                        (last.key, last.subkey) = (primary.to_owned(), arguments[0].to_owned())
                    }
                    // Of a key that has both expired and been revoked, the verdict names the first.
                    ("KEYREVOKED", _) => last.standing = last.standing.max(Standing::Revoked),
                    ("TRUST_FULLY" | "TRUST_ULTIMATE", _)
                        if last.standing == Standing::Untrusted =>
                    {
                        last.standing = Standing::Trusted;
                    }
                    _ => {}
                }
                continue;
            }
            _ => continue,
        };
        let key = arguments.first().copied().unwrap_or_default().to_owned();
        signatures.push(Signature {
            subkey: key.clone(),
            key,
            standing,
        });
    }
    signatures
}

impl Verifier for Keyring {
    fn verify_detached(
        &self,
        signature: &[u8],
        content: &mut (dyn Read + Send),
    ) -> Result<Vec<Signature>> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(signature)?;
        let arguments = ["--verify".as_ref(), file.path().as_ref(), "-".as_ref()];
        Ok(self.verify(&arguments, content)?.0)
    }

    fn verify_inline(&self, mut signed: &[u8]) -> Result<(Vec<Signature>, Vec<u8>)> {
        let arguments = ["--output", "-", "--verify", "-"].map(OsStr::new);
        self.verify(&arguments, &mut signed)
    }
}

impl Key {
    /// Fails unless the key can sign right now. gpg-agent asks for a passphrase here, if need be.
    pub fn new(name: &str) -> Result<Self> {
        let keyring = Keyring::of_user();
        let trial = keyring
            .sign(name, "--clearsign", &mut &b""[..])
            .and_then(|signed| {
                let own = keyring.verify_inline(&signed)?.0.into_iter().next();
                own.filter(|own| own.standing <= Standing::Untrusted)
                    .ok_or_else(|| Error::new(Errno::IO, "its signature does not verify"))
            });
        let refusal = |error: Error| error.about(format_args!("cannot sign with the key {name}"));
        Ok(Self {
            sample: trial.map_err(refusal)?,
            name: name.to_owned(),
            keyring,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// What its signatures look like.
    pub fn sample(&self) -> &Signature {
        &self.sample
    }
}

impl Signer for Key {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        self.keyring.sign(&self.name, "--detach-sign", content)
    }

    fn sign_inline(&self, mut text: &[u8]) -> Result<Vec<u8>> {
        self.keyring.sign(&self.name, "--clearsign", &mut text)
    }
}
