//! `adaptive`: learns which pages come back, and evicts the one that promises the fewest hits for
//! the time it would hold its frame.
//!
//! 1. A hit only raises the frame's usage.
//! 2. For each miss a hand moves over one group of 16 frames. A lap of the hand is the unit of time.
//! 3. A page's [`history`] and its [`neighbours`] put it in three classes. The hand tells the
//!    [`model`] which pages were used and which only waited, by class and age. [`ghosts`] tell it the
//!    same of evicted pages.
//! 4. The model gives each class and age a [`worth`]. The hand copies the mean of a page's three
//!    into the [`ranking`].
//! 5. The victim is the frame of lowest rank that is not pinned and not used since it was ranked.
//! 6. When new pages keep missing and the old pages kept in their place stay silent, the workload
//!    has had a [`change`]. The model then doubts its evidence, and pages not used since go first.
//!
//! Once the model has settled, it saves time with a slower [`pace`] and a [`schedule`] of visits.

mod change;
mod ghosts;
mod hash;
mod history;
mod model;
mod neighbours;
mod pace;
mod ranking;
mod schedule;
mod shadow_lru;
mod tenant;
mod worth;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use self::change::ChangeDetector;
use self::ghosts::Ghosts;
use self::history::{BANDS, History, band_of};
use self::model::Model;
use self::neighbours::Neighbours;
use self::pace::Pace;
use self::ranking::{COLDEST, GROUP, Rank, Ranking, UNRANKED};
use self::schedule::{Places, Schedule};
use self::tenant::Tenant;
use crate::policy::{Frames, Hint, Notice, Policy};
use crate::state::{Parts, prefetch, size_of_part};

/// Pins are brief, so a search gives this many pinned frames their ranks back when it ends. Any
/// more wait for the hand, or every miss would stumble over them all.
const PINNED_KEEPING_RANK: usize = 8;
/// Ranks off a page that the hand has not reached yet, and off one that came in a run. 32 halve its worth.
const NEWCOMER_HANDICAP: Rank = 40;
const RUN_HANDICAP: Rank = 72;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Time {
    misses: u64,
    /// The count of misses that the chores have been done for.
    prepared: u64,
    /// The group that is swept next.
    hand: u32,
    lap: u16,
    padding: u16,
}

/// The state whose size does not depend on the pool's.
#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
struct Fixed {
    time: Time,
    detector: ChangeDetector,
    model: Model,
}

pub(crate) struct Adaptive<'s> {
    time: &'s mut Time,
    model: &'s mut Model,
    detector: &'s mut ChangeDetector,
    tenants: &'s mut [Tenant],
    ranking: Ranking<'s>,
    schedule: Schedule<'s>,
    ghosts: Ghosts<'s>,
    neighbours: Neighbours<'s>,
}

impl Adaptive<'_> {
    fn pace(&self) -> Pace {
        Pace::new(self.ranking.groups(), self.model.is_eager())
    }

    #[inline]
    fn count_miss(&mut self, frames: &mut impl Frames) {
        if self.time.misses == self.time.prepared {
            self.do_chores(frames);
        }
        self.time.misses += 1;
    }

    /// The learning for this miss and the next few.
    #[inline(never)]
    fn do_chores(&mut self, frames: &mut impl Frames) {
        let (pace, size) = (self.pace(), self.tenants.len());
        (0..pace.misses).for_each(|_| self.sweep(pace, frames));
        self.sweep_ghosts(pace);
        self.time.prepared += u64::from(pace.misses);
        self.model.keep_up(self.time.prepared, pace, size);
        if self.detector.detect(pace.misses, self.time.lap, size) {
            self.model.doubt();
            self.schedule.clear();
        }
    }

    /// Moves the hand over one group of frames.
    #[inline]
    fn sweep(&mut self, pace: Pace, frames: &mut impl Frames) {
        let group = self.time.hand as usize;
        let (first, mut uses) = (group * GROUP, [0; GROUP]);
        let count = GROUP.min(self.tenants.len() - first);
        frames.usages(first as u32, &mut uses[..count]);
        let (due, used) = self.schedule.pass(group, uses);
        for place in used {
            self.note_uses((first + place) as u32, uses[place], frames);
        }
        self.rank_group(group, due, pace);
        self.time.hand += 1;
        if self.time.hand as usize == self.ranking.groups() {
            self.time.hand = 0;
            self.time.lap = self.time.lap.wrapping_add(1);
            self.detector.end_lap();
        }
    }

    fn sweep_ghosts(&mut self, pace: Pace) {
        let misses_per_round = self.tenants.len() as f32 * (pace.misses / pace.ghost_sets()) as f32;
        let laps = misses_per_round / self.ranking.groups() as f32;
        for _ in 0..pace.ghost_sets() {
            self.ghosts
                .sweep(self.time.lap, |history, age| self.model.record_wait(history, age, laps));
        }
    }

    /// Learns from a frame that was used in the last lap, whose age is then zero.
    #[inline(never)]
    fn note_uses(&mut self, frame: u32, uses: u8, frames: &mut impl Frames) {
        match self.tenants[frame as usize].kind {
            Tenant::FREE => return,
            Tenant::PASSING => {
                let history = self.recall(frames.page(frame), 0);
                self.track(frame, history);
            }
            _ => {}
        }
        let (tenant, lap) = (&mut self.tenants[frame as usize], self.time.lap);
        let (age, history) = (tenant.count_wait(lap, self.model), &mut tenant.history);
        frames.set_usage(frame, 0);
        self.detector.record_hit(history.lap, lap);
        self.model.record_uses(history, age, uses);
        // A use in the lap of the load is only its echo.
        if age > 0 {
            history.record_extent(self.neighbours.record_use(frames.page(frame), self.time.misses));
        }
        self.model.meet(*history);
        history.lap = lap;
    }

    /// Learns from the wait of the frames at these places, and ranks them until their next visit.
    #[inline(never)]
    fn rank_group(&mut self, group: usize, places: Places, pace: Pace) {
        let (model, detector, lap) = (&mut *self.model, &*self.detector, self.time.lap);
        let (tenants, skips) = (&mut self.tenants[group * GROUP..], self.schedule.skips_of(group));
        let ranks = places.map_while(|place| {
            let tenant = tenants.get_mut(place)?;
            let rank = match tenant.kind {
                Tenant::TRACKED => {
                    let age = tenant.count_wait(lap, model);
                    tenant.history.lap = lap.wrapping_sub(age);
                    skips[place] = pace.skips_at(age + 1);
                    if detector.is_stale(age) {
                        // Oldest first, but after the pages that are passing.
                        COLDEST + (BANDS - band_of(age + 1)) as Rank
                    } else {
                        model.rank(tenant.history, age + 1)
                    }
                }
                Tenant::PASSING => COLDEST,
                _ => UNRANKED,
            };
            Some((place, rank))
        });
        self.ranking.set_in_group(group, ranks);
    }

    /// The history of a page that is wanted now, this use included.
    fn recall(&mut self, page: u64, run_grade: u8) -> History {
        let mut history = self.ghosts.take(page).map_or_else(History::default, |mut history| {
            let age = history.age(self.time.lap).unwrap_or(0);
            self.detector.record_ghost_hit(history.lap, self.time.lap);
            self.model.record_uses(&mut history, age, 1);
            history
        });
        history.record_load(run_grade);
        history.record_extent(self.neighbours.record_use(page, self.time.misses));
        history
    }

    /// Dates `history` so that the hand finds it at age 0.
    fn track(&mut self, frame: u32, mut history: History) {
        let is_behind_hand = frame as usize / GROUP < self.time.hand as usize;
        history.lap = self.time.lap.wrapping_add(is_behind_hand.into());
        self.model.meet(history);
        self.detector.record_load(history.lap);
        self.schedule.set(frame, 0);
        self.tenants[frame as usize] = Tenant::tracked(history);
    }

    fn admit(&mut self, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames) {
        frames.set_usage(frame, 0);
        if matches!(hint, Hint::Vacuum | Hint::BulkRead) {
            self.tenants[frame as usize].kind = Tenant::PASSING;
            self.ranking.set(frame, COLDEST);
        } else {
            let run_grade = self.neighbours.record_miss(page, self.time.misses);
            let history = self.recall(page, run_grade);
            self.track(frame, history);
            let handicap = if run_grade > 0 { RUN_HANDICAP } else { NEWCOMER_HANDICAP };
            self.ranking
                .set(frame, self.model.rank(history, 0).saturating_sub(handicap).max(COLDEST + 1));
        }
    }

    fn claim_victim(&mut self, frames: &mut impl Frames) -> Option<u32> {
        // If every candidate is passed over, the hand ranks more, for up to a lap.
        for _ in 0..self.ranking.groups() {
            if let Some(frame) = self.claim_lowest(frames) {
                return Some(frame);
            }
            self.sweep(self.pace(), frames);
        }
        // Hits may come as fast as the hand clears them, so in the end any frame will do.
        self.claim_lowest(frames).or_else(|| {
            (0..self.tenants.len() as u32).find(|&frame| {
                self.tenants[frame as usize].kind != Tenant::FREE && frames.claim(frame)
            })
        })
    }

    /// Each step unranks a frame. That bounds the loop, and a hit or a pin pays for the step.
    fn claim_lowest(&mut self, frames: &mut impl Frames) -> Option<u32> {
        let mut pinned = [(0, UNRANKED); PINNED_KEEPING_RANK];
        let mut pinned_count = 0;
        while let Some((frame, rank)) = self.ranking.lowest() {
            prefetch(&self.tenants[frame as usize], frames);
            self.ranking.prefetch(frame, frames);
            if frames.usage(frame) == 0 {
                if frames.claim(frame) {
                    for &(frame, rank) in pinned[..pinned_count].iter().rev() {
                        self.ranking.set(frame, rank);
                    }
                    return Some(frame);
                }
                if pinned_count < PINNED_KEEPING_RANK {
                    pinned[pinned_count] = (frame, rank);
                    pinned_count += 1;
                }
            }
            self.ranking.set(frame, UNRANKED);
            self.schedule.set(frame, 0);
        }
        None
    }
}

impl<'s> Policy<'s> for Adaptive<'s> {
    const NAMES: &'static [&'static str] = &["adaptive"];
    const SUMMARY: &'static str =
        "Learns the workload: the fewest misses on average, for a little more work on each";
    const ON_HIT: Notice = Notice::Count(4);
    const USES_NEIGHBOURS: bool = true;

    fn state_size(frames: u32) -> usize {
        size_of_part::<Fixed>(1)
            + size_of_part::<Tenant>(frames as usize)
            + Ranking::state_size(frames)
            + Schedule::state_size(frames)
            + Ghosts::state_size(frames)
            + Neighbours::state_size(frames)
    }

    #[inline]
    fn open(state: &'s mut [u8], frames: u32) -> Self {
        let mut parts = Parts(state);
        let Fixed { time, detector, model } = parts.one();
        Self {
            time,
            model,
            detector,
            tenants: parts.slice(frames as usize),
            ranking: Ranking::open(&mut parts, frames),
            schedule: Schedule::open(&mut parts, frames),
            ghosts: Ghosts::open(&mut parts, frames),
            neighbours: Neighbours::open(&mut parts, frames, (frames as usize).div_ceil(GROUP)),
        }
    }

    fn init(&mut self) {
        self.model.init();
        self.detector.init(self.tenants.len());
        self.ranking.init();
    }

    fn load(&mut self, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames) {
        self.count_miss(frames);
        self.admit(frame, page, hint, frames);
    }

    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32> {
        self.ghosts.prefetch(page, frames);
        self.neighbours.prefetch(page, frames);
        self.count_miss(frames);
        let frame = self.claim_victim(frames)?;
        let (victim, victim_page) = (self.tenants[frame as usize], frames.page(frame));
        self.ghosts.prefetch(victim_page, frames);
        // First, so that the victim's ghost cannot push out the new page's.
        self.admit(frame, page, hint, frames);
        if victim.kind == Tenant::TRACKED {
            self.ghosts.insert(victim_page, victim.history, self.time.lap, self.time.misses);
        }
        Some(frame)
    }

    fn evicted(&mut self, frame: u32, page: u64, frames: &mut impl Frames) {
        let tenant = self.tenants[frame as usize];
        if tenant.kind == Tenant::TRACKED {
            // The frame varies the seed, since no miss comes between the pages of one run.
            self.ghosts.insert(
                page,
                tenant.history,
                self.time.lap,
                self.time.misses ^ u64::from(frame) << 32,
            );
        }
        self.freed(frame, frames);
    }

    fn freed(&mut self, frame: u32, _frames: &mut impl Frames) {
        self.tenants[frame as usize].kind = Tenant::FREE;
        self.ranking.set(frame, UNRANKED);
    }

    /// The page gets its history back, and the model does not take that for a reuse.
    fn rejected(&mut self, frame: u32, frames: &mut impl Frames) {
        let history = self.ghosts.take(frames.page(frame)).unwrap_or_default();
        self.track(frame, history);
        self.ranking.set(frame, UNRANKED);
    }

    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool) {
        let lowest = self.ranking.lowest_frames(limit as usize);
        lowest.filter(|&frame| frames.usage(frame) == 0).all(visit);
    }
}
