//! One handle under tokio and rayon: a thousand tasks count visits, and a thread pool adds them up.
//!
//!     cargo run -p pagepool-daemon --example tasks_and_threads [DATA_DIR]

use std::error::Error;

use pagepool::{ConnectOptions, SharedBackend, SharedRelation};
use rayon::prelude::*;
use tokio::task::{JoinSet, spawn_blocking};

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const PAGES: u32 = 64;

fn count_on(page: &[u8]) -> u64 {
    u64::from_le_bytes(*page.first_chunk().expect("a page has 8 bytes"))
}

/// Anything that may wait leaves the executor.
async fn visit(backend: SharedBackend, visits: SharedRelation, block: u32) -> Outcome<()> {
    spawn_blocking(move || {
        let mut batch = backend.batch()?;
        let count = batch.write_range(&visits, block, 0..8)?;
        count.copy_from_slice(&(count_on(count) + 1).to_le_bytes());
        Ok(batch.commit()?)
    })
    .await?
}

/// A hit need not leave it.
async fn look(visits: SharedRelation, block: u32) -> Outcome<u64> {
    let page = match visits.read_if_resident(block) {
        Some(page) => page,
        None => spawn_blocking(move || visits.read(block)).await??,
    };
    Ok(count_on(&page))
}

fn main() -> Outcome<()> {
    let dir =
        std::env::args_os().nth(1).map_or_else(pagepool::default_data_dir, |dir| Ok(dir.into()))?;
    let start = pagepool_daemon::on_demand([("shared_buffers", "8MB")]);
    let backend = ConnectOptions::new().start(start).connect(dir)?;
    let visits = backend.create("visits")?;
    visits.truncate(0)?;
    visits.extend(PAGES)?;

    let first_page = tokio::runtime::Runtime::new()?.block_on(async {
        let tasks = (0..1000).map(|task| visit(backend.clone(), visits.clone(), task % PAGES));
        JoinSet::from_iter(tasks).join_all().await.into_iter().collect::<Outcome<()>>()?;
        look(visits.clone(), 0).await
    })?;

    let counts = (0..PAGES).into_par_iter().map(|block| Ok(count_on(&visits.read(block)?)));
    println!("{} visits, {first_page} of them to the first page", counts.sum::<Outcome<u64>>()?);
    Ok(())
}
