//! Where Portage looks for a package.

pub use crate::store::place::Place;
