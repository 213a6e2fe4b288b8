//! `yaclock`: a queue, a set of referenced frames, and a hand.

use std::collections::BTreeSet;

use super::{Frame, Hint, Model, Page, Slot, all_pinned, remove};

#[derive(Default)]
pub struct Yaclock {
    queue: Vec<Frame>,
    referenced: BTreeSet<Frame>,
    hand: Option<Frame>,
}

impl Yaclock {
    fn place(&self, frame: Frame) -> usize {
        self.queue.iter().position(|&own| own == frame).unwrap()
    }

    fn move_hand_past(&mut self, frame: Frame) {
        self.hand = Some(self.queue[(self.place(frame) + 1) % self.queue.len()]);
    }
}

impl Model for Yaclock {
    fn hit(&mut self, frame: Frame) {
        self.referenced.insert(frame);
    }

    fn load(&mut self, frame: Frame, _page: Page, _hint: Hint) {
        self.queue.push(frame);
        self.referenced.remove(&frame);
    }

    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame> {
        while !all_pinned(slots) {
            let frame = self.hand.unwrap_or(self.queue[0]);
            self.move_hand_past(frame);
            if !slots[frame].is_pinned && !self.referenced.remove(&frame) {
                remove(&mut self.queue, frame);
                self.load(frame, page, hint);
                return Some(frame);
            }
        }
        None
    }

    fn free(&mut self, frame: Frame) {
        if self.hand == Some(frame) {
            self.move_hand_past(frame);
        }
        remove(&mut self.queue, frame);
        if self.queue.is_empty() {
            self.hand = None;
        }
    }

    fn usage(&self, frame: Frame) -> Option<u8> {
        Some(self.referenced.contains(&frame).into())
    }

    fn coldest(&self) -> Option<Vec<Frame>> {
        let mut queue = self.queue.clone();
        queue.rotate_left(self.hand.map_or(0, |frame| self.place(frame)));
        queue.retain(|frame| !self.referenced.contains(frame));
        Some(queue)
    }
}
