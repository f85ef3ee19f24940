//! Safe file operations: directories, versions of files, locks, atomic replacement and rights.
//! Nothing here knows of packages.

pub mod access;
pub mod acl;
pub mod dir;
pub mod file;
pub mod interrupt;
pub mod leftover;
pub mod lock;
mod nfs;
pub mod process;
mod queue;
pub mod staged;
