//! A seeded run of changes to logged relations, and the states that a power cut may leave of it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use pagepool::{Backend, Logging, Relation};
use pagepool_engine::cluster::DataDir;
use pagepool_engine::storage::{recover, verify};

use crate::harness::random_bytes;

/// Few frames and small files of the log, so that both are reused all the time. The daemon writes nothing.
pub const FLAGS: &str = "-B 6 -c page_size=4kB -c log_file_size=16kB -c log_flush_interval=1d \
    -c batch_pages=4 -c trickle_write_batch_size=0 -c autoprewarm=off";
const PAGE: usize = 4096;
const NAMES: [&str; 3] = ["a", "b", "c"];

type State = BTreeMap<&'static str, Vec<u8>>;

/// Where a history was at some moment: the latest state that was durable, and the latest begun.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    durable: usize,
    begun: usize,
}

impl Moment {
    /// The time between `earlier` and this.
    pub fn with_durable_of(self, earlier: Self) -> Self {
        Self { durable: earlier.durable, ..self }
    }
}

#[derive(Default)]
pub struct History {
    states: RefCell<Vec<State>>,
    pub now: Cell<Moment>,
}

impl History {
    /// Makes `steps` changes, and calls `between` after each.
    pub fn play(&self, backend: &Backend, seed: u64, steps: usize, mut between: impl FnMut()) {
        let (mut random, mut open) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
        self.states.borrow_mut().push(State::new());
        for step in 1..=steps {
            let mut state = self.states.borrow()[step - 1].clone();
            self.now.set(Moment { begun: step, ..self.now.get() });
            let is_durable = change(backend, &mut random, &mut open, &mut state);
            self.states.borrow_mut().push(state);
            if is_durable {
                self.now.set(Moment { durable: step, begun: step });
            }
            between();
        }
    }

    /// Recovers `dir`, as it was left at `moment`. It must then have one of the states in between.
    pub fn check(&self, dir: &Path, moment: Moment) -> Result<(), String> {
        let data_dir = DataDir::open(dir).unwrap();
        recover(&data_dir, &mut |_, _| ()).map_err(|error| error.to_string())?;
        let sums = verify(&data_dir).map_err(|error| error.to_string())?.unwrap();
        if sums.iter().any(|file| !file.damaged.is_empty()) {
            return Err(format!("{sums:?}"));
        }
        let found = NAMES.map(|name| (name, fs::read(dir.join(name)).ok()));
        let matches = |state: &State| {
            found.iter().all(|(name, bytes)| match (state.get(name), bytes) {
                (Some(_), None) => false,
                // A relation may have been made or grown by a step that is otherwise lost.
                (expected, bytes) => (bytes.as_deref().unwrap_or_default())
                    .strip_prefix(expected.map_or(&[][..], Vec::as_slice))
                    .is_some_and(|rest| rest.iter().all(|&byte| byte == 0)),
            })
        };
        let is_prefix = self.states.borrow()[moment.durable..=moment.begun].iter().any(matches);
        if is_prefix { Ok(()) } else { Err(format!("no state of {moment:?}")) }
    }
}

/// Makes one change to the pool and to `state`, and says whether it is durable.
fn change(
    backend: &Backend,
    random: &mut fastrand::Rng,
    open: &mut BTreeMap<&'static str, Relation>,
    state: &mut State,
) -> bool {
    let name = NAMES[random.usize(..NAMES.len())];
    let logging = if random.bool() { Logging::Logged } else { Logging::Checksummed };
    let Some(bytes) = state.get_mut(name) else {
        open.insert(name, backend.create(name).unwrap());
        open[name].set_logging(logging).unwrap();
        state.insert(name, Vec::new());
        return true;
    };
    match random.u32(..100) {
        ..2 => {
            state.remove(name);
            open.remove(name).unwrap().remove().unwrap();
        }
        2..4 => open[name].set_logging(logging).unwrap(),
        4..9 => return backend.checkpoint().map(|()| true).unwrap(),
        choice if choice < 22 || bytes.is_empty() => {
            let length =
                if random.bool() { random.usize(..6) * PAGE } else { random.usize(..5 * PAGE) };
            bytes.resize(length, 0);
            open[name].set_len(length as u64).unwrap();
        }
        choice => {
            let (mut batch, mut changed) = (backend.batch().unwrap(), state.clone());
            for _ in 0..random.usize(1..=3) {
                let name = NAMES[random.usize(..NAMES.len())];
                let Some(bytes) = changed.get_mut(name).filter(|it| !it.is_empty()) else {
                    continue;
                };
                let start = random.usize(..bytes.len());
                let (block, offset) = (start / PAGE, start % PAGE);
                let most = (PAGE - offset).min(bytes.len() - start);
                let new =
                    random_bytes(random.u64(..), if random.bool() { most } else { most.min(30) });
                bytes[start..][..new.len()].copy_from_slice(&new);
                if random.bool() {
                    batch.write_at(&open[name], start as u64, &new).unwrap();
                } else {
                    batch.write(&open[name], block as u32).unwrap()[offset..][..new.len()]
                        .copy_from_slice(&new);
                }
            }
            match choice {
                ..30 => return false,
                30..45 => batch.commit_durable().unwrap(),
                _ => batch.commit().unwrap(),
            }
            *state = changed;
            return choice < 45;
        }
    }
    false
}
