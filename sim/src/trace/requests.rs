//! Gives each key its block number, and gathers requests into chunks.

use foldhash::HashMap;

/// Requests in a chunk.
const CHUNK: usize = 1 << 16;
/// Distinct pages in a trace.
const MAX_PAGES: usize = 1 << 31;

/// The id of a new daemon's first relation. Some policies hash their keys, so the simulator must show
/// them the ones that a live run does.
const FIRST_RELATION: u64 = 0x10000 << 32;

/// What a policy knows the page of this number by: its relation, and then its block.
pub(crate) fn key_of(number: u64) -> u64 {
    if number >> 32 == 0 { FIRST_RELATION | number } else { number }
}

/// Takes a chunk of block numbers, and their keys. Its error ends the reading.
type Sink<'a> = &'a mut dyn FnMut(&[u32], &[u64]) -> Result<(), String>;

/// The size of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// All requests.
    pub requests: u64,
    /// The distinct pages among them.
    pub pages: u32,
}

/// A trace's keys are all numbers or all text.
pub struct Requests<'a> {
    numbers: HashMap<u64, u32>,
    texts: HashMap<Box<[u8]>, u32>,
    /// Looked up together, so that the processor overlaps their cache misses.
    waiting: Vec<u64>,
    chunk: Vec<u32>,
    keys: Vec<u64>,
    count: u64,
    sink: Sink<'a>,
}

impl<'a> Requests<'a> {
    pub fn new(sink: Sink<'a>) -> Self {
        let (numbers, texts) = Default::default();
        Self {
            numbers,
            texts,
            waiting: Vec::new(),
            chunk: Vec::new(),
            keys: Vec::new(),
            count: 0,
            sink,
        }
    }

    #[inline]
    pub fn number(&mut self, key: u64) -> Result<(), String> {
        self.waiting.push(key);
        if self.waiting.len() == CHUNK { self.flush() } else { Ok(()) }
    }

    /// `number` places the page among its neighbours, if the trace says who they are.
    pub fn text(&mut self, key: &[u8], number: Option<u64>) -> Result<(), String> {
        let next = self.texts.len() as u32;
        let block = self.texts.get(key).copied().unwrap_or(next);
        if block == next {
            self.texts.try_reserve(1).map_err(out_of_memory)?;
            self.texts.insert(key.into(), next);
        }
        self.chunk.push(block);
        self.keys.push(key_of(number.unwrap_or(block.into())));
        if self.chunk.len() == CHUNK { self.flush() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<Totals, String> {
        self.flush()?;
        if self.count == 0 {
            return Err("it has no requests; a trace has one page a line".to_owned());
        }
        Ok(Totals { requests: self.count, pages: self.pages() as u32 })
    }

    fn pages(&self) -> usize {
        self.numbers.len() + self.texts.len()
    }

    fn flush(&mut self) -> Result<(), String> {
        self.numbers.try_reserve(self.waiting.len()).map_err(out_of_memory)?;
        self.keys.extend(self.waiting.iter().copied().map(key_of));
        self.chunk.extend(self.waiting.drain(..).map(|key| {
            let next = self.numbers.len() as u32;
            *self.numbers.entry(key).or_insert(next)
        }));
        if self.pages() > MAX_PAGES {
            return Err(format!("it has more than {MAX_PAGES} distinct pages; use a part of it"));
        }
        self.count += self.chunk.len() as u64;
        (self.sink)(&self.chunk, &self.keys)?;
        self.keys.clear();
        self.chunk.clear();
        Ok(())
    }
}

fn out_of_memory(_: std::collections::TryReserveError) -> String {
    "its distinct pages do not fit in memory; use a part of it".to_owned()
}
