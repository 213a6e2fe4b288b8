//! Starts a throwaway daemon and has four forked backends count in one shared page.
//!
//! Run it with `cargo run -p pagepool-daemon --example forked_counter`.

use std::error::Error;
use std::io::{self, Write};

use pagepool::Backend;
use pagepool_daemon::{Daemon, WorkerContext};

const BACKENDS: u32 = 4;
const ADDITIONS: u64 = 10_000;

fn counter_in(page: &[u8]) -> u64 {
    u64::from_le_bytes(*page.first_chunk().expect("a page has more than 8 bytes"))
}

/// Runs in each forked backend.
fn count(backend: Backend, worker: &mut WorkerContext) -> Result<(), Box<dyn Error>> {
    let counter = backend.open("counter")?;
    for _ in 0..ADDITIONS {
        counter.exclusive(0)?.update(|page| {
            let next = counter_in(page) + 1;
            page[..8].copy_from_slice(&next.to_le_bytes());
        })?;
    }
    write!(worker.channel(), "added {ADDITIONS}")?;
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let daemon = Daemon::temporary().frames(16).job(count).start()?;
    let counter = daemon.connect()?.create("counter")?;
    counter.extend(1)?;

    for worker in daemon.fork_backends(BACKENDS)? {
        let report = io::read_to_string(worker.channel())?;
        let pid = worker.pid();
        println!("backend {pid} {report} ({})", worker.wait()?);
    }
    let total = counter_in(&counter.read(0)?);
    println!("the counter stands at {total}");
    assert_eq!(total, u64::from(BACKENDS) * ADDITIONS);
    Ok(daemon.stop()?)
}
