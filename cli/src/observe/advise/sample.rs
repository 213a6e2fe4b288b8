//! Each pool's accesses to a random share of its pages. A pool that is smaller by the same share misses
//! as often on them (Waldspurger et al., "Efficient MRC Construction with SHARDS", FAST 2015).

use std::ops::ControlFlow;
use std::time::Duration;

use foldhash::HashMap;
use pagepool::PoolStats;
use pagepool_admin::{Census, Statistics};
use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::Cluster;
use pagepool_engine::pools::Record;

use crate::observe::accesses;
use crate::observe::recording::Recording;

const SCALED_FRAMES: f64 = 16_384.0;
/// The recording ends once one pool has this many accesses, or all have eight times as many.
const ENOUGH: usize = 2_000_000;

#[derive(Default)]
pub struct Accesses {
    /// Pages are numbered from 0, in the order of their first sight.
    pub blocks: Vec<u32>,
    /// The relation and the block of each.
    pub keys: Vec<u64>,
}

impl Accesses {
    fn add(&mut self, number: Option<u32>, record: Record) {
        self.blocks.extend(number);
        self.keys.extend(number.map(|_| record.page));
    }
}

pub struct Sample {
    /// At the start.
    pub pool: PoolStats,
    pub share: f64,
    /// What was in the pool at the start, as accesses that would put it there.
    pub resident: Accesses,
    pub recorded: Accesses,
    /// By the pool's own counters, which cover all pages.
    pub accesses: u64,
    pub hits: u64,
    /// What `recorded` would have if every page were as popular as the next.
    pub fair_length: f64,
    numbers: HashMap<u64, u32>,
}

impl Sample {
    fn number(&mut self, record: Record) -> Option<u32> {
        let next = self.numbers.len() as u32;
        record.is_in_sample(self.share).then(|| *self.numbers.entry(record.page).or_insert(next))
    }
}

/// Gives the samples, the time taken and the records dropped.
pub fn take(
    cluster: &Cluster,
    duration: Duration,
    share: Option<f64>,
) -> Result<(Vec<Sample>, Duration, u64), Failure> {
    let recording = Recording::prepare(cluster)?;
    let (mut samples, mut places) = (Vec::new(), [None; 256]);
    for pool in cluster.stats().pools.into_iter().filter(|pool| pool.nbuffers > 0) {
        if let Some(number) = cluster.pool_number(pool.oid) {
            places[usize::from(number)] = Some(samples.len());
        }
        let share = share.unwrap_or((SCALED_FRAMES / pool.nbuffers as f64).min(1.0));
        let (resident, recorded, numbers) = Default::default();
        samples.push(Sample {
            pool,
            share,
            resident,
            recorded,
            accesses: 0,
            hits: 0,
            fair_length: 0.0,
            numbers,
        });
    }
    // Those that have had a hit come again, so that every policy prefers them.
    for is_again in [false, true] {
        for (record, _) in cluster.resident_pages().filter(|&(_, usage)| !is_again || usage > 0) {
            if let Some(sample) = places[usize::from(record.pool)].map(|place| &mut samples[place])
            {
                let number = sample.number(record);
                sample.resident.add(number, record);
            }
        }
    }

    let widest = samples.iter().map(|sample| sample.share).fold(0.0, f64::max);
    let (before, mut after, mut received) = (cluster.stats().pools, Vec::new(), 0u64);
    let consume = |records: &[Record]| {
        received += records.len() as u64;
        for &record in records {
            if let Some(sample) = places[usize::from(record.pool)].map(|place| &mut samples[place])
            {
                let number = sample.number(record);
                sample.recorded.add(number, record);
            }
        }
        let lengths = || samples.iter().map(|sample| sample.recorded.blocks.len());
        let is_enough =
            lengths().any(|length| length >= ENOUGH) || lengths().sum::<usize>() >= 8 * ENOUGH;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    };
    let (taken, dropped) =
        recording.run(widest, duration, consume, || after = cluster.stats().pools)?;

    let kept = received as f64 / (received + dropped).max(1) as f64;
    for sample in &mut samples {
        let find =
            |pools: &[PoolStats]| pools.iter().find(|pool| pool.oid == sample.pool.oid).cloned();
        if let Some((before, after)) = find(&before).zip(find(&after)) {
            sample.accesses = accesses(&after).saturating_sub(accesses(&before));
            sample.hits = after.hits.saturating_sub(before.hits);
        }
        // A few hot pages in or out of the sample change its length a lot, and its misses hardly at all.
        sample.fair_length = if sample.share < 1.0 {
            sample.accesses as f64 * sample.share * kept
        } else {
            sample.recorded.blocks.len() as f64
        };
    }
    Ok((samples, taken, dropped))
}
