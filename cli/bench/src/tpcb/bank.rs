//! pgbench's tables as pages of rows, and its transaction.

use std::ops::Range;

use pagepool::{Backend, Batch, Relation, Result};
use pagepool_cli_support::random::Random;
use serde::{Deserialize, Serialize};

use super::index;

/// A table whose rows start with a balance, with as many to a page as in PostgreSQL.
#[derive(Clone, Copy)]
pub struct Table {
    rows_per_branch: u32,
    rows_per_page: u32,
}

pub const ACCOUNTS: Table = Table { rows_per_branch: 100_000, rows_per_page: 61 };
pub const TELLERS: Table = Table { rows_per_branch: 10, rows_per_page: 185 };
pub const BRANCHES: Table = Table { rows_per_branch: 1, rows_per_page: 226 };
pub const HISTORY: Table = Table { rows_per_branch: 0, rows_per_page: 157 };

impl Table {
    pub fn rows(self, scale: u32) -> u32 {
        self.rows_per_branch * scale
    }

    pub fn pages(self, scale: u32) -> u32 {
        self.rows(scale).div_ceil(self.rows_per_page)
    }

    /// The block of a row, and the bytes of its balance.
    fn place(self, page_size: usize, row: u32) -> (u32, Range<usize>) {
        let start = (row % self.rows_per_page) as usize * (page_size / self.rows_per_page as usize);
        (row / self.rows_per_page, start..start + size_of::<i64>())
    }

    pub fn total(self, relation: &Relation) -> Result<i64> {
        let sum = |page: &[u8]| {
            (0..self.rows_per_page)
                .map(|row| balance(&page[self.place(page.len(), row).1]))
                .sum::<i64>()
        };
        relation.scan(..)?.map(|page| Ok(sum(&page?.1))).sum()
    }
}

fn balance(bytes: &[u8]) -> i64 {
    i64::from_le_bytes(std::array::from_fn(|index| bytes[index]))
}

/// The names of the relations, and one client's part of the history.
#[derive(Clone, Serialize, Deserialize)]
pub struct Layout {
    /// Accounts, tellers, branches, history and the index.
    pub names: [String; 5],
    pub scale: u32,
    /// Filled round and round, a row's amount adding to the one before it, so that a long run
    /// needs no more disk and the sum still comes out.
    pub history_pages: Range<u32>,
}

pub struct Client<'a> {
    backend: &'a Backend,
    relations: [Relation; 5],
    layout: &'a Layout,
    root: u32,
    history_row: u32,
    random: Random,
}

impl<'a> Client<'a> {
    pub fn new(backend: &'a Backend, layout: &'a Layout, seed: u64) -> Result<Self> {
        let [accounts, tellers, branches, history, index] =
            layout.names.each_ref().map(|name| backend.open(name));
        let relations = [accounts?, tellers?, branches?, history?, index?];
        let (root, history_row) =
            (index::root(&relations[4])?, layout.history_pages.start * HISTORY.rows_per_page);
        Ok(Self { backend, relations, layout, root, history_row, random: Random::new(seed) })
    }

    /// Gives the account's balance afterwards.
    pub fn transact(&mut self) -> Result<i64> {
        let [accounts, tellers, branches, history, index] = &self.relations;
        let (scale, page_size) = (self.layout.scale, self.backend.page_size());
        let (account, teller) = self.random.pair_below(ACCOUNTS.rows(scale), TELLERS.rows(scale));
        let (branch, amount) = self.random.pair_below(BRANCHES.rows(scale), 10_001);
        let add = |batch: &mut Batch<'_>, relation, table: Table, row| {
            let (block, range) = table.place(page_size, row);
            let bytes = batch.write_range(relation, block, range)?;
            bytes.copy_from_slice(&(balance(bytes) + i64::from(amount) - 5000).to_le_bytes());
            Ok::<_, pagepool::Error>(())
        };

        // pgbench finds the account twice, to update it and to select it.
        let mut batch = self.backend.batch()?;
        add(&mut batch, accounts, ACCOUNTS, index::look_up(index, self.root, account)?)?;
        let (block, range) = ACCOUNTS.place(page_size, index::look_up(index, self.root, account)?);
        let selected = balance(&batch.read(accounts, block)?[range]);
        // The pages that everybody wants come last, so that none is held through a miss.
        add(&mut batch, history, HISTORY, self.history_row)?;
        add(&mut batch, tellers, TELLERS, teller)?;
        add(&mut batch, branches, BRANCHES, branch)?;
        batch.commit()?;

        self.history_row += 1;
        if self.history_row == self.layout.history_pages.end * HISTORY.rows_per_page {
            self.history_row = self.layout.history_pages.start * HISTORY.rows_per_page;
        }
        Ok(selected)
    }
}
