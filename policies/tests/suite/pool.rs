//! A pool with nothing in it but a policy, and random things to do to one.

use pagepool_policies::{Builtin, Frames, Hint, Notice};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use zerocopy::IntoBytes;

#[derive(Clone, Copy, Debug, Default)]
pub struct Frame {
    pub page: Option<u64>,
    pub usage: u8,
    pub pins: u32,
}

pub struct Table(pub Vec<Frame>);

impl Frames for Table {
    fn usage(&self, frame: u32) -> u8 {
        self.0[frame as usize].usage
    }

    fn set_usage(&mut self, frame: u32, usage: u8) {
        self.0[frame as usize].usage = usage;
    }

    fn page(&self, frame: u32) -> u64 {
        self.0[frame as usize].page.unwrap_or(0)
    }

    fn is_pinned(&self, frame: u32) -> bool {
        self.0[frame as usize].pins > 0 || self.0[frame as usize].page.is_none()
    }

    fn claim(&mut self, frame: u32) -> bool {
        !self.is_pinned(frame)
    }
}

pub struct Pool {
    policy: Builtin,
    state: Vec<u64>,
    pub frames: Table,
    /// The front is last.
    free: Vec<u32>,
}

impl Pool {
    pub fn new(policy: Builtin, size: u32) -> Self {
        let mut state = vec![u64::MAX; policy.state_size(size) / 8];
        policy.init(state.as_mut_bytes(), size);
        let frames = Table(vec![Frame::default(); size as usize]);
        Self { policy, state, frames, free: (0..size).rev().collect() }
    }

    fn parts(&mut self) -> (Builtin, &mut [u8], u32, &mut Table) {
        (self.policy, self.state.as_mut_bytes(), self.frames.0.len() as u32, &mut self.frames)
    }

    pub fn find(&self, page: u64) -> Option<u32> {
        self.frames.0.iter().position(|frame| frame.page == Some(page)).map(|frame| frame as u32)
    }

    fn notify(&mut self, frame: u32, is_release: bool) {
        let (policy, state, size, frames) = self.parts();
        match if is_release { policy.on_release() } else { policy.on_hit() } {
            Notice::Ignore => {}
            Notice::Count(cap) => frames.set_usage(frame, cap.min(frames.usage(frame) + 1)),
            Notice::Log if is_release => policy.release(state, size, frame, frames),
            Notice::Log => policy.hit(state, size, frame, frames),
        }
    }

    /// Pins `page`, and gives its frame unless there is no victim.
    pub fn pin(&mut self, page: u64) -> Option<u32> {
        self.pin_with(page, Hint::Normal)
    }

    pub fn pin_with(&mut self, page: u64, hint: Hint) -> Option<u32> {
        let frame = match self.find(page) {
            Some(frame) => {
                self.notify(frame, false);
                frame
            }
            None => self.miss(page, hint)?,
        };
        self.frames.0[frame as usize].pins += 1;
        Some(frame)
    }

    pub fn miss(&mut self, page: u64, hint: Hint) -> Option<u32> {
        let free = self.free.pop();
        let (policy, state, size, frames) = self.parts();
        let frame = match free {
            Some(frame) => {
                policy.load(state, size, frame, page, hint, frames);
                frame
            }
            None => policy.replace(state, size, page, hint, frames)?,
        };
        assert_eq!(frames.0[frame as usize].pins, 0, "{} took a pinned frame", policy.name());
        frames.0[frame as usize].page = Some(page);
        Some(frame)
    }

    /// Has the policy pick a victim even if frames are free, and gives the victim back.
    pub fn replace_and_reject(&mut self, page: u64) -> Option<u32> {
        let (policy, state, size, frames) = self.parts();
        let victim = policy.replace(state, size, page, Hint::Normal, frames)?;
        assert!(!frames.is_pinned(victim), "{} took a pinned or free frame", policy.name());
        policy.rejected(state, size, victim, frames);
        Some(victim)
    }

    /// As after the death of the lock's holder.
    pub fn rebuild(&mut self) {
        let (policy, state, size, frames) = self.parts();
        policy.init(state, size);
        for frame in 0..size {
            frames.set_usage(frame, 0);
            if let Some(page) = frames.0[frame as usize].page {
                policy.load(state, size, frame, page, Hint::Normal, frames);
            }
        }
    }

    /// Every frame that the policy lists as about to be evicted, soonest first.
    pub fn coldest(&mut self) -> Vec<usize> {
        let (policy, state, size, frames) = self.parts();
        let mut listed = Vec::new();
        policy.coldest(state, size, size, frames, &mut |frame| {
            listed.push(frame as usize);
            true
        });
        listed
    }

    pub fn unpin(&mut self, frame: u32) {
        self.frames.0[frame as usize].pins -= 1;
        self.notify(frame, true);
    }

    /// Evicts the page in `frame` as if it were of a victim's run.
    pub fn evict(&mut self, frame: u32) {
        let page = self.frames.0[frame as usize].page.take().unwrap();
        self.free.push(frame);
        let (policy, state, size, frames) = self.parts();
        policy.evicted(state, size, frame, page, frames);
    }

    pub fn free(&mut self, frame: u32) {
        self.frames.0[frame as usize].page = None;
        self.free.push(frame);
        let (policy, state, size, frames) = self.parts();
        policy.freed(state, size, frame, frames);
    }
}

/// Pages and frames are taken modulo what there is.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Access(u64),
    Pin(u64),
    Unpin(u32),
    Free(u32),
}

pub fn operations() -> impl Strategy<Value = Vec<Operation>> {
    let operation = prop_oneof![
        10 => any::<u64>().prop_map(Operation::Access),
        2 => any::<u64>().prop_map(Operation::Pin),
        4 => any::<u32>().prop_map(Operation::Unpin),
        1 => any::<u32>().prop_map(Operation::Free),
    ];
    prop::collection::vec(operation, 0..600)
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
