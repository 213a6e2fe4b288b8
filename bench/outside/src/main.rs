//! pagepool's side of the benchmark. It takes the arguments and the lines of `job.h`, and uses the
//! daemon of `$PAGEPOOL_DATA`.

mod timing;
mod workloads;

use pagepool::Access;
use std::error::Error;
use std::hint::black_box;
use std::time::Duration;
use timing::{PAGE_BYTES, Random};
use workloads::Bench;

/// Up to this many pages may fit in the processor's caches.
const CACHED_PAGES: u32 = 4096;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn open(pages: u32, frames: u32, count: u32, file: &str) -> Outcome<Bench> {
    let backend = pagepool::connect(pagepool::default_data_dir()?)?;
    let relation = |number| {
        if frames < pages {
            return backend.open_path(file, Access::ReadWrite);
        }
        let relation = backend.create(&format!("zeros{number}"))?;
        relation.extend(pages / count - relation.blocks()?).map(|_| relation)
    };
    let relations = (0..count).map(relation).collect::<Result<_, _>>()?;
    let random = Random(std::process::id().into());
    Ok(Bench { backend, relations, pages, frames, random, next_block: 0 })
}

/// Reads every `step`th byte of a page.
fn touch(bench: &Bench, block: u32, step: usize) -> Outcome {
    let count = bench.relations.len() as u32;
    let page = bench.relations[(block % count) as usize].read(block / count)?;
    black_box((0..PAGE_BYTES).step_by(step).fold(0, |all, at| all | page[at]));
    Ok(())
}

/// Fills the pool and the page tables, out of order. It reads the pages that a scan needs last.
fn load(bench: &Bench) -> Outcome {
    let (mut order, mut random) =
        (Vec::from_iter(bench.pages - bench.frames..bench.pages), Random(0));
    for count in 0..bench.frames {
        order.swap(count as usize, random.access(count + 1).block as usize);
    }
    order.into_iter().try_for_each(|block| touch(bench, block, 4096))
}

/// Wins the processor's caches back from the other sides, and measures.
fn run_slice(bench: &mut Bench, line: &str) -> Outcome<String> {
    let (workload, seconds) = line.split_once(' ').ok_or("a line is WORKLOAD SECONDS")?;
    let time = Duration::try_from_secs_f64(seconds.parse()?)?;
    if bench.pages <= CACHED_PAGES && bench.pages == bench.frames {
        (0..bench.pages).try_for_each(|block| touch(bench, block, 64))?;
    }
    bench.measure(workload, time / 4).ok_or("unknown workload")??;
    let reads_before = bench.backend.stats().pools[0].reads;
    let timing = bench.measure(workload, time).ok_or("unknown workload")??;
    let misses = bench.backend.stats().pools[0].reads - reads_before;
    let each = |total: f64| total / timing.operations as f64;
    let (nanoseconds, hit_ratio) =
        (each(timing.elapsed.as_nanos() as f64), 1.0 - each(misses as f64));
    Ok(format!(r#"{{"ns_per_op": {nanoseconds:.3}, "hit_ratio": {hit_ratio}}}"#))
}

fn main() -> Outcome {
    let [_, pages, frames, relations, file] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: outside PAGES FRAMES RELATIONS FILE".into());
    };
    let mut bench = open(pages.parse()?, frames.parse()?, relations.parse()?, file)?;
    load(&bench)?;
    println!("{{}}");
    for line in std::io::stdin().lines() {
        println!("{}", run_slice(&mut bench, &line?)?);
    }
    Ok(())
}
