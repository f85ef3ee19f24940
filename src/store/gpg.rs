//! Signing and verifying through the user's `gpg` and keyring.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::{env, path};

use crate::error::{Errno, Error, Result};
use crate::format::{Signer, pipe_through};

pub struct Gpg {
    key: String,
    /// `GNUPGHOME`, made absolute because the daemon leaves its working directory.
    home: Option<PathBuf>,
}

impl Gpg {
    /// Fails unless the key can sign right now.
    pub fn new(key: &str) -> Result<Self> {
        let home = env::var_os("GNUPGHOME").and_then(|home| path::absolute(home).ok());
        let gpg = Self {
            key: key.to_owned(),
            home,
        };
        gpg.sign_detached(b"")
            .map_err(|error| error.about(format_args!("cannot sign with the key {key}")))?;
        Ok(gpg)
    }

    fn command(&self) -> Command {
        let mut command = Command::new("gpg");
        command.args(["--batch", "--no-tty", "--no-auto-key-retrieve"]);
        command.envs(self.home.iter().map(|home| ("GNUPGHOME", home)));
        command
    }

    fn sign(&self, kind: &str, mut content: &[u8]) -> Result<Vec<u8>> {
        let mut command = self.command();
        command.args(["--armor", "--digest-algo", "SHA512"]);
        command.args(["--local-user", &self.key, kind]);
        Ok(pipe_through(&mut command, &mut content)?.0)
    }

    fn verify(&self, arguments: &[&OsStr], content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        // Only status lines go to standard error, so no text in a signature can pass for one.
        let mut command = self.command();
        command
            .args(["--status-fd", "2", "--log-file", "/dev/null"])
            .args(arguments);
        let (output, status) = pipe_through(&mut command, content)?;
        // gpg also succeeds for a key that has expired or been revoked.
        let is_good = |line: &str| line.starts_with("[GNUPG:] GOODSIG ");
        if !status.lines().any(is_good) {
            return Err(Error::new(Errno::IO, "gpg found no good signature"));
        }
        Ok(output)
    }
}

impl Signer for Gpg {
    fn sign_detached(&self, content: &[u8]) -> Result<Vec<u8>> {
        self.sign("--detach-sign", content)
    }

    fn sign_inline(&self, text: &[u8]) -> Result<Vec<u8>> {
        self.sign("--clearsign", text)
    }

    fn verify_detached(&self, signature: &[u8], content: &mut (dyn Read + Send)) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(signature)?;
        let arguments = ["--verify".as_ref(), file.path().as_ref(), "-".as_ref()];
        self.verify(&arguments, content).map(drop)
    }

    fn verify_inline(&self, mut signed: &[u8]) -> Result<Vec<u8>> {
        let arguments = ["--output", "-", "--verify", "-"].map(OsStr::new);
        self.verify(&arguments, &mut signed)
    }
}
