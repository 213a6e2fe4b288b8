//! What a policy does to find a victim. Its own code runs once more, on a copy of the state that it had
//! in the pool, and every question that it asks about a frame is noted.

use std::cell::RefCell;

use pagepool_admin::{FrameState, Snapshot};
use pagepool_engine::cluster::Policy;
use pagepool_policies::{Frames, Hint};
use serde::Serialize;
use zerocopy::IntoBytes;

/// What happened at one frame.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(tag = "what", rename_all = "lowercase")]
pub enum Visit {
    Pinned { frame: u32 },
    Aged { frame: u32, from: u8, to: u8 },
    Taken { frame: u32 },
}

impl Visit {
    pub fn victim(&self) -> Option<u32> {
        if let &Self::Taken { frame } = self { Some(frame) } else { None }
    }
}

struct Witness {
    frames: Vec<FrameState>,
    visits: RefCell<Vec<Visit>>,
}

impl Witness {
    fn note(&self, visit: Visit) {
        let mut visits = self.visits.borrow_mut();
        // What follows the choice concerns the new page.
        if visits.last().is_none_or(|last| last.victim().is_none() && *last != visit) {
            visits.push(visit);
        }
    }
}

impl Frames for Witness {
    fn usage(&self, position: u32) -> u8 {
        self.frames[position as usize].usage
    }

    fn set_usage(&mut self, position: u32, to: u8) {
        let FrameState { frame, usage: from, .. } = self.frames[position as usize];
        self.frames[position as usize].usage = to;
        if from != to {
            self.note(Visit::Aged { frame, from, to });
        }
    }

    fn page(&self, position: u32) -> u64 {
        self.frames[position as usize].page.unwrap_or(0)
    }

    fn is_pinned(&self, position: u32) -> bool {
        let FrameState { frame, pins, page, .. } = self.frames[position as usize];
        if pins > 0 {
            self.note(Visit::Pinned { frame });
        }
        pins > 0 || page.is_none()
    }

    fn claim(&mut self, position: u32) -> bool {
        let is_taken = !self.is_pinned(position);
        if is_taken {
            self.note(Visit::Taken { frame: self.frames[position as usize].frame });
        }
        is_taken
    }
}

fn on_copy<T>(snapshot: &Snapshot, run: impl FnOnce(&mut [u8], u32, &mut Witness) -> T) -> T {
    // Words, since a policy's state is aligned to them.
    let mut words = vec![0u64; snapshot.state.len().div_ceil(8)];
    let state = &mut words.as_mut_bytes()[..snapshot.state.len()];
    state.copy_from_slice(&snapshot.state);
    let mut witness = Witness { frames: snapshot.frames.clone(), visits: RefCell::default() };
    run(state, snapshot.frames.len() as u32, &mut witness)
}

/// The search for a frame for `page`, in a pool that has no free one.
pub fn rerun(snapshot: &Snapshot, page: u64) -> Vec<Visit> {
    on_copy(snapshot, |state, size, witness| {
        snapshot.policy.replace(state, size, page, Hint::Normal, witness);
        witness.visits.take()
    })
}

/// Every position, and the one under the hand. Without a hand, the next to be evicted come first.
pub fn order(snapshot: &Snapshot) -> (Vec<u32>, Option<u32>) {
    on_copy(snapshot, |state, size, witness| {
        let mut order = Vec::new();
        let hand = match snapshot.policy {
            Policy::Builtin(policy) => {
                policy.circle(state, size, &mut |position| order.push(position))
            }
            Policy::External(_) => None,
        };
        if hand.is_none() {
            order =
                snapshot.policy.coldest(state, size, (size as usize, size), witness, |_, _| true);
        }
        order.extend(0..size);
        let mut is_listed = vec![false; size as usize];
        order.retain(|&position| !std::mem::replace(&mut is_listed[position as usize], true));
        (order, hand)
    })
}
