//! One file for each command, under its name.

pub mod check;
pub mod generate;
pub mod log;
pub mod mount;
pub mod r#move;
pub mod sign;
pub mod undo;
