//! What ARC and CAR share: two lists of frames, the ghosts of each, and a target between them.

use crate::ghosts::Ghosts;
use crate::policy::Hint;
use crate::queues::Queues;
use crate::state::{Parts, size_of_part};

/// T1 and B1: pages used once lately.
pub(crate) const ONCE: usize = 0;
/// T2 and B2: pages used more often.
pub(crate) const OFTEN: usize = 1;

pub(crate) struct Directory<'s> {
    /// The papers' p: how many frames T1 should have.
    pub(crate) target: &'s mut f64,
    pub(crate) resident: Queues<'s>,
    pub(crate) ghosts: Ghosts<'s>,
    pub(crate) size: u32,
}

/// A victim becomes a ghost before the ghost that was hit is removed.
const fn ghost_capacity(frames: u32) -> usize {
    frames as usize + 1
}

impl<'s> Directory<'s> {
    pub(crate) const fn state_size(frames: u32) -> usize {
        size_of_part::<f64>(1)
            + Queues::size(frames as usize)
            + Ghosts::size(ghost_capacity(frames))
    }

    #[inline]
    pub(crate) fn open(state: &'s mut [u8], size: u32) -> Self {
        let parts = &mut Parts(state);
        let (target, resident) = (parts.one(), Queues::open(parts, size as usize));
        Self { target, resident, ghosts: Ghosts::open(parts, ghost_capacity(size)), size }
    }

    /// Removes the ghost of `page` and gives its list, having moved the target in that list's favour.
    #[inline]
    pub(crate) fn recall(&mut self, page: u64, hint: Hint) -> Option<usize> {
        let (ghost, list) = self.ghosts.find(page)?;
        let step =
            (f64::from(self.ghosts.len(1 - list)) / f64::from(self.ghosts.len(list))).max(1.0);
        self.ghosts.remove(ghost);
        // Maintenance says nothing about which pages are wanted.
        if hint == Hint::Vacuum {
            return None;
        }
        *self.target =
            (*self.target + if list == ONCE { step } else { -step }).clamp(0.0, self.size.into());
        Some(list)
    }

    /// Frames and ghosts of `list` together.
    #[inline]
    pub(crate) fn known(&self, list: usize) -> u32 {
        self.resident.len(list) + self.ghosts.len(list)
    }

    /// Drops a ghost if a page that has none would otherwise make the directory too large.
    #[inline]
    pub(crate) fn make_room_for_stranger(&mut self) {
        if self.known(ONCE) >= self.size {
            self.ghosts.drop_oldest(ONCE);
        } else if self.known(ONCE) + self.known(OFTEN) >= 2 * self.size {
            self.ghosts.drop_oldest(OFTEN);
        }
    }

    #[inline]
    pub(crate) fn admit(&mut self, frame: u32, was_ghost: bool, hint: Hint) {
        match hint {
            Hint::Vacuum => self.resident.push_head(ONCE, frame),
            _ => self.resident.push(if was_ghost { OFTEN } else { ONCE }, frame),
        }
    }
}
