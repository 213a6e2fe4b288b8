//! Threads on one shared handle: their views and batches end on another thread, and they load and
//! invalidate the runs of a loader relation and the values of a cache.
//!
//! A run is filled with its number and the version of its source. An invalidation that has returned raises
//! the run's *floor* to the version that it was for, and no later read may give one from below that.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Sender, channel};
use std::thread;

use pagepool::{Cache, Error, SharedBackend, SharedBatch, SharedLoader, SharedRelation, View};
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::random::Random;

use super::account;
use super::ledger::GROUP;
use super::names::Names;
use super::oracle::{RUNS, ThreadsOracle};

const THREADS: u64 = 3;
/// Of each thread, in one operation.
const CALLS: u32 = 6;
const RUN_PAGES: u32 = 2;
const ANSWERS: u32 = 4;

/// What a thread leaves for another to end.
enum Handed {
    /// With a copy of its bytes.
    View(View, Vec<u8>),
    /// It has spoilt this block, and is to be mended and committed, or else dropped.
    Batch(SharedBatch, u32, bool),
}

pub struct Threads {
    backend: SharedBackend,
    accounts: SharedRelation,
    /// `None` under a policy that never evicts.
    loaded: Option<(SharedRelation, Cache)>,
    oracle: ThreadsOracle,
}

fn stamp(run: u32, version: &AtomicU64) -> u64 {
    version.load(SeqCst) * RUNS as u64 + u64::from(run)
}

impl Threads {
    pub fn new(
        backend: SharedBackend,
        names: &Names,
        oracle: ThreadsOracle,
    ) -> pagepool::Result<Self> {
        let length = RUNS as u64 * u64::from(RUN_PAGES) * backend.page_size()? as u64;
        let loader = SharedLoader::new(length, move |run, bytes| {
            account::fill(bytes, stamp(run, &oracle.versions[run as usize]));
            // So that invalidations and kills come in between.
            thread::yield_now();
            Ok(())
        });
        let open = || -> pagepool::Result<_> {
            let runs = backend.open_loader(&names.runs(), loader.run_pages(RUN_PAGES))?;
            Ok((runs, backend.cache(&names.answers())?))
        };
        let loaded = names.has_cache.then(open).transpose()?;
        Ok(Self { accounts: backend.open(&names.accounts())?, backend, loaded, oracle })
    }

    pub fn work(&self, choice: u64) -> Result<(), Failure> {
        let (sender, handed) = channel();
        thread::scope(|scope| {
            let spawn = |number| {
                let sender = sender.clone();
                scope.spawn(move || {
                    let random = &mut Random::new(choice.wrapping_add(number));
                    (0..CALLS).try_for_each(|_| self.call(random, &sender))
                })
            };
            let threads = Vec::from_iter((0..THREADS).map(spawn));
            drop(sender);
            // This thread takes no latch of its own, so the others never wait for it in vain.
            handed.into_iter().try_for_each(|handed| self.end(handed))?;
            threads.into_iter().try_for_each(|it| it.join().map_err(|_| "a thread panicked")?)
        })
    }

    fn call(&self, random: &mut Random, sender: &Sender<Handed>) -> Result<(), Failure> {
        self.oracle.calls.fetch_add(1, SeqCst);
        let (block, run) = (random.below(2 * GROUP as u32), random.below(RUNS as u32));
        let handed = match (random.below(10), &self.loaded) {
            (0..3, Some((runs, _))) => return self.read_run(runs, run),
            (3, Some((runs, _))) => {
                let version = self.oracle.versions[run as usize].fetch_add(1, SeqCst) + 1;
                runs.invalidate(run * RUN_PAGES..(run + 1) * RUN_PAGES)?;
                self.oracle.floors[run as usize].fetch_max(version, SeqCst);
                return Ok(());
            }
            (4, Some((_, answers))) => return ask(answers, random),
            (..8, _) => self.accounts.read(block).map(|view| {
                let copy = view.to_vec();
                Handed::View(view, copy)
            }),
            _ => self.backend.batch().and_then(|mut batch| {
                self.add_to_balance(&mut batch, block, 1)?;
                Ok(Handed::Batch(batch, block, random.below(2) == 0))
            }),
        };
        match handed {
            // What this thread has handed on counts as its own until the other has touched it.
            Err(Error::SelfDeadlock { .. }) => Ok(()),
            handed => Ok(_ = sender.send(handed?)),
        }
    }

    fn add_to_balance(
        &self,
        batch: &mut SharedBatch,
        block: u32,
        amount: i64,
    ) -> pagepool::Result<()> {
        let place = account::balance_place(self.accounts.page_size());
        batch
            .write_range(&self.accounts, block, place)
            .map(|it| account::add_to_balance(it, amount))
    }

    fn end(&self, handed: Handed) -> Result<(), Failure> {
        match handed {
            Handed::View(view, copy) if *view != *copy => Err("a page changed under a view".into()),
            Handed::View(view, _) => Ok(_ = account::audit(&view)?),
            Handed::Batch(mut batch, block, true) => {
                self.add_to_balance(&mut batch, block, -1)?;
                Ok(batch.commit()?)
            }
            Handed::Batch(..) => Ok(()),
        }
    }

    fn read_run(&self, runs: &SharedRelation, run: u32) -> Result<(), Failure> {
        let floor = stamp(run, &self.oracle.floors[run as usize]);
        let mut bytes = vec![0; RUN_PAGES as usize * runs.page_size()];
        runs.read_at(u64::from(run) * bytes.len() as u64, &mut bytes)?;
        match account::stamp(&bytes)
            .map_err(|_| format!("run {run} is of two calls of the loader"))?
        {
            found if found % RUNS as u64 != u64::from(run) => {
                Err(format!("run {run} has another's bytes").into())
            }
            found if found < floor => {
                Err(format!("run {run} is from before an invalidation").into())
            }
            _ => Ok(()),
        }
    }
}

/// Loads a key afresh. Its load may need another key, whose load may need this one.
fn ask(answers: &Cache, random: &mut Random) -> Result<(), Failure> {
    let [outer, inner]: [[u8; 1]; 2] = [(); 2].map(|()| [random.below(ANSWERS) as u8]);
    answers.delete(outer)?;
    let load = || -> Result<Vec<u8>, pagepool::LoadError> {
        thread::yield_now();
        let found = answers.get_or_load(inner, None, None, || Ok(inner.to_vec()))?;
        Ok(if found == inner { outer.to_vec() } else { found })
    };
    match answers.get_or_load(outer, None, None, load)? == outer {
        true => Ok(()),
        false => Err("a load has given the value of another key".into()),
    }
}
