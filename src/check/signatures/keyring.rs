//! The keyring as emerge would use it, and the faults for which no package is to blame.

use std::collections::HashMap;
use std::path::Path;
use std::sync::OnceLock;
use std::{env, fs};

use nix::unistd::{Group, User};
use rustix::process::geteuid;

use crate::check::finding::Remedy;
use crate::error::{Errno, Error};
use crate::format::signature::Standing;
use crate::store::Stamp;
use crate::store::disk::access::{Access, Caller};
use crate::store::save::gpg::{KeyStore, Keyring, Snapshot};

const MEND: Remedy =
    Remedy::Keyring("set GNUPGHOME to the keyring that clients use, and try gpg --list-keys");
const SHARE: Remedy = Remedy::Keyring("let everyone read it with chmod a+rX");
const CHECK_TRUSTDB: Remedy =
    Remedy::Keyring("run gpg --check-trustdb on that keyring, as its owner");

/// What is wrong with the keyring, and the way out.
pub type Fault = (String, Remedy);

/// A keyring with which gpg can verify.
pub struct ClientKeyring {
    snapshot: Snapshot,
    keys: HashMap<String, Standing>,
    keys_after_update: OnceLock<HashMap<String, Standing>>,
}

impl ClientKeyring {
    pub fn open(keyring: &Keyring) -> Result<Self, Fault> {
        let mend = |problem: &str| (problem.to_owned(), MEND);
        let dir = keyring.dir();
        let real_dir = dir.canonicalize().map_err(|error| failure(&error.into()))?;
        let reader = unprivileged_reader(&dir, &real_dir);
        let check = |path: &Path, wanted| match &reader {
            Some((name, caller)) => match caller.check(&path.canonicalize()?, wanted) {
                Ok(_) => Ok(()),
                Err(error) => Err(error.about(format_args!("emerge verifies as {name}"))),
            },
            None => Ok(()),
        };
        let snapshot = check(&real_dir, Access::EXEC_OK)
            .and_then(|()| Snapshot::of(keyring, |path| check(path, Access::READ_OK)))
            .map_err(|error| match error.errno() {
                // Any other keyring may hold secret keys, and is right to be private.
                Errno::ACCESS if reader.is_some() => (unusable(&error), SHARE),
                _ => failure(&error),
            })?;

        let trustdb = snapshot.trustdb();
        let keys = snapshot.keyring().keys();
        if let (Some(store), Some((user, _))) = (snapshot.store(), &reader) {
            let store_dir = Some(real_dir.join(store.dir_name())).filter(|dir| dir.exists());
            check(store_dir.as_ref().unwrap_or(&real_dir), Access::WRITE_OK)
                .map_err(|_| unwritable(store, user))?;
        }
        let keys = keys.map_err(|error| failure(&error))?;
        if keys.is_empty() {
            return Err(mend("the keyring holds no keys"));
        }
        let configuration = snapshot.keyring().configuration();
        if let Some(line) = configuration.lines().find(|line| is_obstructive(line)) {
            return Err(mend(&format!(
                "gpg.conf has {line}, with which emerge accepts no signature"
            )));
        }
        // gpg had to write the trustdb, and emerge runs gpg as a user who cannot do that.
        if snapshot.trustdb() != trustdb {
            return Err(outdated_trustdb());
        }
        Ok(Self {
            snapshot,
            keys,
            keys_after_update: OnceLock::new(),
        })
    }

    pub fn keyring(&self) -> &Keyring {
        self.snapshot.keyring()
    }

    /// The fault, if the key is untrusted only because the trustdb is out of date.
    pub fn fault_that_explains_distrust(&self, key: &str) -> Option<Fault> {
        let update = || self.snapshot.keys_after_update().unwrap_or_default();
        let trusts = |keys: &HashMap<_, _>| keys.get(key) == Some(&Standing::Trusted);
        (!trusts(&self.keys) && trusts(self.keys_after_update.get_or_init(update)))
            .then(outdated_trustdb)
    }
}

/// The fault for a keyring that cannot be read, or a gpg that cannot run.
pub fn failure(error: &Error) -> Fault {
    (unusable(error), MEND)
}

fn unusable(error: &Error) -> String {
    format!("the keyring cannot be used: {error}")
}

/// The fault for a store that `user`, as whom emerge verifies, cannot write.
fn unwritable(store: KeyStore, user: &str) -> Fault {
    let (writer, advice) = match store {
        KeyStore::Keyboxd => (
            "with use-keyboxd, gpg",
            "export the keys, take use-keyboxd out of common.conf, then import and trust them",
        ),
        KeyStore::Sequoia => (
            "Sequoia's gpg",
            "verify with GnuPG, or set GPG_VERIFY_USER_DROP=\"\" in make.conf",
        ),
    };
    let dir = store.dir_name();
    let problem = format!("{writer} must write to {dir}, but emerge verifies as {user}");
    (problem, Remedy::Keyring(advice))
}

fn outdated_trustdb() -> Fault {
    let problem = "the keyring's trustdb is missing or out of date, and emerge does not update it";
    (problem.to_owned(), CHECK_TRUSTDB)
}

/// Whether a line of gpg.conf keeps gpg from reading a signature, or from reporting its trust.
fn is_obstructive(line: &str) -> bool {
    let words: Vec<_> = line.split_whitespace().collect();
    matches!(
        *words,
        ["trust-model", "always"] | ["always-trust" | "no-armor"]
    )
}

/// The user as whom emerge verifies, if this is Portage's own keyring and emerge runs as root.
fn unprivileged_reader(dir: &Path, real_dir: &Path) -> Option<(String, Caller)> {
    let is_portages = |dir: &&Path| dir.ends_with("etc/portage/gnupg");
    let make_conf = [dir, real_dir].into_iter().find(is_portages)?;
    let make_conf = fs::read_to_string(make_conf.with_file_name("make.conf")).unwrap_or_default();
    // In a prefix that belongs to a user, emerge runs as that user and stays so.
    if !geteuid().is_root() && Stamp::of(real_dir).ok()?.uid != 0 {
        return None;
    }
    let name = setting(&make_conf, "GPG_VERIFY_USER_DROP").unwrap_or("nobody".into());
    let group = setting(&make_conf, "GPG_VERIFY_GROUP_DROP").unwrap_or("nogroup".into());
    let user = User::from_name(&name).ok()??;
    let group = Group::from_name(&group).ok().flatten();
    let gid = group.map_or(user.gid, |group| group.gid);
    Some((name, Caller::new(user.uid.as_raw(), gid.as_raw(), None)))
}

/// A one-word variable of Portage's, from the environment or else from make.conf.
fn setting(make_conf: &str, name: &str) -> Option<String> {
    env::var(name).ok().or_else(|| {
        let mut lines = make_conf.lines().rev();
        let value = lines.find_map(|line| line.trim().strip_prefix(name)?.strip_prefix('='))?;
        let word = value.split([' ', '\t']).next().unwrap_or_default();
        Some(word.trim_matches(['"', '\'']).to_owned())
    })
}
