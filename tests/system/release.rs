//! What `scripts/dist` makes.
