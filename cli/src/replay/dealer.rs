//! Deals a test case's steps to the backends, and works out what each one did to the pool.

use std::collections::HashMap;

use pagepool_cli_support::backends::Crew;
use pagepool_cli_support::output::Failure;
use pagepool_shmem::limits;
use serde::Serialize;

use super::RELATION;
use super::parse::{Operation, Step};
use super::worker::Answer;

/// The most blocks pinned at once. One backend can hold that many and read another, so the limit,
/// like the rest of the output, is the same for any number of backends.
const MAX_PINNED_BLOCKS: usize = 1000;
const _: () = assert!(MAX_PINNED_BLOCKS < limits::MAX_HELD_PAGES);

/// What a step did.
#[derive(Serialize)]
pub struct Event {
    pub line: u32,
    pub operation: &'static str,
    pub block: u32,
    /// None for the free of a block that was not in the pool.
    pub frame: Option<u32>,
    /// None for an unpin or a free, which are no accesses.
    pub hit: Option<bool>,
    /// The block that a miss pushed out.
    pub evicted: Option<u32>,
    /// The block's pins afterwards.
    pub pins: usize,
}

pub struct Dealer {
    crew: Crew,
    backends: usize,
    blocks: u32,
    accesses: usize,
    /// For each pinned block, the backend that holds each of its pins.
    holders: HashMap<u32, Vec<usize>>,
    /// Where the backends last found each block, and the same the other way round.
    frame_of: HashMap<u32, u32>,
    block_in: HashMap<u32, u32>,
    writes: HashMap<u32, u64>,
}

impl Dealer {
    pub fn new(crew: Crew, backends: u32, blocks: u32) -> Self {
        Self {
            crew,
            backends: backends as usize,
            blocks,
            accesses: 0,
            holders: HashMap::new(),
            frame_of: HashMap::new(),
            block_in: HashMap::new(),
            writes: HashMap::new(),
        }
    }

    /// The state that the course's harness starts from. A smaller relation is read to its end.
    pub fn warm(&mut self, frames: u32) -> Result<(), Failure> {
        let blocks = 0..frames.min(self.blocks);
        for block in blocks.clone().chain(blocks) {
            let operation = Operation::ReadUnpin;
            self.deal(Step { line: 0, operation, block })?;
        }
        Ok(())
    }

    pub fn deal(&mut self, step: Step) -> Result<Event, Failure> {
        let Step { line, operation, block } = step;
        if block >= self.blocks {
            return Err(Failure::new(format!(
                "block number {block} is out of range for relation \"{RELATION}\", \
                 whose last block is {}; --blocks makes it longer",
                self.blocks - 1
            )));
        }
        let mut event = Event {
            line,
            operation: operation.name(),
            block,
            frame: None,
            hit: None,
            evicted: None,
            pins: 0,
        };
        match operation {
            Operation::Unpin => event.frame = self.unpin(block)?,
            Operation::Free => event.frame = self.free(block)?,
            _ => {
                let frame = self.access(operation, block)?;
                let previous = self.record(block, frame);
                event.frame = Some(frame);
                event.hit = Some(previous == Some(block));
                event.evicted = previous.filter(|&previous| previous != block);
            }
        }
        event.pins = self.holders.get(&block).map_or(0, Vec::len);
        Ok(event)
    }

    fn access(&mut self, operation: Operation, block: u32) -> Result<u32, Failure> {
        let pins_another = operation.keeps_pin() && !self.holders.contains_key(&block);
        if pins_another && self.holders.len() == MAX_PINNED_BLOCKS {
            return Err(Failure::new(format!(
                "a test case may keep at most {MAX_PINNED_BLOCKS} blocks pinned; unpin one first"
            )));
        }
        let backend = self.accesses % self.backends;
        self.accesses += 1;
        let answer: Answer = self.crew.ask(backend, &(operation, block))?;
        if operation.keeps_pin() {
            self.holders.entry(block).or_default().push(backend);
        }
        let writes = self.writes.entry(block).or_default();
        if answer.writes != *writes {
            let found = answer.writes;
            return Err(format!("block {block} shows {found} writes after {writes}").into());
        }
        *writes += u64::from(operation.writes());
        answer.frame.ok_or_else(|| Failure::new("the backend named no frame"))
    }

    fn unpin(&mut self, block: u32) -> Result<Option<u32>, Failure> {
        let holders = self.holders.entry(block).or_default();
        let backend = holders.pop();
        if holders.is_empty() {
            self.holders.remove(&block);
        }
        let backend = backend.ok_or_else(|| {
            format!("block {block} is not pinned; each unpin_block needs an earlier read_pin_block or write_pin_block")
        })?;
        let answer: Answer = self.crew.ask(backend, &(Operation::Unpin, block))?;
        Ok(answer.frame)
    }

    fn free(&mut self, block: u32) -> Result<Option<u32>, Failure> {
        if self.holders.contains_key(&block) {
            return Err(format!("block {block} is pinned; unpin it before free_block").into());
        }
        let backend = self.accesses % self.backends;
        let answer: Answer = self.crew.ask(backend, &(Operation::Free, block))?;
        Ok(self.forget(block).filter(|_| answer.freed))
    }

    /// Notes that `frame` holds `block`, and returns the block that it held before.
    fn record(&mut self, block: u32, frame: u32) -> Option<u32> {
        let previous = self.block_in.get(&frame).copied();
        self.forget(block);
        if let Some(previous) = previous {
            self.forget(previous);
        }
        self.frame_of.insert(block, frame);
        self.block_in.insert(frame, block);
        previous
    }

    fn forget(&mut self, block: u32) -> Option<u32> {
        let frame = self.frame_of.remove(&block)?;
        self.block_in.remove(&frame);
        Some(frame)
    }
}
