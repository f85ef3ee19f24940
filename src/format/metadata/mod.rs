//! What a package's entries mean to Portage, and what it would reject in them.
//!
//! Where Portage and the Package Manager Specification (PMS) differ, this follows Portage.

mod atom;
mod eapi;
mod evaluate;
mod faults;
mod flags;
mod groups;
mod json;
mod names;
mod problem;
mod rules;
mod sonames;
mod updates;
mod version;

pub use self::atom::Atom;
pub use self::eapi::Eapi;
pub use self::evaluate::{Term, UNSATISFIABLE, evaluated, evaluated_harmlessly, settled};
pub use self::faults::{faults, new_faults};
pub use self::flags::{BuiltFlags, Profile};
pub use self::names::{Identity, is_category, package_of};
pub use self::rules::bounded_text;
pub use self::sonames::sonames;
pub use self::updates::{Form, Updates};
pub use self::version::{Version, split_version};
