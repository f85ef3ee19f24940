//! What a package's entries mean to Portage, and what it would reject in them.
//!
//! Where Portage and the Package Manager Specification (PMS) differ, this follows Portage.

mod atom;
mod eapi;
mod evaluate;
mod faults;
mod flags;
mod groups;
mod names;
mod problem;
mod rules;

pub use self::evaluate::evaluated;
pub use self::faults::{faults, new_faults};
pub use self::flags::Profile;
pub use self::names::Identity;
