//! The editable files of a folder, and the rules for when an edit becomes a save.
//!
//! `contents` is what a folder shows, as a state machine with no I/O. [`Folder`] keeps that in
//! step with the package on disk. A [`Handle`] is a file that is open for writing, and decides when
//! its writes are saved. No code here can reach another folder than the one that it is given.

mod backups;
mod buffer;
mod claim;
mod closing;
mod contents;
mod environment;
mod folder;
mod handle;
mod listing;
mod namespace;
mod node;
mod nodes;
mod program;
mod reading;
mod scratch;
mod snapshot;
mod values;

pub use self::buffer::{Operation, Position};
pub use self::closing::Closing;
pub use self::environment::is_lookup_personal;
pub use self::folder::{Folder, Shared};
pub use self::handle::{Handle, Intent};
pub use self::listing::OpenFolders;
pub use self::namespace::{Occupied, create, rename, symlink, unlink};
pub use self::program::is_unmounting;
pub use self::reading::{find, lookup, open_for_reading, read};
pub use self::scratch::Creation;
