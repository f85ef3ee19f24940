//! A secret key, and signing with it.

use std::env;
use std::io::{self, Read};
use std::process::Command;
use std::sync::OnceLock;

use nix::unistd::ttyname;
use parking_lot::Mutex;

use super::keepalive::Keepalive;
use super::keyring::Keyring;
use crate::error::{Errno, Error, Result};
use crate::format::Started;
use crate::format::signature::{Signature, Signer, Verifier};
use crate::parallel::{Slot, Slots};

/// gpg-agent runs out of secure memory when some eight callers use a protected RSA key at once,
/// and other programs may be among them. The agent uses one core, so more would gain little.
static SIGNERS: Slots = Slots::new(3);
/// The runs of gpg that have been started early, and wait for their input.
static WAITING: Slots = Slots::new(1);

const DETACHED: &str = "--detach-sign";
const INLINE: &str = "--clearsign";

/// A key that has been seen to sign. While it exists, gpg-agent keeps its passphrase.
pub struct Key {
    keyring: Keyring,
    name: String,
    sample: Signature,
    cosigners: Vec<Signature>,
    /// Set once gpg may no longer ask for the passphrase.
    pinentry_mode: OnceLock<&'static str>,
    _keepalive: Keepalive,
}

impl Key {
    /// Fails unless the key can sign right now. gpg-agent asks for a passphrase here, if need be.
    pub fn new(name: &str) -> Result<Self> {
        let keyring = Keyring::of_user();
        let mut signatures = sign_nothing(&mut signing(&keyring, name, None, INLINE))
            .and_then(|signed| keyring.verify_inline(&signed))
            .map_err(|error| cannot_sign(name, error))?
            .0;
        // gpg signs with the keys of gpg.conf first, and with the key on its command line last.
        let sample = signatures.pop().filter(Signature::is_good).ok_or_else(|| {
            cannot_sign(name, Error::new(Errno::IO, "its signature does not verify"))
        })?;
        Ok(Self {
            keyring,
            name: name.to_owned(),
            sample,
            cosigners: signatures,
            pinentry_mode: OnceLock::new(),
            _keepalive: keep_unlocked(name)?,
        })
    }

    /// From now on, signing fails at once where it would have asked for the passphrase. A prompt
    /// that nobody answers would hold up all that gpg-agent does with the key.
    pub fn stop_prompting(&self) {
        let try_mode = |mode| {
            let mut command = signing(&self.keyring, &self.name, Some(mode), DETACHED);
            sign_nothing(&mut command).map(|_| mode)
        };
        // Only `loopback` reads a `passphrase-file` in gpg.conf, but an agent may forbid that mode.
        match try_mode("loopback").or_else(|_| try_mode("error")) {
            Ok(mode) => _ = self.pinentry_mode.set(mode),
            Err(_) => log::warn!(
                "gpg-agent does not remember the passphrase of {}, so each save will ask for it; \
                 see its default-cache-ttl",
                self.name
            ),
        }
    }

    /// Fails unless the key can still sign.
    pub fn check_usable(&self) -> Result<()> {
        self.sign_detached(&mut io::empty()).map(drop)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// A signature that the key has made.
    pub fn sample(&self) -> &Signature {
        &self.sample
    }

    /// One signature of each key that signs: this one, and any `local-user` of gpg.conf.
    pub fn samples(&self) -> impl Iterator<Item = &Signature> {
        self.cosigners.iter().chain([&self.sample])
    }

    /// A signer for one package. The Manifest is signed last, but its gpg starts now, and finds
    /// the key while the caller signs the members.
    pub fn with_head_start(&self) -> impl Signer {
        let start = |slot| Some((Started::new(&mut self.command(INLINE)).ok()?, slot));
        HeadStart {
            key: self,
            waiting: Mutex::new(WAITING.try_take().and_then(start)),
        }
    }

    fn command(&self, kind: &str) -> Command {
        let pinentry_mode = self.pinentry_mode.get().copied();
        signing(&self.keyring, &self.name, pinentry_mode, kind)
    }

    fn explain(&self, error: Error) -> Error {
        let (name, error) = (&self.name, cannot_sign(&self.name, error));
        let remedy = format!("if it is locked, run: echo | gpg --clearsign -u '{name}'");
        Error::new(Errno::NOKEY, format_args!("{error}; {remedy}"))
    }
}

impl Signer for Key {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        sign(&mut self.command(DETACHED), content).map_err(|error| self.explain(error))
    }

    fn sign_inline(&self, mut text: &[u8]) -> Result<Vec<u8>> {
        sign(&mut self.command(INLINE), &mut text).map_err(|error| self.explain(error))
    }
}

struct HeadStart<'a> {
    key: &'a Key,
    waiting: Mutex<Option<(Started, Slot<'static>)>>,
}

impl Signer for HeadStart<'_> {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        self.key.sign_detached(content)
    }

    fn sign_inline(&self, mut text: &[u8]) -> Result<Vec<u8>> {
        let Some((gpg, _waiting)) = self.waiting.lock().take() else {
            return self.key.sign_inline(text);
        };
        let _slot = SIGNERS.take();
        let signed = gpg.pipe_through(&mut text);
        Ok(signed.map_err(|error| self.key.explain(error))?.0)
    }
}

/// The command that signs its standard input. `kind` is `DETACHED` or `INLINE`.
fn signing(keyring: &Keyring, name: &str, pinentry_mode: Option<&str>, kind: &str) -> Command {
    let mut command = keyring.gpg();
    if let Some(mode) = pinentry_mode {
        command.args(["--pinentry-mode", mode]);
    } else if env::var_os("GPG_TTY").is_none() {
        // gpg's standard input is our pipe, so gpg cannot tell where to ask for a passphrase.
        let terminal = ttyname(io::stdin()).or_else(|_| ttyname(io::stderr()));
        command.envs(terminal.map(|terminal| ("GPG_TTY", terminal)));
    }
    // With `textmode` in gpg.conf, gpg would sign an inner tar as if it were lines of text.
    command.args(["--armor", "--no-textmode", "--digest-algo", "SHA512"]);
    command.args(["--local-user", name, kind]);
    command
}

fn sign(command: &mut Command, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
    let _slot = SIGNERS.take();
    Ok(Started::new(command)?.pipe_through(content)?.0)
}

fn sign_nothing(command: &mut Command) -> Result<Vec<u8>> {
    sign(command, &mut io::empty())
}

fn keep_unlocked(name: &str) -> Result<Keepalive> {
    let (keyring, name) = (Keyring::of_user(), name.to_owned());
    Keepalive::start(keyring.program("gpgconf"), move || {
        let mut command = signing(&keyring, &name, Some("error"), DETACHED);
        // A failure is left for the next save to report. A new agent would know no passphrase.
        sign_nothing(command.arg("--no-autostart")).ok();
    })
}

fn cannot_sign(name: &str, error: Error) -> Error {
    error.about(format_args!("cannot sign with the key {name}"))
}
