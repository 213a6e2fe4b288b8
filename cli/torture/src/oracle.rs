//! What the workers have acknowledged, kept outside the pool.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::memfd::{MFdFlags, memfd_create};
use pagepool_engine::sys::shared_words::shared_words;

use super::WORKERS;

pub const CACHE_KEYS: usize = 16;
pub const RUNS: usize = 4;

/// See [`super::cache`].
pub struct CacheOracle {
    pub clock: &'static AtomicU64,
    pub hits: &'static AtomicU64,
    /// By worker: the clock when its store began, or the highest number if it has none under way.
    pub storing_since: &'static [AtomicU64],
    /// By key.
    pub floors: &'static [AtomicU64],
}

/// See [`super::threads`].
#[derive(Clone, Copy)]
pub struct ThreadsOracle {
    pub calls: &'static AtomicU64,
    /// These two are by run.
    pub versions: &'static [AtomicU64],
    pub floors: &'static [AtomicU64],
}

pub struct Oracle {
    /// By worker: the number of its last operation that is known to have happened.
    pub acknowledged: &'static [AtomicU64],
    /// Tells the workers to finish.
    pub is_over: &'static AtomicU64,
    pub has_violation: &'static AtomicU64,
    pub daemon_kills: &'static AtomicU64,
    pub interrupted_syncs: &'static AtomicU64,
    pub cache: CacheOracle,
    pub threads: ThreadsOracle,
    violations: File,
}

impl Oracle {
    pub fn new() -> io::Result<Self> {
        let memfd = |name| memfd_create(name, MFdFlags::MFD_CLOEXEC).map(File::from);
        let (acknowledged, rest) = shared_words(&memfd("oracle")?, WORKERS + 4)?.split_at(WORKERS);
        let [is_over, has_violation, daemon_kills, interrupted_syncs] =
            std::array::from_fn(|index| &rest[index]);
        let violations = memfd("violations")?;
        let (words, floors) =
            shared_words(&memfd("cache")?, 2 + WORKERS + CACHE_KEYS)?.split_at(2 + WORKERS);
        let cache =
            CacheOracle { clock: &words[0], hits: &words[1], storing_since: &words[2..], floors };
        let (words, floors) = shared_words(&memfd("threads")?, 1 + 2 * RUNS)?.split_at(1 + RUNS);
        let threads = ThreadsOracle { calls: &words[0], versions: &words[1..], floors };
        Ok(Self {
            acknowledged,
            is_over,
            has_violation,
            daemon_kills,
            interrupted_syncs,
            cache,
            threads,
            violations,
        })
    }

    pub fn operations(&self) -> u64 {
        self.acknowledged.iter().map(|count| count.load(SeqCst)).sum()
    }

    pub fn report(&self, violation: &str) {
        // The flag goes first, so that a kill between the two cannot hide the violation.
        self.has_violation.store(1, SeqCst);
        let _ = (&self.violations).write_all(format!("{violation}\n").as_bytes());
    }

    pub fn violations(&self) -> io::Result<Vec<String>> {
        let mut text = String::new();
        (&self.violations).rewind()?;
        (&self.violations).read_to_string(&mut text)?;
        if text.is_empty() && self.has_violation.load(SeqCst) != 0 {
            text.push_str("a worker was killed as it reported one");
        }
        Ok(text.lines().map(str::to_owned).collect())
    }
}
