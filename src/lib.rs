//! Read and edit the metadata of Gentoo binary packages (xpak and gpkg) and read that of RPMs,
//! with no mount. The `xpakfs` filesystem is built on this library, and a save here is the
//! same: atomic, durable, with the payload untouched and Portage's index kept right.
//!
//! ```
//! # fn main() -> std::io::Result<()> {
//! # let dir = tempfile::tempdir()?;
//! let path = dir.path().join("foo-1.0.xpak");
//! std::fs::write(&path, b"XPAKPACK\0\0\0\0\0\0\0\0XPAKSTOP")?; // a package with no entries
//!
//! let package = xpakfs::Package::open(&path)?;
//! package.write("RDEPEND", "dev-libs/new\n")?;
//! assert_eq!(package.names()?, [b"RDEPEND"]);
//! assert_eq!(package.read("RDEPEND")?.as_deref(), Some(&b"dev-libs/new\n"[..]));
//!
//! package.remove("RDEPEND")?;
//! assert_eq!(package.read("RDEPEND")?, None);
//! # Ok(())
//! # }
//! ```

mod cache;
mod check;
mod cli;
mod error;
mod format;
mod fuse;
mod moves;
mod package;
mod parallel;
mod store;
mod text;
mod vfs;

#[doc(hidden)]
pub use cli::run;
pub use package::Package;
