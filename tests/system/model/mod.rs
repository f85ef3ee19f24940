//! Random steps, compared with a simple model. `XPAKFS_SEEDS=N` tries more sequences.

mod operations;
mod shells;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("XPAKFS_SEEDS").map_or(6, |seeds| seeds.parse().unwrap())
}
