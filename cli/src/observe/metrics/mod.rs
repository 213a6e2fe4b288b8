//! `ctl metrics`: the counters in Prometheus's text format.

mod serve;

use std::path::Path;

use pagepool::{CacheStats, LogStats, PoolStats};
use pagepool_admin::{BackendInfo, RelationInfo, Statistics};
use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, printable};
use pagepool_engine::cluster::Cluster;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

#[derive(clap::Args)]
pub struct Args {
    /// Serve them at http://127.0.0.1:PORT/metrics until ended; 0 takes a free port
    #[arg(long, visible_alias = "listen", value_name = "PORT")]
    port: Option<u16>,
}

/// A name, its help, and its value for one item. It is a counter if the name ends in `_total`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_POOLS: &[Metric<PoolStats>] = &[
    ("hits_total", "Accesses that found their page in the pool.", |it| it.hits),
    ("reads_total", "Pages loaded.", |it| it.reads),
    ("writes_total", "Pages written to files.", |it| it.writes),
    ("evictions_total", "Pages pushed out by a load.", |it| it.evictions),
    ("dirty_evictions_total", "Evictions that had to write the page first.", |it| {
        it.dirty_evictions
    }),
    ("frames", "Frames in the pool.", |it| it.nbuffers),
    ("target_frames", "Frames that the pool should have.", |it| it.target_buffers),
    ("free_frames", "Frames with no page.", |it| it.free),
    ("dirty_frames", "Pages with changes that their files lack.", |it| it.dirty),
];
const OF_BACKENDS: &[Metric<BackendInfo>] = &[
    ("backends", "Attached backends.", |_| 1),
    ("waiting_backends", "Backends that are asleep, waiting for another.", |it| {
        it.waits_for.is_some().into()
    }),
    ("pins", "Pins and latches that are held.", |it| it.pins.into()),
];
const OF_RELATIONS: &[Metric<RelationInfo>] = &[
    ("relation_resident_pages", "The relation's pages that are in a frame.", |it| it.resident),
    ("relation_dirty_pages", "The relation's dirty pages.", |it| it.dirty),
];
const OF_LOG: &[Metric<LogStats>] = &[
    ("log_written_bytes_total", "Bytes added to the redo log.", |it| it.written_bytes),
    ("log_unflushed_bytes", "Bytes of it that are not on disk yet.", |it| it.unflushed_bytes),
    ("log_replay_bytes", "Bytes of it since the last checkpoint.", |it| it.replay_bytes),
    ("log_syncs_total", "Flushes of the redo log.", |it| it.syncs),
];
const OF_CACHES: &[Metric<CacheStats>] = &[
    ("cache_hits_total", "Reads of a keyed cache that found their value.", |it| it.hits),
    ("cache_misses_total", "Reads of a keyed cache that did not.", |it| it.misses),
    ("cache_entries", "Values in a keyed cache.", |it| it.entries),
    ("cache_bytes", "The bytes of those values.", |it| it.bytes),
];
const UP: &[Metric<bool>] = &[("up", "Whether the daemon answered.", |&is_up| is_up.into())];

/// Items with the same labels are added up.
fn add<T, const N: usize>(
    registry: &Registry,
    metrics: &[Metric<T>],
    items: &[T],
    names: [&str; N],
    labels: impl Fn(&T) -> [String; N],
) -> prometheus::Result<()> {
    // The encoder escapes what the format needs, which leaves what a terminal would obey.
    let labelled = Vec::from_iter(
        items.iter().map(|item| (labels(item).map(|label| printable(&label)), item)),
    );
    for &(name, help, value) in metrics {
        let options = Opts::new(name, help).namespace("pagepool");
        if name.ends_with("_total") {
            let family = IntCounterVec::new(options, &names)?;
            labelled
                .iter()
                .for_each(|(labels, item)| family.with_label_values(labels).inc_by(value(item)));
            registry.register(Box::new(family))?;
        } else {
            let family = IntGaugeVec::new(options, &names)?;
            labelled.iter().for_each(|(labels, item)| {
                family.with_label_values(labels).add(value(item).cast_signed())
            });
            registry.register(Box::new(family))?;
        }
    }
    Ok(())
}

fn exposition(cluster: Option<&Cluster>) -> prometheus::Result<String> {
    let registry = &Registry::new();
    add(registry, UP, &[cluster.is_some()], [], |_| [])?;
    if let Some(cluster) = cluster {
        cluster.reap_dead();
        let pools = cluster.stats().pools;
        add(registry, OF_POOLS, &pools, ["pool"], |pool| [pool.name.clone()])?;
        let policy: Metric<PoolStats> = ("pool_info", "The pool's policy.", |_| 1);
        add(registry, &[policy], &pools, ["pool", "policy"], |pool| {
            [pool.name.clone(), pool.policy.clone()]
        })?;
        let page_size: Metric<u32> = ("page_size_bytes", "Bytes in a page.", |&bytes| bytes.into());
        add(registry, &[page_size], &[cluster.geometry().page_size], [], |_| [])?;
        add(registry, OF_BACKENDS, &cluster.backends(), ["kind"], |backend| {
            [backend.kind.to_string()]
        })?;
        add(registry, OF_LOG, &[pagepool_admin::redo::stats(cluster)], [], |_| [])?;
        add(registry, OF_CACHES, &cluster.caches(), ["cache"], |cache| [cache.name.clone()])?;
        let resident = Vec::from_iter(cluster.relations().into_iter().filter(|it| it.resident > 0));
        add(registry, OF_RELATIONS, &resident, ["relation"], |relation| [relation.name.clone()])?;
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    match args.port {
        None => output::print(&exposition(Some(&Cluster::connect(dir)?))?),
        // Afresh for each request, so that it outlasts a restart.
        Some(port) => serve::serve(port, &|| exposition(Cluster::connect(dir).ok().as_ref())),
    }
}
