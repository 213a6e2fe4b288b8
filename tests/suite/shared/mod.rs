//! The handle that all threads of a process share.

mod lifetime;
mod on_demand;
mod slots;

use pagepool::{ConnectOptions, SharedBackend, SharedRelation};

use crate::harness::Sandbox;

fn connect(sandbox: &Sandbox) -> SharedBackend {
    pagepool::connect_shared(sandbox.data_dir()).unwrap()
}

fn impatient(sandbox: &Sandbox) -> SharedBackend {
    let options = ConnectOptions::new().lock_timeout(std::time::Duration::from_millis(50));
    options.connect(sandbox.data_dir()).unwrap()
}

fn pages(backend: &SharedBackend, count: u32) -> SharedRelation {
    let pages = backend.create("pages").unwrap();
    pages.extend(count).unwrap();
    pages
}

fn clients(sandbox: &Sandbox) -> usize {
    use pagepool_admin::Statistics;
    sandbox.cluster().backends().iter().filter(|backend| backend.kind.is_client()).count()
}

fn number(page: &[u8]) -> u64 {
    u64::from_le_bytes(page[..8].try_into().unwrap())
}

/// Adds one to the number at the start of a page.
fn count(backend: &SharedBackend, pages: &SharedRelation, block: u32) -> pagepool::Result<()> {
    let mut batch = backend.batch()?;
    let bytes = batch.write_range(pages, block, 0..8)?;
    bytes.copy_from_slice(&(number(bytes) + 1).to_le_bytes());
    batch.commit()
}
