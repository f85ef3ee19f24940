//! Whether a binhost can meet its own dependencies.
