//! Holds `yaclock` and `clock` to naive models of their rules.

use crate::pool::{Operation, Pool, operations, seeded};
use pagepool_policies::Builtin;
use proptest::prelude::*;

trait Model {
    fn hit(&mut self, frame: usize);
    fn load(&mut self, frame: usize);
    /// Some frame is unpinned.
    fn replace(&mut self, pinned: &[bool]) -> usize;
    fn free(&mut self, frame: usize);
    /// The count or reference bit of a resident frame.
    fn usage(&self, frame: usize) -> u8;
    /// What the policy should list as coldest, free frames included if it lists those.
    fn coldest(&self) -> Vec<usize>;
}

#[derive(Default)]
struct Yaclock {
    queue: Vec<(usize, bool)>,
    next: Option<usize>,
}

impl Yaclock {
    fn place(&self, frame: usize) -> usize {
        self.queue.iter().position(|entry| entry.0 == frame).unwrap()
    }

    fn advance(&mut self, place: usize) {
        self.next = Some(self.queue[(place + 1) % self.queue.len()].0);
    }
}

impl Model for Yaclock {
    fn hit(&mut self, frame: usize) {
        let place = self.place(frame);
        self.queue[place].1 = true;
    }

    fn load(&mut self, frame: usize) {
        self.queue.push((frame, false));
    }

    fn replace(&mut self, pinned: &[bool]) -> usize {
        loop {
            let frame = self.next.unwrap_or(self.queue[0].0);
            let place = self.place(frame);
            self.advance(place);
            if !pinned[frame] && !std::mem::take(&mut self.queue[place].1) {
                self.queue.remove(place);
                self.load(frame);
                return frame;
            }
        }
    }

    fn free(&mut self, frame: usize) {
        let place = self.place(frame);
        if self.next == Some(frame) {
            self.advance(place);
        }
        self.queue.remove(place);
        self.next = self.next.filter(|_| !self.queue.is_empty());
    }

    fn usage(&self, frame: usize) -> u8 {
        self.queue[self.place(frame)].1.into()
    }

    fn coldest(&self) -> Vec<usize> {
        let mut queue = self.queue.clone();
        queue.rotate_left(self.next.map_or(0, |frame| self.place(frame)));
        queue.iter().filter(|entry| !entry.1).map(|entry| entry.0).collect()
    }
}

struct Clock {
    counts: Vec<u8>,
    hand: usize,
}

impl Model for Clock {
    fn hit(&mut self, frame: usize) {
        self.counts[frame] = 5.min(self.counts[frame] + 1);
    }

    fn load(&mut self, frame: usize) {
        self.counts[frame] = 1;
    }

    fn replace(&mut self, pinned: &[bool]) -> usize {
        loop {
            let frame = self.hand;
            self.hand = (frame + 1) % self.counts.len();
            match self.counts[frame] {
                _ if pinned[frame] => {}
                0 => {
                    self.load(frame);
                    return frame;
                }
                _ => self.counts[frame] -= 1,
            }
        }
    }

    fn free(&mut self, _frame: usize) {}

    fn usage(&self, frame: usize) -> u8 {
        self.counts[frame]
    }

    fn coldest(&self) -> Vec<usize> {
        let mut frames: Vec<usize> = (0..self.counts.len()).collect();
        frames.rotate_left(self.hand);
        frames.retain(|&frame| self.counts[frame] <= 1);
        frames.sort_by_key(|&frame| self.counts[frame]);
        frames
    }
}

/// After every operation, a miss with all frames pinned too, the two must look the same.
fn compare(policy: Builtin, mut model: impl Model, size: u32, operations: &[Operation]) {
    let mut pool = Pool::new(policy, size);
    let mut free: Vec<usize> = (0..size as usize).rev().collect();
    for &operation in operations {
        let pinned: Vec<bool> = pool.frames.0.iter().map(|frame| frame.pins > 0).collect();
        match operation {
            Operation::Access(page) | Operation::Pin(page) => {
                let page = page % u64::from(2 * size + 1);
                let expected = if let Some(frame) = pool.find(page) {
                    model.hit(frame as usize);
                    Some(frame as usize)
                } else if let Some(frame) = free.pop() {
                    model.load(frame);
                    Some(frame)
                } else {
                    pinned.contains(&false).then(|| model.replace(&pinned))
                };
                let frame = pool.pin(page);
                assert_eq!(frame.map(|frame| frame as usize), expected);
                if let (Some(frame), Operation::Access(_)) = (frame, operation) {
                    pool.unpin(frame);
                }
            }
            Operation::Unpin(frame) if pinned[(frame % size) as usize] => pool.unpin(frame % size),
            Operation::Unpin(_) => {}
            Operation::Free(frame) => {
                let frame = (frame % size) as usize;
                if !pinned[frame] && !free.contains(&frame) {
                    pool.free(frame as u32);
                    model.free(frame);
                    free.push(frame);
                }
            }
        }
        for frame in (0..size as usize).filter(|frame| !free.contains(frame)) {
            assert_eq!(pool.frames.0[frame].usage, model.usage(frame), "usage of frame {frame}");
        }
        assert_eq!(pool.coldest(), model.coldest());
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn yaclock_follows_its_rules(size in 1..12u32, operations in operations()) {
        compare(Builtin::Yaclock, Yaclock::default(), size, &operations);
    }

    #[test]
    fn clock_follows_its_rules(size in 1..12u32, operations in operations()) {
        compare(Builtin::Clock, Clock { counts: vec![0; size as usize], hand: 0 }, size, &operations);
    }
}
