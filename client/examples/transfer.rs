//! Moves money between two accounts on different pages, all or nothing.
//!
//!     ctl start && cargo run -p pagepool --example transfer
//!
//! Run several at once, and kill them when you like: the two balances always add up to zero.

use pagepool::{Batch, Relation, Result};

const TRANSFERS: u32 = 1_000_000;

fn balance(page: &[u8]) -> i64 {
    i64::from_le_bytes(std::array::from_fn(|n| page[n]))
}

fn add(batch: &mut Batch<'_>, accounts: &Relation, block: u32, amount: i64) -> Result<()> {
    let bytes = batch.write_range(accounts, block, 0..8)?;
    bytes.copy_from_slice(&(balance(bytes) + amount).to_le_bytes());
    Ok(())
}

fn run() -> Result<()> {
    let backend = pagepool::connect(pagepool::default_data_dir()?)?;
    let accounts = backend.create("example-accounts")?;
    accounts.set_len(2 * backend.page_size() as u64)?;

    for _ in 0..TRANSFERS {
        // Everybody latches block 0 before block 1, so nobody deadlocks.
        let mut batch = backend.batch()?;
        add(&mut batch, &accounts, 0, -1)?;
        add(&mut batch, &accounts, 1, 1)?;
        batch.commit()?;
    }
    accounts.sync()?;

    let (first, second) = (accounts.read(0)?, accounts.read(1)?);
    println!("balances: {} and {}", balance(&first), balance(&second));
    Ok(())
}

fn main() {
    if let Err(error) = run() {
        eprintln!("{error}");
        std::process::exit(1);
    }
}
