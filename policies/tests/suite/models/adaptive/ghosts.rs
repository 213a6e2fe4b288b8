//! Evicted pages, four for each frame, in sets of four.

use super::Page;
use super::learning::{History, Lap, MAX_AGE};

pub struct Ghosts {
    sets: Vec<[Option<(u16, History)>; 4]>,
    sweeps: usize,
}

pub fn hash(value: u64) -> u64 {
    let mix = |value: u64, factor| {
        let product = value.wrapping_mul(factor);
        product ^ product >> 32
    };
    [0x9E37_79B9_7F4A_7C15, 0xD6E8_FEB8_6659_FD93].into_iter().fold(value, mix)
}

pub fn place(hash: u64, places: usize) -> usize {
    (((hash >> 32) * places as u64) >> 32) as usize
}

/// Pages of one set with the same tag pass for each other.
fn tag_of(page: Page) -> u16 {
    1.max(hash(page) as u16)
}

impl Ghosts {
    pub fn new(size: usize) -> Self {
        Self { sets: vec![[None; 4]; size], sweeps: 0 }
    }

    pub fn sets(&self) -> usize {
        self.sets.len()
    }

    fn set_of(&self, page: Page) -> usize {
        place(hash(page), self.sets())
    }

    pub fn take(&mut self, page: Page) -> Option<History> {
        let set = self.set_of(page);
        let mut ways = self.sets[set].iter_mut();
        ways.find_map(|way| way.take_if(|ghost| ghost.0 == tag_of(page))).map(|ghost| ghost.1)
    }

    pub fn insert(&mut self, page: Page, history: History, lap: Lap, misses: u64) {
        let set = self.set_of(page);
        let merit = |way: &usize| {
            self.sets[set][*way]
                .map_or(0.0, |(_, it)| (it.heat as f32 + 2.0) / (it.age(lap) as f32 + 32.0))
        };
        let ways = (0..4).map(|turn| (hash(misses) as usize % 4 + turn) % 4);
        let loser = ways.min_by(|one, other| merit(one).total_cmp(&merit(other))).unwrap();
        self.sets[set][loser] = Some((tag_of(page), history));
    }

    /// The ghosts of the next set, once those of the greatest age are gone.
    pub fn sweep(&mut self, lap: Lap) -> Vec<History> {
        let set = self.sweeps % self.sets();
        self.sweeps += 1;
        for way in &mut self.sets[set] {
            way.take_if(|ghost| ghost.1.age(lap) == MAX_AGE);
        }
        self.sets[set].iter().flatten().map(|ghost| ghost.1).collect()
    }
}
