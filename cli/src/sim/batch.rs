//! Runs many simulations over one reading of a trace, on all cores.

use std::sync::mpsc;
use std::thread;

use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_sim::trace::Totals;
use pagepool_sim::{Error, Optimum, Simulation};
use rayon::prelude::*;

use super::source::Source;
use super::{Choice, Run};

/// Chunks by which the reader may be ahead.
const READ_AHEAD: usize = 2;

/// The misses of each run, in order.
pub fn simulate(source: &mut Source, runs: &[Run]) -> Result<(Totals, Vec<u64>), Failure> {
    check_memory(runs)?;
    let threads = rayon::ThreadPoolBuilder::new().build()?;
    let mut simulations = Vec::from_iter(runs.iter().map(|run| match run.choice {
        Choice::Pool(policy) => Some(Simulation::with_policy(policy.policy, run.frames)),
        Choice::Belady => None,
    }));
    let optimal_runs = runs.iter().filter(|run| run.choice == Choice::Belady).count();
    let mut optimum = Optimum::default();

    let totals = thread::scope(|scope| {
        let (sender, chunks) = mpsc::sync_channel::<(Vec<u32>, Vec<u64>)>(READ_AHEAD);
        let feed_all = || {
            for (blocks, keys) in chunks {
                let simulations = simulations.par_iter_mut().with_max_len(1).flatten();
                simulations.for_each(|simulation| simulation.feed_with_keys(&blocks, &keys));
            }
        };
        thread::Builder::new().spawn_scoped(scope, || threads.install(feed_all))?;
        source.read(|blocks, keys| {
            if optimal_runs > 0 {
                optimum.feed(blocks)?;
            }
            sender
                .send((blocks.to_vec(), keys.to_vec()))
                .map_err(|_| Error::new("a simulation failed"))
        })
    })?;

    let bar = output::progress_bar(optimal_runs as u64, "runs of belady");
    let misses = |(run, simulation): (&Run, Option<Simulation>)| match simulation {
        Some(simulation) => simulation.misses(),
        None => {
            let misses = optimum.misses(run.frames);
            bar.inc(1);
            misses
        }
    };
    let misses = threads.install(|| runs.par_iter().zip(simulations).map(misses).collect());
    bar.finish_and_clear();
    Ok((totals, misses))
}

fn check_memory(runs: &[Run]) -> Result<(), Failure> {
    let bytes = |run: &Run| match run.choice {
        Choice::Pool(policy) => Simulation::bytes(policy.policy, run.frames),
        Choice::Belady => 0,
    };
    let needed: u64 = runs.iter().map(bytes).sum();
    let present = nix::sys::sysinfo::sysinfo()?.ram_total();
    if needed > present {
        return Err(Failure::usage(format!(
            "these runs need {} MB and the machine has {} MB; give fewer policies or smaller sizes",
            needed >> 20,
            present >> 20
        )));
    }
    Ok(())
}
