//! A private copy of a keyring's public files. Even to verify, gpg makes lock files, creates what
//! is missing and compacts the keybox, so only a copy leaves the keyring untouched.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::keyring::Keyring;
use crate::error::{Error, Result};
use crate::format::pipe_through;
use crate::format::signature::Standing;

const TRUSTDB: &str = "trustdb.gpg";
/// gpg cannot verify if one of these exists and cannot be read.
const ESSENTIAL: [&str; 3] = ["pubring.kbx", "pubring.gpg", TRUSTDB];
const OPTIONAL: [&str; 3] = ["gpg.conf", "common.conf", "tofu.db"];

/// A database that takes the place of the keybox. gpg writes to either, even to look up a key.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyStore {
    /// That of GnuPG's daemon keyboxd.
    Keyboxd,
    /// That of Sequoia's gpg.
    Sequoia,
}

impl KeyStore {
    pub fn dir_name(self) -> &'static str {
        match self {
            Self::Keyboxd => "public-keys.d",
            Self::Sequoia => "pubring.cert.d",
        }
    }
}

pub struct Snapshot {
    keyring: Keyring,
    dir: TempDir,
}

impl Snapshot {
    /// Copies any [`KeyStore`] of `original`, and its other files that pass `check_readable`.
    pub fn of(original: &Keyring, check_readable: impl Fn(&Path) -> Result<()>) -> Result<Self> {
        let home = original.dir();
        let dir = TempDir::with_prefix("xpakfs-keyring-")?;
        for name in public_files(&home) {
            let path = home.join(&name);
            let content = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => Err(Error::from(error)),
                Ok(content) => check_readable(&path).map(|()| content),
            };
            match content {
                Ok(content) => fs::write(dir.path().join(name), content)?,
                Err(error) if ESSENTIAL.map(Path::new).contains(&&*name) => {
                    return Err(error.about(name.display()));
                }
                Err(_) => {}
            }
        }
        for path in stored_keys(&home) {
            // A store that cannot be read may be one that this gpg does not use.
            if let (Ok(name), Ok(content)) = (path.strip_prefix(&home), fs::read(&path)) {
                let copy = dir.path().join(name);
                fs::create_dir_all(copy.parent().unwrap_or(dir.path()))?;
                fs::write(copy, content)?;
            }
        }
        // Portage passes this too, so a trustdb that is out of date counts as it is.
        let options = vec!["--no-auto-check-trustdb".into()];
        let keyring = Keyring::new(Some(dir.path().to_owned()), options);
        Ok(Self { keyring, dir })
    }

    /// The store in which gpg has looked for keys, if gpg has run and that is no plain keybox.
    pub fn store(&self) -> Option<KeyStore> {
        let has = |store: KeyStore, extension: &str| {
            let mut files = children(&self.dir.path().join(store.dir_name()));
            files.any(|path| path.extension().is_some_and(|found| found == extension))
        };
        // The setting counts even if this gpg is too old for it, since that of a client is not.
        let common = fs::read_to_string(self.dir.path().join("common.conf")).unwrap_or_default();
        let is_configured = common.lines().any(|line| line.trim() == "use-keyboxd");
        if has(KeyStore::Sequoia, "sqlite") {
            Some(KeyStore::Sequoia)
        } else {
            (is_configured || has(KeyStore::Keyboxd, "lock")).then_some(KeyStore::Keyboxd)
        }
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// The bytes of the copy's trustdb, if it has one.
    pub fn trustdb(&self) -> Option<Vec<u8>> {
        fs::read(self.dir.path().join(TRUSTDB)).ok()
    }

    /// What [`Keyring::keys`] would say after `gpg --check-trustdb`. The snapshot stays as it is.
    pub fn keys_after_update(&self) -> Result<HashMap<String, Standing>> {
        let trustdb = self.dir.path().join("updated-trustdb");
        fs::write(&trustdb, self.trustdb().unwrap_or_default())?;
        let options = vec!["--trustdb-name".into(), trustdb.into()];
        let updated = Keyring::new(Some(self.keyring.dir()), options);
        let mut command = updated.gpg();
        pipe_through(command.args(["--yes", "--check-trustdb"]), &mut io::empty())?;
        updated.keys()
    }
}

impl Drop for Snapshot {
    /// Ends the daemon that gpg has started for the copy. Its sockets may be below `/run/user`.
    fn drop(&mut self) {
        if self.store() == Some(KeyStore::Keyboxd) {
            for arguments in [&["--kill", "keyboxd"][..], &["--remove-socketdir"]] {
                let mut gpgconf = self.keyring.program("gpgconf");
                pipe_through(gpgconf.args(arguments), &mut io::empty()).ok();
            }
        }
    }
}

/// The files that gpg may read to verify. `gpg.conf` can name further keyrings beside itself.
fn public_files(home: &Path) -> BTreeSet<PathBuf> {
    let is_keyring = |name: &PathBuf| {
        let extension = name.extension().unwrap_or_default();
        (extension == "kbx" || extension == "gpg") && name != Path::new("secring.gpg")
    };
    let listed = children(home).filter_map(|path| path.file_name().map(PathBuf::from));
    let usual = ESSENTIAL.into_iter().chain(OPTIONAL).map(PathBuf::from);
    listed.filter(is_keyring).chain(usual).collect()
}

/// The files of each [`KeyStore`], without the locks and caches, which gpg makes again.
fn stored_keys(home: &Path) -> impl Iterator<Item = PathBuf> {
    let sequoia = children(&home.join(KeyStore::Sequoia.dir_name()));
    // Each key is a file in a directory that is named after the start of its fingerprint.
    let sequoia = sequoia.flat_map(|path| children(&path).chain([path]));
    let sequoia = sequoia.filter(|path| path.extension().is_none() && path.is_file());
    sequoia.chain([home.join(KeyStore::Keyboxd.dir_name()).join("pubring.db")])
}

/// Nothing if `dir` cannot be listed.
fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let listed = fs::read_dir(dir).into_iter().flatten().flatten();
    listed.map(|child| child.path())
}
