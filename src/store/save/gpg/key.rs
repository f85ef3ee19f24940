//! A secret key, and signing with it.

use std::env;
use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use nix::unistd::ttyname;
use parking_lot::Mutex;

use super::keepalive::Keepalive;
use super::keyring::Keyring;
use crate::error::{Errno, Error, Result};
use crate::format::signature::{Signature, Signer, Verifier};
use crate::format::{Started, pipe_through};
use crate::parallel::{Slot, Slots};
use crate::store::disk::file::retry_if_stale;

/// gpg-agent runs out of secure memory when some eight callers use a protected RSA key at once,
/// and other programs may be among them. The agent uses one core, so more would gain little.
static SIGNERS: Slots = Slots::new(3);
/// The runs of gpg that have been started early, and wait for their input.
static WAITING: Slots = Slots::new(1);

/// How long to wait for gpg where it may be held up by a prompt that nobody answers.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
enum Form {
    Detached,
    Inline,
}

/// What gpg does when it needs a passphrase.
#[derive(Clone, Copy)]
enum PinentryMode {
    /// Has the agent start a pinentry.
    Ask,
    /// Reads the `passphrase-file` of gpg.conf, and fails if there is none.
    Loopback,
    /// Fails.
    Error,
}

/// A key that has been seen to sign. While it exists, gpg-agent keeps its passphrase.
pub struct Key {
    keyring: Keyring,
    name: String,
    sample: Signature,
    cosigners: Vec<Signature>,
    /// Set once gpg may no longer ask for the passphrase.
    pinentry_mode: OnceLock<PinentryMode>,
    /// False from an unanswered `ask_pinentry` until the key signs again.
    may_ask: Mutex<bool>,
    _keepalive: Keepalive,
}

impl Key {
    /// Fails unless the key can sign right now. gpg-agent asks for a passphrase here, if need be.
    pub fn new(name: &str) -> Result<Self> {
        let keyring = Keyring::of_user();
        let signed = sign_nothing(&mut signing(&keyring, name, None, Form::Inline));
        let (mut signatures, _text) = signed
            .and_then(|signed| keyring.verify_inline(&signed))
            .map_err(|error| naming_keyring(cannot_sign(name, error), &keyring))?;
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
            may_ask: Mutex::new(true),
            _keepalive: keep_unlocked(name)?,
        })
    }

    /// From now on, signing does not wait for a person to give the passphrase.
    pub fn stop_prompting(&self) {
        let try_mode = |mode| {
            let mut command = signing(&self.keyring, &self.name, Some(mode), Form::Detached);
            sign_nothing(&mut command).map(|_| mode)
        };
        // An agent may forbid the loopback mode.
        match try_mode(PinentryMode::Loopback).or_else(|_| try_mode(PinentryMode::Error)) {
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
        // While a prompt stays open, gpg-agent holds up each use of the key for a minute.
        let may_be_held_up = !*self.may_ask.lock();
        let mode = self.pinentry_mode.get();
        if may_be_held_up && mode.is_some_and(|&mode| !self.signs_in_time(mode)) {
            let cause = Error::new(Errno::NOKEY, "it has not signed since its last failure");
            return Err(self.failure(Errno::NOKEY, cause));
        }
        retry_if_stale(|| self.sign_detached(&mut io::empty())).map(drop)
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
        let start = |slot| Some((Started::new(&mut self.command(Form::Inline)).ok()?, slot));
        HeadStart {
            key: self,
            waiting: Mutex::new(WAITING.try_take().and_then(start)),
        }
    }

    fn command(&self, form: Form) -> Command {
        let pinentry_mode = self.pinentry_mode.get().copied();
        signing(&self.keyring, &self.name, pinentry_mode, form)
    }

    /// Gives a pinentry that answers by itself, such as one that reads a wallet, one short chance
    /// to unlock the key again.
    fn ask_pinentry(&self) -> bool {
        let mut may_ask = self.may_ask.lock();
        *may_ask =
            *may_ask && self.pinentry_mode.get().is_some() && self.signs_in_time(PinentryMode::Ask);
        *may_ask
    }

    fn signs_in_time(&self, pinentry_mode: PinentryMode) -> bool {
        let _slot = SIGNERS.take();
        let run = || -> io::Result<bool> {
            let mut command = signing(
                &self.keyring,
                &self.name,
                Some(pinentry_mode),
                Form::Detached,
            );
            // A pinentry that would ask a person fails at once on these. Without them the agent
            // would pick a terminal or a display of its own.
            command.args(["--ttyname", "/dev/null/none", "--display", "none"]);
            command.stdin(Stdio::null());
            let mut gpg = (command.stdout(Stdio::null()).stderr(Stdio::null())).spawn()?;
            let started = Instant::now();
            while gpg.try_wait()?.is_none() && started.elapsed() < PATIENCE {
                thread::sleep(PATIENCE / 500);
            }
            gpg.kill().and(gpg.wait()).map(|status| status.success())
        };
        run().unwrap_or(false)
    }

    /// Names the remedy for a failure to sign. If the pinentry has unlocked the key instead, the
    /// error is ESTALE, which makes the save start again.
    fn explain(&self, signed: Result<Vec<u8>>) -> Result<Vec<u8>> {
        match signed {
            Ok(_) => *self.may_ask.lock() = true,
            Err(error) if self.ask_pinentry() => return Err(self.failure(Errno::STALE, error)),
            Err(error) => return Err(self.failure(Errno::NOKEY, error)),
        }
        signed
    }

    fn failure(&self, errno: Errno, cause: Error) -> Error {
        let name = &self.name;
        let error = cannot_sign(&self.name, cause);
        let remedy = format!("if it is locked, run: echo | gpg --clearsign -u '{name}'");
        Error::new(errno, format_args!("{error}; {remedy}"))
    }
}

impl Signer for Key {
    fn sign_detached(&self, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
        self.explain(sign(&mut self.command(Form::Detached), content))
    }

    fn sign_inline(&self, mut text: &[u8]) -> Result<Vec<u8>> {
        self.explain(sign(&mut self.command(Form::Inline), &mut text))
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
        self.key.explain(signed.map(|(signed, _)| signed))
    }
}

/// The command that signs its standard input.
fn signing(
    keyring: &Keyring,
    name: &str,
    pinentry_mode: Option<PinentryMode>,
    form: Form,
) -> Command {
    let mut command = keyring.gpg();
    if let Some(mode) = pinentry_mode {
        command.arg("--pinentry-mode").arg(match mode {
            PinentryMode::Ask => "ask",
            PinentryMode::Loopback => "loopback",
            PinentryMode::Error => "error",
        });
    } else if env::var_os("GPG_TTY").is_none() {
        // gpg's standard input is our pipe, so gpg cannot tell where to ask for a passphrase.
        let terminal = ttyname(io::stdin()).or_else(|_| ttyname(io::stderr()));
        command.envs(terminal.map(|terminal| ("GPG_TTY", terminal)));
    }
    // With `textmode` in gpg.conf, gpg would sign an inner tar as if it were lines of text.
    command.args(["--armor", "--no-textmode", "--digest-algo", "SHA512"]);
    command.args(["--local-user", name]).arg(match form {
        Form::Detached => "--detach-sign",
        Form::Inline => "--clearsign",
    });
    command
}

fn sign(command: &mut Command, content: &mut (dyn Read + Send)) -> Result<Vec<u8>> {
    let _slot = SIGNERS.take();
    let (signed, _messages) = pipe_through(command, content)?;
    Ok(signed)
}

fn sign_nothing(command: &mut Command) -> Result<Vec<u8>> {
    sign(command, &mut io::empty())
}

fn keep_unlocked(name: &str) -> Result<Keepalive> {
    let keyring = Keyring::of_user();
    let name = name.to_owned();
    Keepalive::start(keyring.program("gpgconf"), move || {
        let mut command = signing(&keyring, &name, Some(PinentryMode::Error), Form::Detached);
        // A failure is left for the next save to report. A new agent would know no passphrase.
        sign_nothing(command.arg("--no-autostart")).ok();
    })
}

/// Portage has a setting of its own for the keyring, so gpg often looks in another than was meant.
fn naming_keyring(error: Error, keyring: &Keyring) -> Error {
    let dir = keyring.dir();
    let hint = format!(
        "the keyring was {}, and GNUPGHOME can name another",
        dir.display()
    );
    Error::new(error.errno(), format_args!("{error}; {hint}"))
}

fn cannot_sign(name: &str, error: Error) -> Error {
    error.about(format_args!("cannot sign with the key {name}"))
}
