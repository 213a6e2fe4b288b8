//! The steps of a seeded history: choosing one, making it in the pool, and making it in a model.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pagepool::{Backend, Error, Logging, Relation};
use pagepool_engine::session::Session;
use pagepool_engine::storage::backup;
use serde::{Deserialize, Serialize};

use crate::harness::{contents, random_bytes};

pub const PAGE: usize = 4096;
const NAMES: [&str; 3] = ["a", "b", "c"];
const FORK: &str = ".overflow.";

/// The bytes of each file.
pub type State = BTreeMap<String, Vec<u8>>;

pub fn all_files() -> impl Iterator<Item = String> {
    NAMES.into_iter().flat_map(forks)
}

fn forks(name: &str) -> [String; 2] {
    [name.to_owned(), format!("{FORK}{name}")]
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    file: String,
    start: usize,
    seed: u64,
    length: usize,
    takes_whole_page: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    RollBack,
    Commit,
    Durable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    Create {
        file: String,
        checksums: bool,
    },
    SetLogging {
        name: String,
        checksums: bool,
    },
    SetLength {
        file: String,
        length: usize,
    },
    Batch(Vec<Write>, Ending),
    Rename {
        old: String,
        new: String,
    },
    Drop(String),
    /// Takes it out of the relation table.
    Forget(String),
    Sync(String),
    Checkpoint,
    /// A checkpoint while another backend has an open batch on the first page of this file.
    TrimBeside(String),
    Backup(PathBuf),
}

fn open(backend: &Backend, file: &str) -> pagepool::Result<Relation> {
    match file.strip_prefix(FORK) {
        Some(main) => backend.open(main)?.overflow(),
        None => backend.open(file),
    }
}

fn logging(checksums: bool) -> Logging {
    if checksums { Logging::Checksummed } else { Logging::Logged }
}

/// What the pool shows.
pub fn read_state(backend: &Backend) -> State {
    // An open of the main fork waits for a change that a dead backend has left.
    let is_there = |file: &String| match backend.open(file.trim_start_matches(FORK)) {
        Err(Error::NotFound { .. }) => false,
        main => main.map(|_| backend.data_dir().join(file).exists()).unwrap(),
    };
    let read = |file: String| (file.clone(), contents(&open(backend, &file).unwrap()));
    all_files().filter(is_there).map(read).collect()
}

impl Step {
    pub fn choose(random: &mut fastrand::Rng, state: &State, backup: PathBuf) -> Self {
        let (name, checksums) = (random.choice(NAMES).unwrap().to_owned(), random.bool());
        let file = if state.contains_key(&name) && random.u8(..4) == 0 {
            format!("{FORK}{name}")
        } else {
            name.clone()
        };
        let Some(bytes) = state.get(&file) else { return Self::Create { file, checksums } };
        match random.u32(..100) {
            ..2 => Self::Drop(name),
            2..6 => Self::Rename { old: name, new: random.choice(NAMES).unwrap().to_owned() },
            6..8 => Self::SetLogging { name, checksums },
            8..10 => Self::Forget(file),
            10..12 => Self::Sync(file),
            12..16 => Self::Checkpoint,
            16..18 => Self::Backup(backup),
            18..21 if !bytes.is_empty() => Self::TrimBeside(file),
            choice if choice < 33 || bytes.is_empty() => {
                let length =
                    if random.bool() { random.usize(..6) * PAGE } else { random.usize(..5 * PAGE) };
                Self::SetLength { file, length }
            }
            choice => {
                let files = Vec::from_iter(state.iter().filter(|(_, bytes)| !bytes.is_empty()));
                let writes = (0..random.usize(1..=3)).map(|_| {
                    let (file, bytes) = random.choice(&files).unwrap();
                    let start = random.usize(..bytes.len());
                    let most = (PAGE - start % PAGE).min(bytes.len() - start);
                    let length = if random.bool() { most } else { most.min(30) };
                    Write {
                        file: file.to_string(),
                        start,
                        seed: random.u64(..),
                        length,
                        takes_whole_page: random.bool(),
                    }
                });
                let ending = match choice {
                    ..40 => Ending::RollBack,
                    40..54 => Ending::Durable,
                    _ => Ending::Commit,
                };
                Self::Batch(writes.collect(), ending)
            }
        }
    }

    /// Whether it returns only when it is on disk, with all before it.
    pub fn is_durable(&self) -> bool {
        match self {
            Self::Rename { old, new } => old != new,
            Self::Batch(_, ending) => *ending == Ending::Durable,
            Self::SetLogging { .. }
            | Self::SetLength { .. }
            | Self::Forget(_)
            | Self::Backup(_) => false,
            _ => true,
        }
    }

    pub fn apply(&self, state: &mut State) {
        match self {
            Self::Create { file, .. } => _ = state.insert(file.clone(), Vec::new()),
            Self::SetLength { file, length } => state.get_mut(file).unwrap().resize(*length, 0),
            Self::Batch(writes, Ending::Commit | Ending::Durable) => {
                for Write { file, start, seed, length, .. } in writes {
                    state.get_mut(file).unwrap()[*start..][..*length]
                        .copy_from_slice(&random_bytes(*seed, *length));
                }
            }
            Self::Rename { old, new } => {
                for (old, new) in forks(old).into_iter().zip(forks(new)) {
                    let bytes = state.remove(&old);
                    state.remove(&new);
                    state.extend(bytes.map(|bytes| (new, bytes)));
                }
            }
            Self::Drop(name) => forks(name).iter().for_each(|file| _ = state.remove(file)),
            _ => {}
        }
    }

    /// A backup calls `meanwhile` as it goes.
    pub fn perform(&self, backend: &Backend, mut meanwhile: impl FnMut()) -> pagepool::Result<()> {
        let Session { slot, storage, relations, .. } = backend.as_ref();
        match self {
            Self::Create { file, .. } if file.starts_with(FORK) => open(backend, file).map(drop),
            Self::Create { file, checksums } => {
                backend.create_logged(file, logging(*checksums)).map(drop)
            }
            Self::SetLogging { name, checksums } => {
                backend.open(name)?.set_logging(logging(*checksums))
            }
            Self::SetLength { file, length } => open(backend, file)?.set_len(*length as u64),
            Self::Batch(writes, ending) => {
                let files = writes
                    .iter()
                    .map(|write| open(backend, &write.file))
                    .collect::<Result<Vec<_>, _>>()?;
                let mut batch = backend.batch()?;
                for (write, file) in writes.iter().zip(&files) {
                    let (start, bytes) = (write.start, random_bytes(write.seed, write.length));
                    if write.takes_whole_page {
                        batch.write(file, (start / PAGE) as u32)?[start % PAGE..][..bytes.len()]
                            .copy_from_slice(&bytes);
                    } else {
                        batch.write_at(file, start as u64, &bytes)?;
                    }
                }
                match ending {
                    Ending::RollBack => Ok(()),
                    Ending::Commit => batch.commit(),
                    Ending::Durable => batch.commit_durable(),
                }
            }
            Self::Rename { old, new } => backend.rename(old, new),
            Self::Drop(name) => backend.drop_relation(name),
            Self::Forget(file) => backend.drop_path(backend.data_dir().join(file)),
            Self::Sync(file) => open(backend, file)?.sync(),
            Self::Checkpoint => backend.checkpoint(),
            Self::TrimBeside(file) => {
                let idler = pagepool::connect(backend.data_dir())?;
                let (file, mut batch) = (open(&idler, file)?, idler.batch()?);
                batch.write(&file, 0)?.fill(0xee);
                relations.trimmer.trim_log().map(drop)
            }
            Self::Backup(path) => {
                backup::take((slot, storage), path, (|| Ok(()), |_: &_| Ok(())), &mut |_, _| {
                    meanwhile()
                })
                .map(drop)
            }
        }
    }
}
