//! A worker: checks what its killed predecessor left, then carries on from there.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;
use pagepool::{Access, Backend, Error, Logging, Relation};
use pagepool_admin as admin;
use pagepool_admin::control::Request;
use pagepool_admin::{control, named_pools};
use pagepool_cli_support::output::Failure;

use super::account::{self, Entry};
use super::cache::CacheUser;
use super::ledger::{ACCOUNTS, Holdings, Ledger, Operation, Transfer, blocks_of};
use super::names::Names;
use super::oracle::Oracle;
use super::threads::Threads;
use super::watch;

/// A worker's holdings, from the bytes of the two relations.
pub fn holdings(
    accounts: &[u8],
    scratch: Option<&[u8]>,
    worker: usize,
) -> Result<Holdings, Failure> {
    let page_size = accounts.len() / ACCOUNTS as usize;
    let entries = accounts
        .chunks(page_size)
        .map(|page| account::audit(page).map(|_| Entry::read(page, worker)));
    let stamps = scratch.map(|bytes| bytes.chunks(page_size).map(account::stamp).collect());
    Ok(Holdings { entries: entries.collect::<Result<_, _>>()?, scratch: stamps.transpose()? })
}

fn contents(relation: &Relation) -> pagepool::Result<Vec<u8>> {
    let mut bytes = vec![0; relation.len()? as usize];
    relation.read_at(0, &mut bytes).map(|_| bytes)
}

/// The daemon may be dead or stopped for a moment. Only attaching needs it.
fn patiently<T>(connect: impl Fn() -> pagepool::Result<T>) -> pagepool::Result<T> {
    loop {
        match connect() {
            Err(Error::NotRunning { .. } | Error::Io { action: "hear from the daemon at", .. }) => {
                std::thread::sleep(Duration::from_millis(1));
            }
            connected => return connected,
        }
    }
}

struct Worker<'a> {
    backend: Backend,
    accounts: Relation,
    scratch: Option<Relation>,
    cache: Option<CacheUser<'a>>,
    /// Made when it is first needed, since most workers are killed before.
    threads: Option<Threads>,
    names: &'a Names,
    oracle: &'a Oracle,
    ledger: Ledger,
}

/// Any error is a violation: nobody may notice the death of another.
pub fn work(names: &Names, oracle: &Oracle, ledger: Ledger) -> Result<(), Failure> {
    // Half of the workers are like classic daemons, which still print now and then.
    let has_streams = ledger.worker.is_multiple_of(2);
    if !has_streams {
        (0..3).try_for_each(nix::unistd::close)?;
    }
    let backend = patiently(|| pagepool::connect(&names.dir))?;
    let accounts = backend.open(&names.accounts())?;
    let scratch = match backend.open(&names.scratch(ledger.worker)) {
        Err(Error::NotFound { .. }) => None,
        scratch => Some(scratch?),
    };
    // Its maker may have been killed before it had got this far.
    let mark = || scratch.iter().try_for_each(|scratch| scratch.set_logging(names.logging));
    forgiving_interruptions(&backend, oracle, mark)?;
    let open_cache = || CacheUser::new(&backend, &names.cache(), &oracle.cache, ledger.worker);
    let cache = names.has_cache.then(open_cache).transpose()?;
    let mut worker =
        Worker { backend, accounts, scratch, cache, threads: None, names, oracle, ledger };
    worker.take_over()?;
    while oracle.is_over.load(SeqCst) == 0 {
        let operation = worker.ledger.next_operation();
        worker
            .perform(operation)
            .map_err(|failure| format!("{operation:?}: {}", failure.message()))?;
        worker.acknowledge();
        if !has_streams && nix::unistd::write(std::io::stderr(), b"") != Err(Errno::EBADF) {
            return Err("a file has taken the place of standard error".into());
        }
    }
    Ok(())
}

impl Worker<'_> {
    fn acknowledge(&mut self) {
        self.ledger.advance();
        self.oracle.acknowledged[self.ledger.worker].store(self.ledger.done, SeqCst);
    }

    /// Every acknowledged operation must stand, and the next must be whole or absent.
    fn take_over(&mut self) -> Result<(), Failure> {
        let scratch = self.scratch.as_ref().map(contents).transpose()?;
        let found = holdings(&contents(&self.accounts)?, scratch.as_deref(), self.ledger.worker)?;
        let mut later = self.ledger.clone();
        later.advance();
        if found == later.holdings {
            self.acknowledge();
        }
        Ok(self.ledger.verify(&found)?)
    }

    fn scratch(&self) -> Result<&Relation, Failure> {
        Ok(self.scratch.as_ref().ok_or("the worker's relation is missing")?)
    }

    fn perform(&mut self, operation: Operation) -> Result<(), Failure> {
        match operation {
            Operation::Commit(transfer) => self.transfer(&transfer, true)?,
            Operation::Abort(transfer) => self.transfer(&transfer, false)?,
            Operation::Audit { group } => {
                let pages = blocks_of(group)
                    .map(|block| self.accounts.read(block))
                    .collect::<Result<Vec<_>, _>>()?;
                let balances =
                    blocks_of(group).zip(&pages).map(|(block, page)| self.audit(block, page));
                if balances.sum::<Result<i64, _>>()? != 0 {
                    return Err("a batch is split".into());
                }
            }
            Operation::Dwell { block } => watch::dwell(&self.accounts, block)?,
            Operation::DwellWithThread { block } => {
                watch::dwell_with_thread(&self.backend, &self.accounts, block)?
            }
            Operation::Browse { book } => {
                let name = self.names.book(book);
                let relation =
                    self.backend.open_path(self.names.dir.join(&name), Access::ReadOnly)?;
                if contents(&relation)? != name.as_bytes() {
                    return Err("a file has another's bytes".into());
                }
            }
            Operation::Peek { worker, block } => {
                let read = |relation: Relation| {
                    relation.pin(block)?.share().map(|page| account::stamp(&page))
                };
                match self.backend.open(&self.names.scratch(worker)).and_then(read) {
                    Err(
                        Error::NotFound { .. } | Error::Dropped | Error::BlockOutOfRange { .. },
                    ) => {}
                    stamp => _ = stamp??,
                }
            }
            Operation::Evict { block } => _ = self.backend.evict(&self.accounts, block)?,
            Operation::Scan => {
                for page in self.accounts.scan(..)? {
                    let (block, page) = page?;
                    self.audit(block, &page)?;
                }
            }
            Operation::Stream { block } => {
                for page in self.accounts.stream((0..16).map(|step| (block + 7 * step) % ACCOUNTS))
                {
                    let (block, page) = page?;
                    self.audit(block, &page)?;
                }
            }
            Operation::Administer(choice) if self.names.may_administer => {
                match named_pools::alter(
                    &self.backend,
                    &super::pools::change(choice, self.names, self.backend.page_size()),
                ) {
                    // The pool may exist or not, be pinned, or not fit.
                    Ok(_) | Err(Error::Refused(_)) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            Operation::Administer(_) => {}
            Operation::UseCache(choice) => {
                self.cache.iter().try_for_each(|it| it.use_it(choice))?
            }
            Operation::Share(choice) => {
                if self.threads.is_none() {
                    let backend = patiently(|| pagepool::connect_shared(&self.names.dir))?;
                    self.threads = Some(Threads::new(backend, self.names, self.oracle.threads)?);
                }
                self.threads.iter().try_for_each(|threads| threads.work(choice))?
            }
            Operation::Checkpoint => self.sync(|| self.backend.checkpoint())?,
            Operation::Sync => self.scratch().and_then(|scratch| self.sync(|| scratch.sync()))?,
            // This gives the daemon a child to lose. The daemon's own death is no error here.
            Operation::AskForCheckpoint => {
                _ = control::notify(admin::cluster(&self.backend).dir(), &Request::Checkpoint, &[])
            }
            Operation::Create => {
                let scratch = self.backend.create(&self.names.scratch(self.ledger.worker))?;
                self.sync(|| scratch.set_logging(self.names.logging))?;
                if scratch.overflow()?.extend(1)? != 0 {
                    return Err("a new relation has the overflow fork of a dropped one".into());
                }
                self.scratch = Some(scratch);
            }
            Operation::Extend { pages } => _ = self.scratch()?.extend(pages)?,
            Operation::Stamp { block } => {
                self.scratch()?
                    .cleanup(block)?
                    .update(|page| account::fill(page, self.ledger.done + 1))?;
            }
            Operation::Truncate { blocks } => self.scratch()?.truncate(blocks)?,
            Operation::Drop => {
                self.scratch()?.clone().remove()?;
                self.scratch = None;
            }
        }
        Ok(())
    }

    fn audit(&self, block: u32, page: &[u8]) -> Result<i64, Failure> {
        let (found, expected) =
            (Entry::read(page, self.ledger.worker), self.ledger.holdings.entries[block as usize]);
        if found != expected {
            return Err(format!("block {block} has {found:?} and not {expected:?}").into());
        }
        Ok(account::audit(page)?)
    }

    fn transfer(&self, transfer: &Transfer, commits: bool) -> Result<(), Failure> {
        let (accounts, page_size, number) =
            (&self.accounts, self.backend.page_size(), self.ledger.done + 1);
        let mut batch = self.backend.batch()?;
        for (block, amount) in transfer.changes() {
            self.audit(block, batch.read(accounts, block)?)?;
            if transfer.rewrites_pages {
                account::fill(
                    &mut batch.write(accounts, block)?[account::filling_place(page_size)],
                    number,
                );
            }
            let entry = Entry {
                amount: self.ledger.holdings.entries[block as usize].amount + amount,
                operation: number,
            };
            entry.write(batch.write_range(accounts, block, Entry::place(self.ledger.worker))?);
            account::add_to_balance(
                batch.write_range(accounts, block, account::balance_place(page_size))?,
                amount,
            );
        }
        if commits && self.names.logging != Logging::Unlogged && number.is_multiple_of(8) {
            batch.commit_durable()?;
        } else if commits {
            batch.commit()?;
        }
        Ok(())
    }

    fn sync(&self, sync: impl Fn() -> pagepool::Result<()>) -> Result<(), Failure> {
        Ok(forgiving_interruptions(&self.backend, self.oracle, sync)?)
    }
}

/// A sync has to fail if an earlier one's result died with its maker and the daemon. That is kept
/// count of and cleared, as an administrator would.
pub fn forgiving_interruptions(
    backend: &Backend,
    oracle: &Oracle,
    sync: impl Fn() -> pagepool::Result<()>,
) -> pagepool::Result<()> {
    loop {
        match sync() {
            Err(Error::SyncInterrupted { relation, .. })
                if oracle.daemon_kills.load(SeqCst) > 0 =>
            {
                oracle.interrupted_syncs.fetch_add(1, SeqCst);
                let opened = backend.open_path(backend.data_dir().join(relation), Access::ReadOnly);
                match opened.and_then(|relation| relation.clear_sync_error()) {
                    Err(Error::NotFound { .. } | Error::Dropped) => {}
                    cleared => cleared?,
                }
            }
            synced => return synced,
        }
    }
}
