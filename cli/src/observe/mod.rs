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

pub fn log_line(log: &pagepool::LogStats) -> String {
    let [written, unflushed, replay] =
        [log.written_bytes, log.unflushed_bytes, log.replay_bytes].map(pagepool_text::rounded_size);
    format!(
        "log: {written} written, {unflushed} unflushed, {replay} to replay, {} syncs",
        log.syncs
    )
}
