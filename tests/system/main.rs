//! Tests of the built command, through real mounts, real editors and the real Portage.
//! `scripts/test` installs what they need.

mod bad_input;
mod barrier;
mod check;
mod clients;
mod closing;
mod command;
mod corpus;
mod crashes;
mod deps;
mod editors;
mod environment;
mod faults;
mod files;
mod folders;
mod formats;
mod guest;
mod history;
mod image;
mod index;
mod interrupts;
mod ioctl;
mod layouts;
mod load;
mod manual;
mod model;
mod moves;
mod outside;
mod portage;
mod release;
mod removing;
mod rpm;
mod signed;
mod support;
mod users;
mod writers;
