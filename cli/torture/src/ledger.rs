//! What a worker does, and what must be true afterwards. Its operations follow from the seed alone,
//! so anybody can work out its share of the data from the number of the last one.

use super::account::Entry;
use pagepool_cli_support::random::Random;

/// Transfers stay within a group of pages, so that a reader can latch a group and add it up.
pub const GROUP: usize = 4;
pub const GROUPS: u32 = 24;
pub const ACCOUNTS: u32 = GROUPS * GROUP as u32;
pub const BOOKS: u32 = 24;
pub const MAX_SCRATCH_PAGES: u32 = 12;

#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub group: u32,
    /// For each page of the group. They add up to zero.
    pub amounts: [i64; GROUP],
    pub rewrites_pages: bool,
}

impl Transfer {
    pub fn changes(&self) -> impl Iterator<Item = (u32, i64)> {
        blocks_of(self.group).zip(self.amounts).filter(|&(_, amount)| amount != 0)
    }
}

/// In the order in which everybody latches them.
pub fn blocks_of(group: u32) -> impl Iterator<Item = u32> {
    group * GROUP as u32..(group + 1) * GROUP as u32
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Commit(Transfer),
    Abort(Transfer),
    Audit {
        group: u32,
    },
    /// Latches a page again and again, and watches that its bytes stay still each time.
    Dwell {
        block: u32,
    },
    /// Dwells beside a thread that writes the page as a backend of its own, and again after its end.
    DwellWithThread {
        block: u32,
    },
    /// Reads one of more files than the relation table has room for.
    Browse {
        book: u32,
    },
    /// Reads the scratch relation of a worker, who may be cutting or dropping it.
    Peek {
        worker: usize,
        block: u32,
    },
    Evict {
        block: u32,
    },
    /// Reads all accounts through a ring.
    Scan,
    /// Reads accounts from this block on, that lie apart.
    Stream {
        block: u32,
    },
    /// Changes the pools in a way that follows from the number.
    Administer(u64),
    /// Makes calls on the cache that follow from the number.
    UseCache(u64),
    /// Has threads make calls on a shared handle that follow from the number.
    Share(u64),
    Checkpoint,
    AskForCheckpoint,
    Create,
    Extend {
        pages: u32,
    },
    Stamp {
        block: u32,
    },
    Truncate {
        blocks: u32,
    },
    Sync,
    Drop,
}

/// All that one worker has written.
#[derive(Clone, Debug, PartialEq)]
pub struct Holdings {
    /// By block.
    pub entries: Vec<Entry>,
    /// The stamp of each page of its own relation, if that exists.
    pub scratch: Option<Vec<u64>>,
}

/// One worker's holdings after some number of its operations.
#[derive(Clone)]
pub struct Ledger {
    seed: u64,
    pub worker: usize,
    pub done: u64,
    pub holdings: Holdings,
}

impl Ledger {
    pub fn new(seed: u64, worker: usize) -> Self {
        let holdings =
            Holdings { entries: vec![Entry::default(); ACCOUNTS as usize], scratch: None };
        Self {
            seed: Random::new(seed.wrapping_add(worker as u64)).draw(),
            worker,
            done: 0,
            holdings,
        }
    }

    pub fn next_operation(&self) -> Operation {
        let mut random = Random::new(Random::new(self.seed ^ self.done).draw());
        // Half of the work falls on two groups, where the workers get in each other's way.
        let groups = if random.below(2) == 0 { 2 } else { GROUPS };
        let (group, block) = (random.below(groups), random.below(groups * GROUP as u32));
        let mut amounts = [0; GROUP].map(|_| i64::from(random.below(3) * random.below(1000)));
        amounts[GROUP - 1] = -amounts[..GROUP - 1].iter().sum::<i64>();
        let transfer = Transfer { group, amounts, rewrites_pages: random.below(2) == 0 };
        let pages = self.holdings.scratch.as_ref().map(|pages| pages.len() as u32);
        match (random.below(10_000), pages) {
            (..1500, _) => Operation::UseCache(random.draw()),
            (..1900, _) => Operation::Share(random.draw()),
            (..5000, _) => Operation::Commit(transfer),
            (..5600, _) => Operation::Abort(transfer),
            (..7200, _) => Operation::Audit { group },
            (..7300, _) => Operation::Stream { block },
            (..7450, _) => Operation::Browse { book: random.below(BOOKS) },
            (..7500, _) => Operation::DwellWithThread { block },
            (..7550, _) => Operation::Dwell { block },
            (..8000, _) => {
                let worker = random.below(super::WORKERS as u32) as usize;
                Operation::Peek { worker, block: random.below(MAX_SCRATCH_PAGES / 2) }
            }
            (..8010, _) => Operation::Scan,
            (..8030, _) => Operation::Administer(random.draw()),
            (..8100, _) => Operation::Evict { block },
            (..8103, _) => Operation::Checkpoint,
            (..8110, _) => Operation::AskForCheckpoint,
            (_, None) => Operation::Create,
            (..8115, _) => Operation::Sync,
            (..8200, _) => Operation::Drop,
            (..8400, Some(pages @ 1..)) => Operation::Truncate { blocks: random.below(pages) },
            (..8800, Some(pages @ ..MAX_SCRATCH_PAGES)) | (_, Some(pages @ 0)) => {
                Operation::Extend { pages: 1 + random.below(MAX_SCRATCH_PAGES - pages) }
            }
            (_, Some(pages)) => Operation::Stamp { block: random.below(pages) },
        }
    }

    /// Takes in the next operation.
    pub fn advance(&mut self) {
        let operation = self.next_operation();
        self.done += 1;
        match (operation, &mut self.holdings.scratch) {
            (Operation::Commit(transfer), _) => {
                for (block, amount) in transfer.changes() {
                    let entry = &mut self.holdings.entries[block as usize];
                    *entry = Entry { amount: entry.amount + amount, operation: self.done };
                }
            }
            (Operation::Create, scratch) => *scratch = Some(Vec::new()),
            (Operation::Drop, scratch) => *scratch = None,
            (Operation::Extend { pages }, Some(stamps)) => {
                stamps.resize(stamps.len() + pages as usize, 0)
            }
            (Operation::Stamp { block }, Some(stamps)) => stamps[block as usize] = self.done,
            (Operation::Truncate { blocks }, Some(stamps)) => stamps.truncate(blocks as usize),
            _ => {}
        }
    }

    pub fn advance_to(&mut self, done: u64) {
        (self.done..done).for_each(|_| self.advance());
    }

    /// Says how `found` differs from what must be there.
    pub fn verify(&self, found: &Holdings) -> Result<(), String> {
        let Holdings { entries, scratch } = &self.holdings;
        let difference =
            match entries.iter().zip(&found.entries).position(|(ours, theirs)| ours != theirs) {
                Some(block) => format!(
                    "block {block} has {:?} and not {:?}",
                    found.entries[block], entries[block]
                ),
                None if *scratch != found.scratch => {
                    format!("its relation has {:?} and not {scratch:?}", found.scratch)
                }
                None => return Ok(()),
            };
        Err(format!("after {} acknowledged operations, {difference}", self.done))
    }
}
