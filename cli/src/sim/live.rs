//! Sends a trace through a real pool: a daemon, a forked backend and a sparse relation.

use std::path::Path;

use pagepool::{Backend, Error};
use pagepool_cli_support::args::PoolArgs;
use pagepool_cli_support::backends::{Channel, Host, Needs, Role, Scratch};
use pagepool_cli_support::output::Failure;
use pagepool_policies::Builtin;
use pagepool_sim::trace::Totals;

use super::Row;
use super::source::Source;

const RELATION: &str = "trace";

/// Half of what ext4 allows in a file of the smallest pages.
const MAX_REAL_BLOCKS: u32 = 1 << 31;

/// Reads the trace once. If one relation can have each page at its own block, also gives its length.
pub fn survey(source: &mut Source) -> Result<(Totals, Option<u32>), Failure> {
    let (mut least, mut most) = (u64::MAX, 0);
    let totals = source.read(|_, keys| {
        keys.iter().for_each(|&key| (least, most) = (least.min(key), most.max(key)));
        Ok(())
    })?;
    let fits = least >> 32 == most >> 32 && (most as u32) < MAX_REAL_BLOCKS;
    Ok((totals, fits.then(|| most as u32 + 1)))
}

pub fn run(
    dir: Option<&Path>,
    pool: PoolArgs,
    source: &mut Source,
    totals: Totals,
    real_blocks: Option<u32>,
) -> Result<Row, Failure> {
    // The pages are holes in the file, so the smallest size spares memory and copying.
    let needs =
        Needs { role: ROLE, default_frames: 1, backends: 1, settings: &[("page_size", "4kB")] };
    let host = Host::open(dir, pool, &needs)?;
    let policy = Builtin::by_name(&host.pool()?.policy);
    let real_blocks = real_blocks.filter(|_| policy.is_some_and(Builtin::uses_neighbours));
    let scratch = Scratch::sparse(&host, RELATION, real_blocks.unwrap_or(totals.pages))?;
    let mut crew = host.fork(1, |_| scratch.name())?;
    let before = host.pool()?;
    if before.reads > 0 {
        tracing::warn!("this daemon's pool has been used, so misses may differ from a fresh one's");
    }
    let mut refused = 0;
    source.read(|numbers, keys| {
        let real = real_blocks.map(|_| Vec::from_iter(keys.iter().map(|&key| key as u32)));
        let blocks = real.as_deref().unwrap_or(numbers);
        refused += crew
            .ask::<u64>(0, &blocks)
            .map_err(|failure| pagepool_sim::Error::new(failure.message()))?;
        Ok(())
    })?;
    let misses = host.pool()?.reads - before.reads + refused;
    Ok(Row { policy: before.policy, frames: host.frames()?, requests: totals.requests, misses })
}

pub const ROLE: Role = Role {
    name: "sim",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value::<String>(job)?),
};

/// The backend's role: reads each chunk's blocks, and answers with how many the pool refused.
fn work(backend: &Backend, channel: &mut Channel, relation: &str) -> Result<(), Failure> {
    let relation = backend.open(relation)?;
    while let Some(blocks) = channel.receive_unless_closed::<Vec<u32>>()? {
        let mut refused = 0u64;
        for block in blocks {
            match relation.pin(block) {
                Ok(_) => {}
                Err(Error::PoolFull { .. }) => refused += 1,
                Err(error) => return Err(error.into()),
            }
        }
        channel.send(&refused)?;
    }
    Ok(())
}
