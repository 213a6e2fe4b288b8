//! The commands of `ctl` that watch a running daemon.

pub mod advise;
pub mod metrics;
mod recording;
mod signals;
pub mod top;
pub mod trace;

use pagepool::PoolStats;

fn accesses(pool: &PoolStats) -> u64 {
    pool.hits + pool.reads
}
