//! Runs a sample through every policy at five sizes.

use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::Policy;
use pagepool_shmem::limits;
use pagepool_sim::Simulation;
use rayon::prelude::*;
use serde::Serialize;

use super::sample::Sample;

/// The sizes, in quarters of the present one.
const QUARTERS: [u64; 5] = [1, 2, 4, 8, 16];

#[derive(Clone, Serialize)]
pub struct Prediction {
    pub policy: &'static str,
    pub frames: u64,
    pub hit_ratio: f64,
    /// How much higher it could be once the frames beyond the present size had filled.
    pub unsettled: f64,
    /// If not, a miss in a full pool is an error, so it is never advised.
    #[serde(skip)]
    pub evicts: bool,
}

fn predict(sample: &Sample, policy: Policy, frames: u64) -> Prediction {
    let scaled = (frames as f64 * sample.share).round().max(1.0) as u32;
    let mut simulation = Simulation::with_policy(policy, scaled);
    simulation.feed_with_keys(&sample.resident.blocks, &sample.resident.keys);
    let at_start = simulation.misses();
    simulation.feed_with_keys(&sample.recorded.blocks, &sample.recorded.keys);
    let misses = simulation.misses() - at_start;
    // A pool that was not full has evicted nothing that a larger one would have kept.
    let into_new_frames = if sample.pool.free == 0 && frames > sample.pool.nbuffers {
        u64::from(scaled).saturating_sub(at_start).min(misses)
    } else {
        0
    };
    let ratio = |count: u64| (count as f64 / sample.fair_length.max(1.0)).min(1.0);
    Prediction {
        policy: policy.name(),
        frames,
        hit_ratio: 1.0 - ratio(misses),
        unsettled: ratio(into_new_frames),
        evicts: policy.evicts(),
    }
}

/// By policy, the pool's own first, and then by size. None if the pool was idle.
pub fn predictions(
    sample: &Sample,
    own: Policy,
    candidates: &[Policy],
) -> Result<Vec<Prediction>, Failure> {
    if sample.recorded.blocks.is_empty() {
        return Ok(Vec::new());
    }
    let mut policies = vec![own];
    for &candidate in candidates {
        if policies.iter().all(|policy| policy.name() != candidate.name()) {
            policies.push(candidate);
        }
    }
    let frames = sample.pool.nbuffers;
    let least = frames.min(limits::MIN_POOL_FRAMES.into());
    let sizes = QUARTERS.map(|quarters| frames * quarters / 4).into_iter();
    let sizes = sizes.filter(|size| (least..=(*limits::FRAMES.end()).into()).contains(size));
    let runs = Vec::from_iter(
        policies.iter().flat_map(|&policy| sizes.clone().map(move |size| (policy, size))),
    );
    let threads = rayon::ThreadPoolBuilder::new().build()?;
    Ok(threads.install(|| {
        runs.par_iter()
            .with_max_len(1)
            .map(|&(policy, size)| predict(sample, policy, size))
            .collect()
    }))
}
