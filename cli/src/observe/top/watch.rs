//! What `top` knows: the segment's counters, an interval apart, and a short recording in each.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::Instant;

use pagepool::{CacheStats, LogStats, PoolStats};
use pagepool_admin::{BackendInfo, Census, FrameUse, Recorder, RelationInfo, Statistics};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::pools::Record;
use pagepool_shmem::Phase;

/// The recording pauses for the rest of an interval once it has this many accesses.
const SAMPLE: usize = 8192;
const HISTORY: usize = 500;

/// Events a second.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub hits: f64,
    pub reads: f64,
    pub writes: f64,
}

impl Rates {
    pub fn accesses(self) -> f64 {
        self.hits + self.reads
    }

    pub fn hit_percent(self) -> Option<f64> {
        (self.accesses() > 0.0).then(|| 100.0 * self.hits / self.accesses())
    }
}

/// The latest update. Relations and backends have their accesses a second, and the busiest come first.
#[derive(Default)]
pub struct Moment {
    pub page_size: u32,
    pub pools: Vec<(PoolStats, Rates)>,
    pub caches: Vec<CacheStats>,
    pub log: LogStats,
    pub relations: Vec<(RelationInfo, f64)>,
    pub backends: Vec<(BackendInfo, f64)>,
    pub frames: Vec<FrameUse>,
}

pub struct Watch {
    pub dir: PathBuf,
    pub now: Moment,
    /// Of all pools together, the latest first.
    pub history: VecDeque<Rates>,
    /// Why there is nothing to show, or no rates of relations.
    pub problem: Option<String>,
    cluster: Option<Cluster>,
    recorder: Option<Recorder>,
    records: Vec<Record>,
    updated: Instant,
}

impl Watch {
    pub fn start(dir: &Path) -> pagepool::Result<Self> {
        let (now, history, records) = Default::default();
        let cluster = Some(Cluster::connect(dir)?);
        let mut watch = Self {
            dir: dir.to_owned(),
            now,
            history,
            problem: None,
            cluster,
            recorder: None,
            records,
            updated: Instant::now(),
        };
        watch.update();
        watch.history.clear();
        Ok(watch)
    }

    /// Call it often between updates.
    pub fn listen(&mut self) {
        if let Some(recorder) = self.recorder.as_mut().filter(|_| self.records.len() < SAMPLE) {
            recorder.read(&mut self.records, SAMPLE);
            if self.records.len() >= SAMPLE {
                recorder.set_share(0.0);
            }
        }
    }

    pub fn update(&mut self) {
        let seconds = std::mem::replace(&mut self.updated, Instant::now()).elapsed().as_secs_f64();
        let before = std::mem::take(&mut self.now);
        let is_served = |cluster: &Cluster| {
            cluster.phase() != Phase::Retired
                && cluster.lock_file().daemon_is_alive().unwrap_or(true)
        };
        let cluster = self.cluster.take().filter(is_served).map_or_else(
            || {
                self.recorder = None;
                Cluster::connect(&self.dir)
            },
            Ok,
        );
        match cluster {
            Ok(cluster) => {
                self.now = self.look(&cluster, &before, seconds);
                self.cluster = Some(cluster);
            }
            Err(error) => self.problem = Some(error.to_string()),
        }
    }

    fn look(&mut self, cluster: &Cluster, before: &Moment, seconds: f64) -> Moment {
        let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
        let pools = Vec::from_iter(cluster.stats().pools.into_iter().map(|pool| {
            let old = before
                .pools
                .iter()
                .map(|old| &old.0)
                .find(|old| old.oid == pool.oid)
                .unwrap_or(&pool);
            let rates = Rates {
                hits: rate(pool.hits, old.hits),
                reads: rate(pool.reads, old.reads),
                writes: rate(pool.writes, old.writes),
            };
            (pool, rates)
        }));
        let total = pools.iter().fold(Rates::default(), |sum, (_, it)| Rates {
            hits: sum.hits + it.hits,
            reads: sum.reads + it.reads,
            writes: sum.writes + it.writes,
        });
        self.history.push_front(total);
        self.history.truncate(HISTORY);

        cluster.reap_dead();
        let others =
            cluster.backends().into_iter().filter(|backend| backend.pid != std::process::id());
        let mut backends = Vec::from_iter(others.map(|backend| {
            let old = before.backends.iter().map(|old| &old.0).find(|old| old.slot == backend.slot);
            let accesses = rate(backend.accesses, old.unwrap_or(&backend).accesses);
            (backend, accesses)
        }));
        backends.sort_by_key(|(it, accesses)| {
            std::cmp::Reverse((
                it.waits_for.is_some(),
                *accesses as u64,
                it.pins,
                it.kind.is_client(),
            ))
        });

        let shares = self.shares_of_relations(cluster);
        let mut relations = Vec::from_iter(cluster.relations().into_iter().map(|relation| {
            let accesses = shares.get(&relation.id).map_or(0.0, |share| share * total.accesses());
            (relation, accesses)
        }));
        relations.sort_by_key(|(it, accesses)| std::cmp::Reverse((*accesses as u64, it.resident)));
        Moment {
            page_size: cluster.geometry().page_size,
            pools,
            caches: cluster.caches(),
            log: pagepool_admin::redo::stats(cluster),
            relations,
            backends,
            frames: cluster.frame_uses(),
        }
    }

    /// Ends this interval's recording and begins the next.
    fn shares_of_relations(&mut self, cluster: &Cluster) -> HashMap<u32, f64> {
        let (recorder, mut shares) =
            (self.recorder.take().map_or_else(|| Recorder::new(cluster, 0), Ok), HashMap::new());
        self.problem = recorder.as_ref().err().map(ToString::to_string);
        if let Ok(mut recorder) = recorder {
            recorder.read(&mut self.records, usize::MAX);
            recorder.set_share(1.0);
            self.recorder = Some(recorder);
        }
        let each = 1.0 / self.records.len() as f64;
        self.records
            .drain(..)
            .for_each(|record| *shares.entry(record.relation()).or_default() += each);
        shares
    }
}
