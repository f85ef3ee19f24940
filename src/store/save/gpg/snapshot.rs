//! A private copy of a keyring's public files. Even to verify, gpg makes lock files, creates what
//! is missing and compacts the keybox, so only a copy leaves the keyring untouched.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io::ErrorKind;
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

pub struct Snapshot {
    keyring: Keyring,
    dir: TempDir,
}

impl Snapshot {
    /// Copies the files of `original` that pass `check_readable`.
    pub fn of(original: &Keyring, check_readable: impl Fn(&Path) -> Result<()>) -> Result<Self> {
        let (home, dir) = (original.dir(), TempDir::with_prefix("xpakfs-keyring-")?);
        for name in public_files(&home) {
            let path = home.join(&name);
            let content = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => Err(Error::from(error)),
                Ok(content) => check_readable(&path).map(|()| content),
            };
            match content {
                Ok(content) => fs::write(dir.path().join(name), content)?,
                Err(error) if ESSENTIAL.iter().any(|it| name == Path::new(it)) => {
                    return Err(error.about(name.display()));
                }
                Err(_) => {}
            }
        }
        // Portage passes this too, so a trustdb that is out of date counts as it is.
        let mut options = vec!["--no-auto-check-trustdb".into()];
        // The daemon keyboxd serves such a keyring's keys, and gpg itself opens only the trustdb.
        let home = if home.join("public-keys.d").exists() {
            options.extend(["--trustdb-name".into(), dir.path().join(TRUSTDB).into()]);
            home
        } else {
            dir.path().to_owned()
        };
        let keyring = Keyring::new(Some(home), options);
        Ok(Self { keyring, dir })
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
        pipe_through(command.args(["--yes", "--check-trustdb"]), &mut &b""[..])?;
        updated.keys()
    }
}

/// The files that gpg may read to verify. `gpg.conf` can name further keyrings beside itself.
fn public_files(home: &Path) -> BTreeSet<PathBuf> {
    let is_keyring = |name: &PathBuf| {
        let extension = name.extension().unwrap_or_default();
        (extension == "kbx" || extension == "gpg") && name != Path::new("secring.gpg")
    };
    let listed = fs::read_dir(home).into_iter().flatten().flatten();
    let listed = listed.map(|child| PathBuf::from(child.file_name()));
    let usual = ESSENTIAL.into_iter().chain(OPTIONAL).map(PathBuf::from);
    listed.filter(is_keyring).chain(usual).collect()
}
