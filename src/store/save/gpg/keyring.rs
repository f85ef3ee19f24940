//! A gpg home directory, and verifying with the keys in it.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, io, path};

use parking_lot::Mutex;

use super::output;
use crate::error::{Errno, Error, Result};
use crate::format::signature::{Signature, Standing, Verifier, deciding};
use crate::format::{pipe_through, run_filter};
use crate::parallel::Slots;

/// Each run of gpg costs this process up to eight descriptors and two threads.
static VERIFIERS: Slots = Slots::new(32);

pub struct Keyring {
    /// `GNUPGHOME`, made absolute because the daemon leaves its working directory.
    home: Option<PathBuf>,
    /// Given to every run of gpg.
    options: Vec<OsString>,
    /// The primary keys that have been looked up. They only decide which key a message names.
    primaries: Mutex<HashMap<String, Option<Standing>>>,
}

impl Keyring {
    pub fn of_user() -> Self {
        let home = env::var_os("GNUPGHOME").and_then(|home| path::absolute(home).ok());
        Self::new(home, Vec::new())
    }

    pub(super) fn new(home: Option<PathBuf>, options: Vec<OsString>) -> Self {
        Self {
            home,
            options,
            primaries: Mutex::default(),
        }
    }

    pub fn dir(&self) -> PathBuf {
        let default = || env::home_dir().unwrap_or_default().join(".gnupg");
        self.home.clone().unwrap_or_else(default)
    }

    /// The text of `gpg.conf`, which is empty if there is none.
    pub fn configuration(&self) -> String {
        let bytes = fs::read(self.dir().join("gpg.conf")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The standing of each primary key, by its fingerprint. Fails if gpg cannot use the keyring.
    pub fn keys(&self) -> Result<HashMap<String, Standing>> {
        self.list(None)
    }

    /// A program of the GnuPG suite, set to use this keyring.
    pub(super) fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command.envs(self.home.iter().map(|home| ("GNUPGHOME", home)));
        command
    }

    pub(super) fn gpg(&self) -> Command {
        let mut command = self.program("gpg");
        command.args(["--batch", "--no-tty", "--no-auto-key-retrieve"]);
        // Parallel runs would sleep on the lock of the seed file.
        command.arg("--no-random-seed-file").args(&self.options);
        command
    }

    fn list(&self, only: Option<&str>) -> Result<HashMap<String, Standing>> {
        let mut command = self.gpg();
        command.args(["--with-colons", "--list-keys"]).args(only);
        let (listing, _) = pipe_through(&mut command, &mut io::empty())?;
        Ok(output::keys(&String::from_utf8_lossy(&listing)))
    }

    /// Returns the signatures and gpg's standard output. The caller holds a slot of `VERIFIERS`.
    fn verify(
        &self,
        arguments: &[&OsStr],
        content: &mut (dyn Read + Send),
    ) -> Result<(Vec<Signature>, Vec<u8>)> {
        // Only status lines go to standard error, so no text in a signature can pass for one.
        let mut command = self.gpg();
        command.args(["--status-fd", "2", "--log-file", "/dev/null"]);
        let (exit, text, status) = run_filter(command.args(arguments), content)?;
        // Even rubbish gets a status line, so silence says nothing about the package.
        if exit.code().is_none() || !(exit.success() || status.contains("[GNUPG:] ")) {
            let cause = format!("gpg failed ({exit}) before it gave a verdict");
            return Err(Error::new(Errno::IO, cause));
        }
        let mut signatures = output::signatures(&status);
        for signature in &mut signatures {
            signature.is_subkey_at_fault = self.is_subkey_at_fault(signature);
        }
        // gpg can fail for a reason that no verdict shows, and Portage then refuses the package.
        if !exit.success() && deciding(&signatures).is_none_or(Signature::is_good) {
            signatures.push(Signature::new("", Standing::Bad));
        }
        Ok((signatures, text))
    }

    /// gpg's verdict is the same whether a subkey or its primary key has expired or is revoked.
    fn is_subkey_at_fault(&self, signature: &Signature) -> bool {
        let Signature { key, standing, .. } = signature;
        if signature.subkey == *key || !matches!(standing, Standing::Expired | Standing::Revoked) {
            return false;
        }
        let look_up = || self.list(Some(key)).ok()?.remove(key);
        let mut primaries = self.primaries.lock();
        *primaries.entry(key.clone()).or_insert_with(look_up) != Some(*standing)
    }
}

impl Verifier for Keyring {
    fn verify_detached(
        &self,
        signature: &[u8],
        content: &mut (dyn Read + Send),
    ) -> Result<Vec<Signature>> {
        let _slot = VERIFIERS.take();
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(signature)?;
        let arguments = ["--verify".as_ref(), file.path().as_ref(), "-".as_ref()];
        let (signatures, _text) = self.verify(&arguments, content)?;
        Ok(signatures)
    }

    fn verify_inline(&self, mut signed: &[u8]) -> Result<(Vec<Signature>, Vec<u8>)> {
        let _slot = VERIFIERS.take();
        let arguments = ["--output", "-", "--verify", "-"].map(OsStr::new);
        self.verify(&arguments, &mut signed)
    }
}
