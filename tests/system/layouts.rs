//! Binhosts as operators have them: with links, snapshots and backups.
