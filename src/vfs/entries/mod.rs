//! The editable content of a folder: entries, open files, scratch files, and the rules for when an
//! edit becomes a save.
//!
//! Each function here is given one [`Folder`], and a slot in it where it is about a file. It can
//! reach no other folder.

mod attributes;
mod buffer;
mod content;
mod folder;
mod listing;
mod lookup;
mod namespace;
mod node;
mod nodes;
mod outside;
mod rights;
mod save;
mod scratch;
mod slabs;
mod state;
mod unpacking;
mod values;

pub use self::attributes::{attributes, set_attributes};
pub use self::content::{Intent, open, read, resize, truncate, write};
pub use self::folder::{Folder, Shared};
pub use self::listing::Listings;
pub use self::lookup::{forget, lookup, prefetch};
pub use self::namespace::{create, rename, symlink, unlink};
pub use self::outside::follow;
pub use self::rights::{check_writable, open_edition};
pub use self::save::{close, flush, foresee, fsync, release, report_scratch_files};
pub use self::scratch::Creation;
