//! `pagepool.resident`: which pages were in the pool at a clean stop, for the next start to load.
//! It is only a hint, so a file that is damaged or of another format is passed over.

use crate::raw;
use nix::fcntl::OFlag;
use pagepool::{Access, Backend, Result};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::error::io_error;
use pagepool_engine::session::Session;
use pagepool_engine::storage::Location;
use pagepool_shmem::limits::MAX_PATH;
use pagepool_shmem::{PoolId, Tag};
use serde::{Deserialize, Serialize};
use std::io::{BufReader, BufWriter, Write};
use std::ops::Range;

const NAME: &str = "pagepool.resident";
const FORMAT: u32 = 1;
/// Pages loaded between two looks at whether to go on.
const STEP: usize = 256;

/// The pages of one fork.
#[derive(Serialize, Deserialize)]
struct Fork {
    name: String,
    is_overflow: bool,
    blocks: Vec<Range<u32>>,
}

/// The pages of named relations that are in the pool. A file elsewhere is left out, since opening
/// it again would bar its owner from changing it.
#[derive(Serialize, Deserialize)]
pub struct ResidentSet {
    format: u32,
    page_size: u32,
    forks: Vec<Fork>,
}

impl ResidentSet {
    /// The file's name in the data directory.
    pub const FILE: &str = NAME;

    /// What is resident now, but for the leavings of bulk work in the recycle pool.
    pub fn of(cluster: &Cluster) -> Self {
        let segment = raw::segment(cluster);
        let kept = segment.descriptors.iter().filter(|descriptor| {
            descriptor.state().is_valid() && descriptor.pool() != PoolId::RECYCLE
        });
        let mut tags = Vec::from_iter(kept.map(|descriptor| descriptor.tag()));
        tags.sort_unstable();
        let fork = |tags: &[Tag]| {
            segment.relation(tags[0].relation()).filter(|entry| !entry.has_loader())?;
            let buffer = &mut [0; MAX_PATH];
            let (name, is_overflow) = Location::fork_at(
                cluster.dir(),
                segment.paths.get(tags[0].relation().index())?.get(buffer),
            )?;
            let runs = tags
                .chunk_by(|a, b| a.0 + 1 == b.0)
                .map(|run| run[0].block()..run[0].block() + run.len() as u32);
            Some(Fork { name: name.to_owned(), is_overflow, blocks: runs.collect() })
        };
        let forks = tags.chunk_by(|a, b| a.relation() == b.relation()).filter_map(fork).collect();
        Self { format: FORMAT, page_size: segment.geometry.page_size, forks }
    }

    /// Writes the file.
    pub fn save(&self, cluster: &Cluster) -> Result<()> {
        let write = || {
            let mut file =
                BufWriter::new(cluster.dir().open_file(
                    NAME.as_bytes(),
                    OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC,
                )?);
            serde_json::to_writer(&mut file, self)?;
            file.flush()
        };
        write().map_err(|source| io_error("write", cluster.dir().path().join(NAME), source))
    }

    /// Reads the file and removes it, so that it is never older than the last stop.
    pub fn take(cluster: &Cluster) -> Option<Self> {
        let file = cluster.dir().open_file(NAME.as_bytes(), OFlag::O_RDONLY).ok()?;
        let _ = nix::unistd::unlinkat(cluster.dir(), NAME, nix::unistd::UnlinkatFlags::NoRemoveDir);
        let set: Self = serde_json::from_reader(BufReader::new(file)).ok()?;
        (set.format == FORMAT
            && set.page_size == cluster.geometry().page_size
            && !set.forks.is_empty())
        .then_some(set)
    }

    /// Loads the pages into free frames, for as long as `goes_on`, and says how many.
    pub fn load(&self, backend: &Backend, goes_on: impl Fn() -> bool) -> u64 {
        let load_fork = |fork: &Fork| {
            let location = Location::name(&fork.name)
                .and_then(|main| if fork.is_overflow { main.overflow() } else { Ok(main) });
            let Session { slot, relations, .. } = backend.as_ref();
            let relation = relations.open(location.ok()?, Access::ReadOnly).ok()?;
            let pool = &raw::segment(slot.cluster()).pools[relation.pool().index()];
            let end = relation.blocks().ok()?;
            let mut blocks =
                fork.blocks.iter().flat_map(|run| run.start..run.end.min(end)).peekable();
            let step = || {
                let count = STEP.min(pool.free_frames() as usize);
                (count > 0 && goes_on() && blocks.peek().is_some())
                    .then(|| relation.prefetch_blocks(blocks.by_ref().take(count)).ok())?
            };
            Some(std::iter::from_fn(step).map(u64::from).sum::<u64>())
        };
        self.forks.iter().take_while(|_| goes_on()).filter_map(load_fork).sum()
    }
}
