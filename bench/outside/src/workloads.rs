//! What is timed. `docs/performance.md` describes each workload.

use crate::timing::{Access, Random, Timing, repeat};
use pagepool::{Backend, Relation, Result};
use std::time::{Duration, Instant};

pub const RELATIONS: usize = 64;
/// Blocks in one call of `prefetch_blocks`, and pages dirtied for one checkpoint, in a large pool.
const SCATTERED_PAGES: u32 = 4096;

pub struct Bench {
    pub backend: Backend,
    pub relations: Vec<Relation>,
    pub pages: u32,
    pub frames: u32,
    pub random: Random,
    /// Where a scan goes on.
    pub next_block: u32,
}

#[inline(always)]
fn word_at(page: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(page[offset..offset + 8].try_into().expect("it is eight bytes"))
}

#[inline(always)]
fn read(relation: &Relation, access: Access) -> Result<u64> {
    Ok(word_at(&relation.read(access.block)?, access.offset))
}

#[inline(always)]
fn increment(backend: &Backend, relation: &Relation, access: Access) -> Result<u64> {
    let mut batch = backend.batch()?;
    let bytes = batch.write_range(relation, access.block, access.offset..access.offset + 8)?;
    let value = word_at(bytes, 0).wrapping_add(1);
    bytes.copy_from_slice(&value.to_ne_bytes());
    batch.commit().map(|()| value)
}

impl Bench {
    /// `None` for a workload that it does not know.
    pub fn measure(&mut self, workload: &str, time: Duration) -> Option<Result<Timing>> {
        let (backend, relation, pages) = (&self.backend, &self.relations[0], self.pages);
        let state = &mut self.random;
        Some(match workload {
            "hit" | "miss" => repeat(time, state, move |it| read(relation, it.access(pages))),
            "dependent" => repeat(time, state, move |it| {
                read(relation, it.access(pages)).inspect(|&value| it.0 = it.0.wrapping_add(value))
            }),
            "coupled" => {
                let mut held = None;
                repeat(time, state, move |it| {
                    let access = it.access(pages);
                    Ok(word_at(held.insert(relation.read(access.block)?), access.offset))
                })
            }
            "pinned" => repeat(time, state, move |it| {
                let access = it.access(pages);
                Ok(word_at(&relation.pin(access.block)?.share()?, access.offset))
            }),
            "spread" => {
                let relations = self.relations.first_chunk::<RELATIONS>()?;
                repeat(time, state, move |it| {
                    let access = it.access(pages);
                    let relation = &relations[access.block as usize % RELATIONS];
                    read(relation, Access { block: access.block / RELATIONS as u32, ..access })
                })
            }
            "mixed" => repeat(time, state, move |it| match it.access(pages) {
                access if access.is_rare => increment(backend, relation, access),
                access => read(relation, access),
            }),
            "optimistic" => repeat(time, state, move |it| {
                let (access, mut bytes) = (it.access(pages), [0; 8]);
                relation.copy_from_page(access.block, access.offset, &mut bytes)?;
                Ok(u64::from_ne_bytes(bytes))
            }),
            "write" => {
                repeat(time, state, move |it| increment(backend, relation, it.access(pages)))
            }
            "whole-page" => repeat(time, state, move |it| {
                let (access, mut batch) = (it.access(pages), backend.batch()?);
                batch.write(relation, access.block)?.fill((access.offset / 8) as u8);
                batch.commit().map(|()| 0)
            }),
            "scan" => self.scan(time),
            "prefetch" => self.prefetch(time),
            "checkpoint" => self.checkpoint(),
            _ => return None,
        })
    }

    fn scan(&mut self, time: Duration) -> Result<Timing> {
        let (relation, next_block) = (&self.relations[0], &mut self.next_block);
        let mut scan = relation.scan(*next_block..)?;
        repeat(time, &mut self.random, |random| {
            loop {
                let Some((block, page)) = scan.next().transpose()? else {
                    scan = relation.scan(..)?;
                    continue;
                };
                *next_block = block + 1;
                return Ok(word_at(&page, random.access(1).offset));
            }
        })
    }

    fn scattered_blocks(&mut self) -> Vec<u32> {
        let count = SCATTERED_PAGES.min(self.frames / 2);
        (0..count).map(|_| self.random.access(self.pages).block).collect()
    }

    fn prefetch(&mut self, time: Duration) -> Result<Timing> {
        let (mut operations, started) = (0, Instant::now());
        while operations == 0 || started.elapsed() < time {
            let blocks = self.scattered_blocks();
            operations += u64::from(self.relations[0].prefetch_blocks(blocks)?);
        }
        Ok(Timing { operations, elapsed: started.elapsed() })
    }

    fn checkpoint(&mut self) -> Result<Timing> {
        let blocks = self.scattered_blocks();
        // With free frames for them all, none of the pages is written before the checkpoint.
        self.relations[0].evict_all()?;
        self.relations[0].prefetch_blocks(blocks.iter().copied())?;
        for block in blocks {
            let access = Access { block, offset: 0, is_rare: false };
            increment(&self.backend, &self.relations[0], access)?;
        }
        let writes = || self.backend.stats().pools[0].writes;
        let (before, started) = (writes(), Instant::now());
        self.backend.checkpoint()?;
        Ok(Timing { elapsed: started.elapsed(), operations: writes() - before })
    }
}
