//! A set of slots, as one bit each.

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::SeqCst;
use crate::ids::SlotId;

/// A view of such a set.
#[derive(Clone, Copy)]
pub struct SlotSet<'s>(pub(crate) &'s [AtomicU64]);

impl<'s> SlotSet<'s> {
    pub(crate) fn words_for(slots: u32) -> usize {
        slots.div_ceil(u64::BITS) as usize
    }

    fn place(self, slot: SlotId) -> (&'s AtomicU64, u64) {
        (&self.0[slot.index() / 64], 1 << (slot.index() % 64))
    }

    /// Adds `slot`.
    pub fn insert(self, slot: SlotId) {
        let (word, bit) = self.place(slot);
        word.fetch_or(bit, SeqCst);
    }

    /// Removes `slot`.
    pub fn remove(self, slot: SlotId) {
        let (word, bit) = self.place(slot);
        if word.load(SeqCst) & bit != 0 {
            word.fetch_and(!bit, SeqCst);
        }
    }

    /// Removes every slot.
    pub fn clear(self) {
        self.0.iter().for_each(|word| word.store(0, SeqCst));
    }

    /// Whether it has no slot.
    pub fn is_empty(self) -> bool {
        self.0.iter().all(|word| word.load(SeqCst) == 0)
    }

    /// Its slots.
    pub fn iter(self) -> impl Iterator<Item = SlotId> + use<'s> {
        (0..self.0.len() as u16 * 64).map(SlotId).filter(move |&slot| {
            let (word, bit) = self.place(slot);
            word.load(SeqCst) & bit != 0
        })
    }
}
