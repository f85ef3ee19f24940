//! Signing and verifying through the user's `gpg`. However many threads call, only a few `gpg`
//! processes run at once.

mod keepalive;
mod key;
mod keyring;
mod output;
mod snapshot;

pub use self::key::Key;
pub use self::keyring::Keyring;
pub use self::snapshot::{KeyStore, Snapshot};
