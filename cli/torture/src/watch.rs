//! Readers that check that nothing changes under their share latch.

use std::hint::{black_box, spin_loop};
use std::thread;

use pagepool::{Backend, Error, Relation};
use pagepool_admin as admin;
use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::BackendKind;

use super::WORKERS;
use super::account::{self, Entry};

const HITS: u32 = 2000;
const WRITES: u32 = 2000;
/// One latch in so many is held while other processes get the core.
const HITS_PER_YIELD: u32 = 500;

pub fn dwell(accounts: &Relation, block: u32) -> Result<(), Failure> {
    for hit in 0..HITS {
        let page = accounts.read(block)?;
        let entries = || std::array::from_fn(|worker| Entry::read(black_box(&page), worker));
        let before: [Entry; WORKERS] = entries();
        if hit % HITS_PER_YIELD == 0 {
            thread::yield_now()
        } else {
            spin_loop()
        }
        if entries() != before {
            return Err(format!("block {block} changed under a share latch").into());
        }
        account::balance(&page)?;
    }
    Ok(())
}

/// Spoils the page and has that undone, again and again, so that a latch that fails shows.
fn contest(backend: &Backend, name: &str, block: u32) -> Result<(), Failure> {
    let (accounts, place) = (backend.open(name)?, account::balance_place(backend.page_size()));
    for write in 0..WRITES {
        let mut batch = backend.batch()?;
        account::add_to_balance(batch.write_range(&accounts, block, place.clone())?, 1);
        spin_loop();
        drop(batch);
        // Pauses of many lengths, so that the next write meets the reader at every step.
        (0..write % 16).for_each(|_| spin_loop());
    }
    Ok(())
}

/// The end of a thread must take nothing from the rest of its process, a lock or a fence.
pub fn dwell_with_thread(
    backend: &Backend,
    accounts: &Relation,
    block: u32,
) -> Result<(), Failure> {
    let (cluster, name) = (admin::cluster(backend), accounts.name());
    let in_thread = || match admin::attach(cluster, BackendKind::Client) {
        // A user's daemon need not have a slot to spare.
        Err(Error::LimitReached { .. }) => Ok(()),
        backend => contest(&backend?, name, block),
    };
    thread::scope(|scope| {
        let thread = scope.spawn(in_thread);
        while !thread.is_finished() {
            dwell(accounts, block)?;
        }
        thread.join().map_err(|_| "a thread panicked")?
    })?;
    dwell(accounts, block)
}
