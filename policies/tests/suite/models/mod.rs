//! A naive model of each policy: its rules in plain collections, with no thought for speed and no
//! code from the crate. Every list has its oldest entry first.

mod adaptive;
mod arc;
mod clock;
mod keep;
mod lirs;
mod lirs2;
mod recency;
mod s3fifo;
mod yaclock;

use pagepool_policies::Hint;

pub type Frame = usize;
pub type Page = u64;

/// A frame of a full pool.
#[derive(Clone, Copy)]
pub struct Slot {
    pub page: Page,
    pub is_pinned: bool,
}

pub trait Model {
    fn hit(&mut self, _frame: Frame) {}

    fn release(&mut self, _frame: Frame) {}

    /// A miss takes the free `frame`.
    fn load(&mut self, frame: Frame, page: Page, hint: Hint);

    /// A miss in a full pool: puts `page` in the victim's frame, if there is a victim.
    fn replace(&mut self, page: Page, hint: Hint, slots: &[Slot]) -> Option<Frame>;

    fn free(&mut self, frame: Frame);

    /// The last victim keeps its `page` after all.
    fn reject(&mut self, frame: Frame, page: Page) {
        self.free(frame);
        self.load(frame, page, Hint::Normal);
    }

    /// The count or reference bit of a resident frame, if the rules give it one.
    fn usage(&self, _frame: Frame) -> Option<u8> {
        None
    }

    /// What the policy should list as coldest, if the rules fix the order.
    fn coldest(&self) -> Option<Vec<Frame>>;
}

/// The model of the policy with this name, for `size` frames.
pub fn model_of(name: &str, size: usize) -> Option<Box<dyn Model>> {
    Some(match name {
        "yaclock" => Box::new(yaclock::Yaclock::default()),
        "clock" => Box::new(clock::Clock::new(clock::POSTGRES, size)),
        "clock-classic" => Box::new(clock::Clock::new(clock::CLASSIC, size)),
        "osic" => Box::new(clock::Clock::new(clock::OSIC, size)),
        "recycle" => Box::new(clock::Clock::new(clock::RECYCLE, size)),
        "jam" => Box::new(clock::Clock::new(clock::JAM, size)),
        "keep" => Box::new(keep::Keep),
        "lru" => Box::new(recency::Recency::lru()),
        "mru" => Box::new(recency::Recency::mru()),
        "2q" => Box::new(recency::TwoQueue::new(size)),
        "arc" => Box::new(arc::Arc::new(size)),
        "car" => Box::new(arc::Car::new(size)),
        "lirs" => Box::new(lirs::Lirs::new(size)),
        "lirs2" => Box::new(lirs2::Lirs2::new(size)),
        "s3fifo" => Box::new(s3fifo::S3Fifo::new(size)),
        "adaptive" => Box::new(adaptive::Adaptive::new(size)),
        _ => return None,
    })
}

/// Takes `item` out of `list`, and says whether it was there.
fn remove<T: PartialEq>(list: &mut Vec<T>, item: T) -> bool {
    list.iter().position(|own| *own == item).map(|place| list.remove(place)).is_some()
}

fn first_unpinned(list: &[Frame], slots: &[Slot]) -> Option<Frame> {
    list.iter().copied().find(|&frame| !slots[frame].is_pinned)
}

fn all_pinned(slots: &[Slot]) -> bool {
    slots.iter().all(|slot| slot.is_pinned)
}
