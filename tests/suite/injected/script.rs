//! A short workload that takes every path, and what the relations hold after each of its steps.

use std::collections::BTreeMap;

use pagepool::{Backend, Error, Result};
use pagepool_admin as admin;
use pagepool_admin::Census;

use crate::harness::contents;

pub const FLAGS: &str = "-B 4 -c page_size=4kB -c trickle_write_batch_size=0";
const PAGE: usize = 4096;
const NAMES: [&str; 2] = ["a", "b"];

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Create(&'static str),
    Resize(&'static str, usize),
    /// Fills two pages in one batch, with a log position or without.
    Write(&'static str, [u32; 2], Option<u64>),
    Abort(&'static str, [u32; 2]),
    /// Through a second backend, so that the frames have another visitor.
    Read(&'static str),
    Evict(&'static str, u32),
    SwitchPolicy,
    Sync(&'static str),
    Checkpoint,
    Drop(&'static str),
}

pub const SCRIPT: &[Step] = &[
    Step::Create("a"),
    Step::Resize("a", 7 * PAGE),
    Step::Write("a", [0, 1], None),
    Step::Write("a", [1, 2], None),
    Step::Abort("a", [1, 2]),
    Step::Read("a"),
    Step::Write("a", [5, 6], Some(7)),
    Step::Sync("a"),
    Step::Write("a", [4, 5], None),
    Step::Write("a", [3, 6], None),
    Step::Resize("a", 3 * PAGE + 100),
    Step::Resize("a", 6 * PAGE),
    Step::Create("b"),
    Step::Resize("b", 3 * PAGE),
    Step::Write("b", [0, 2], None),
    Step::SwitchPolicy,
    Step::Checkpoint,
    Step::Write("a", [2, 5], None),
    Step::Evict("a", 5),
    Step::Write("b", [0, 1], None),
    Step::Drop("b"),
    Step::Checkpoint,
    Step::Write("a", [0, 4], None),
];

/// What the relations hold after the first `steps` steps.
pub fn expected(steps: usize) -> Files {
    let mut files = Files::new();
    for (index, &step) in SCRIPT.iter().enumerate().take(steps) {
        match step {
            Step::Create(name) => drop(files.insert(name.to_owned(), Vec::new())),
            Step::Resize(name, length) => files.get_mut(name).unwrap().resize(length, 0),
            Step::Write(name, blocks, _) => {
                for block in blocks {
                    files.get_mut(name).unwrap()[block as usize * PAGE..][..PAGE].fill(index as u8);
                }
            }
            Step::Drop(name) => drop(files.remove(name)),
            _ => {}
        }
    }
    files
}

pub struct Player {
    pub backend: Backend,
    reader: Backend,
}

impl Player {
    pub fn new(backend: Backend, reader: Backend) -> Self {
        Self { backend, reader }
    }

    pub fn perform(&self, index: usize) -> Result<()> {
        let backend = &self.backend;
        let fill = |name, blocks: [u32; 2]| {
            let (relation, mut batch) = (backend.open(name)?, backend.batch()?);
            for block in blocks {
                batch.write_range(&relation, block, 10..20)?.fill(0xff);
                batch.write(&relation, block)?.fill(index as u8);
            }
            Ok::<_, Error>(batch)
        };
        match SCRIPT[index] {
            Step::Create(name) => backend.create(name).map(drop),
            Step::Resize(name, length) => backend.open(name)?.set_len(length as u64),
            Step::Write(name, blocks, None) => fill(name, blocks)?.commit(),
            Step::Write(name, blocks, Some(lsn)) => {
                backend.log_flushed(lsn);
                fill(name, blocks)?.commit_at(lsn)
            }
            Step::Abort(name, blocks) => fill(name, blocks).map(drop),
            Step::Read(name) => self.reader.open(name)?.read_at(0, &mut [0; 7 * PAGE]).map(drop),
            Step::Evict(name, block) => backend.evict(&backend.open(name)?, block).map(drop),
            Step::SwitchPolicy => {
                admin::set_policy(backend, "clock").and(admin::set_policy(backend, "yaclock"))
            }
            Step::Sync(name) => backend.open(name)?.sync(),
            Step::Checkpoint => backend.checkpoint(),
            Step::Drop(name) => backend.drop_relation(name),
        }
    }
}

/// What the relations hold, read through the pool.
pub fn in_pool(backend: &Backend) -> Files {
    let read = |name: &str| match backend.open(name) {
        Err(Error::NotFound { .. }) => None,
        relation => Some((name.to_owned(), contents(&relation.unwrap()))),
    };
    NAMES.into_iter().filter_map(read).collect()
}

/// Asserts that the pool holds the outcome of one of `steps`, as do the files after a checkpoint,
/// and that the segment is sound. Then removes the relations.
#[track_caller]
pub fn verify_and_clear(backend: &Backend, steps: &[usize], case: &str) {
    let found = in_pool(backend);
    assert!(
        steps.iter().any(|&steps| expected(steps) == found),
        "{case}: not as after step {steps:?}"
    );
    backend.checkpoint().unwrap_or_else(|error| panic!("{case}: {error}"));
    let read =
        |name: &str| Some((name.to_owned(), std::fs::read(backend.data_dir().join(name)).ok()?));
    assert!(
        Files::from_iter(NAMES.into_iter().filter_map(read)) == found,
        "{case}: the files differ"
    );
    assert_eq!(admin::check(backend).unwrap(), [""; 0], "{case}");
    assert!(
        admin::cluster(backend).frames().iter().all(|frame| frame.pins == 0),
        "{case}: a pin leaked"
    );
    found.keys().for_each(|name| backend.drop_relation(name).unwrap());
}
