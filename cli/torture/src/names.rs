//! The names of the relations of one run.

use std::path::PathBuf;

use pagepool::Logging;

/// Where the relations of one run are.
pub struct Names {
    pub dir: PathBuf,
    pub prefix: String,
    /// Whether the pools are the run's own to change.
    pub may_administer: bool,
    /// A policy that never evicts would give all its frames to the cache.
    pub has_cache: bool,
    pub logging: Logging,
}

impl Names {
    pub fn accounts(&self) -> String {
        format!("{}-accounts", self.prefix)
    }

    /// A file that holds its own name.
    pub fn book(&self, number: u32) -> String {
        format!("{}-book-{number}", self.prefix)
    }

    pub fn cache(&self) -> String {
        format!("{}-cache", self.prefix)
    }

    /// The cache of the threads.
    pub fn answers(&self) -> String {
        format!("{}-answers", self.prefix)
    }

    /// The loader relation.
    pub fn runs(&self) -> String {
        format!("{}-runs", self.prefix)
    }

    pub fn scratch(&self, worker: usize) -> String {
        format!("{}-{worker}", self.prefix)
    }
}
