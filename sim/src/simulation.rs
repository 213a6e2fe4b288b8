//! One policy over one pool that holds no data, driven as a lone backend drives the real one.

use pagepool_engine::cluster::{Policies, Policy};
use pagepool_policies::{Frames, Hint, Notice};
use pagepool_shmem::limits;
use zerocopy::IntoBytes;

use crate::Error;
use crate::trace::key_of;

const ABSENT: u32 = u32::MAX;

/// A pool that counts its misses.
pub struct Simulation {
    policy: Policy,
    size: u32,
    state: Vec<u64>,
    frames: Table,
    /// By block number.
    frame_of: Vec<u32>,
    misses: u64,
}

impl Simulation {
    /// An empty pool with the built-in policy of this name.
    pub fn new(policy: &str, frames: u32) -> Result<Self, Error> {
        let policy = Policies::default().named(policy).map_err(|error| Error(error.to_string()))?;
        if !limits::FRAMES.contains(&frames) {
            return Err(Error(format!("a pool has 1 to {} frames", limits::FRAMES.end())));
        }
        Ok(Self::with_policy(policy, frames))
    }

    /// For the commands, which also load policies from libraries. Not a stable interface.
    #[doc(hidden)]
    pub fn with_policy(policy: Policy, size: u32) -> Self {
        let mut state = vec![0; policy.state_size(size).div_ceil(8)];
        let mut frames =
            Table { usage: vec![0; size as usize], blocks: Vec::new(), keys: Vec::new() };
        policy.init(&mut state.as_mut_bytes()[..policy.state_size(size)], size, &mut frames);
        Self { policy, size, state, frames, frame_of: Vec::new(), misses: 0 }
    }

    /// The memory that it needs for its frames. Not a stable interface.
    #[doc(hidden)]
    pub fn bytes(policy: Policy, size: u32) -> u64 {
        policy.state_size(size) as u64 + 13 * u64::from(size)
    }

    /// The misses so far, those of the empty pool included.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// Requests each of `blocks` in turn.
    ///
    /// Number pages from zero, as [`trace::read`](crate::trace::read) does, because every number up
    /// to the highest takes four bytes of memory.
    pub fn feed(&mut self, blocks: &[u32]) {
        self.request(blocks, |index| key_of(blocks[index].into()));
    }

    /// As [`Simulation::feed`], with the key of each request's page, as
    /// [`trace::read_with_keys`](crate::trace::read_with_keys) gives them. From those, `adaptive` learns
    /// which pages are neighbours.
    pub fn feed_with_keys(&mut self, blocks: &[u32], keys: &[u64]) {
        // The others need only tell pages apart, and `lirs2` does that exactly for dense numbers alone.
        if !matches!(self.policy, Policy::Builtin(policy) if policy.uses_neighbours()) {
            return self.feed(blocks);
        }
        self.request(blocks, |index| {
            keys.get(index).copied().unwrap_or(key_of(blocks[index].into()))
        });
    }

    fn request(&mut self, blocks: &[u32], key: impl Fn(usize) -> u64) {
        let Self { policy, size, ref mut frames, ref mut frame_of, .. } = *self;
        let state = &mut self.state.as_mut_bytes()[..policy.state_size(size)];
        let pages = blocks.iter().max().map_or(0, |&block| block as usize + 1);
        frame_of.resize(pages.max(frame_of.len()), ABSENT);
        let (on_hit, on_release) = (policy.on_hit(), policy.on_release());

        for (index, &block) in blocks.iter().enumerate() {
            let mut frame = frame_of[block as usize];
            if frame == ABSENT {
                self.misses += 1;
                let page = key(index);
                frame = frames.blocks.len() as u32;
                if frame < size {
                    policy.load(state, size, frame, page, Hint::Normal, frames);
                    frames.blocks.push(block);
                    frames.keys.push(page);
                } else {
                    // A policy that never evicts refuses the page.
                    let Some(victim) = policy.replace(state, size, page, Hint::Normal, frames)
                    else {
                        continue;
                    };
                    frame = victim;
                    frames.keys[frame as usize] = page;
                    let evicted = std::mem::replace(&mut frames.blocks[frame as usize], block);
                    frame_of[evicted as usize] = ABSENT;
                }
                frame_of[block as usize] = frame;
            } else {
                match on_hit {
                    Notice::Ignore => {}
                    Notice::Count(cap) => frames.count(frame, cap),
                    Notice::Log => policy.hit(state, size, frame, frames),
                }
            }
            match on_release {
                Notice::Ignore => {}
                Notice::Count(cap) => frames.count(frame, cap),
                Notice::Log => policy.release(state, size, frame, frames),
            }
        }
    }
}

struct Table {
    usage: Vec<u8>,
    /// The block in each frame. Frames past its end are free.
    blocks: Vec<u32>,
    /// What the policy knows each of them by.
    keys: Vec<u64>,
}

impl Table {
    #[inline]
    fn count(&mut self, frame: u32, cap: u8) {
        let usage = &mut self.usage[frame as usize];
        *usage = cap.min(*usage + 1);
    }
}

impl Frames for Table {
    #[inline]
    fn usage(&self, frame: u32) -> u8 {
        self.usage[frame as usize]
    }

    #[inline]
    fn set_usage(&mut self, frame: u32, usage: u8) {
        self.usage[frame as usize] = usage;
    }

    #[inline]
    fn page(&self, frame: u32) -> u64 {
        self.keys.get(frame as usize).copied().unwrap_or(0)
    }

    #[inline]
    fn is_pinned(&self, frame: u32) -> bool {
        frame as usize >= self.blocks.len()
    }

    #[inline]
    fn claim(&mut self, frame: u32) -> bool {
        !self.is_pinned(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_name_or_size_is_an_error() {
        let refusal = |name, frames| Simulation::new(name, frames).err().unwrap().to_string();
        assert!(refusal("best", 1).contains("yaclock"));
        assert!(refusal("lru", 0).contains("frames"));
        assert!(refusal("lru", u32::MAX).contains("frames"));
    }
}
