//! From how often pages are reused at each age to what a page of each age is worth.

use core::array;

use super::history::{BANDS, first_age_in};
use super::ranking::{Rank, WARMEST};

const LEAST_WORTH: f32 = 1e-8;
/// A float's bits rise with its logarithm. Without these, 32 ranks are left to each doubling.
const DROPPED_BITS: u32 = 18;

/// The outlook for a page that is kept until it is hit or a span of ages ends.
#[derive(Clone, Copy, Default)]
struct Span {
    hit_chance: f32,
    laps_held: f32,
    /// The chance that it reaches the end with no hit.
    survival: f32,
}

impl Span {
    fn new(hit_chance: f32, laps_held: f32) -> Self {
        Self { hit_chance, laps_held, survival: 1.0 - hit_chance }
    }

    fn of_band(band: usize, hazard: f32) -> Self {
        let width = (first_age_in(band + 1) - first_age_in(band)) as f32;
        let chance_in_a_lap = hazard.min(1.0);
        match band {
            // On average the hand reaches a new page after half a lap.
            0 => Self::new(chance_in_a_lap, (1.0 - chance_in_a_lap / 2.0) / 2.0),
            1 => Self::new(chance_in_a_lap, 1.0 - chance_in_a_lap / 2.0),
            _ => {
                let laps_held = width / (1.0 + hazard * width / 2.0);
                Self::new((hazard * laps_held).min(1.0), laps_held)
            }
        }
    }

    fn followed_by(self, later: Self) -> Self {
        Self {
            hit_chance: self.hit_chance + self.survival * later.hit_chance,
            laps_held: self.laps_held + self.survival * later.laps_held,
            survival: self.survival * later.survival,
        }
    }

    /// Takes in `later` spans, from the last, while they raise its hits a lap. Also gives how many
    /// are left.
    fn extended(mut self, mut later: &[Self]) -> (Self, usize) {
        while let [rest @ .., next] = later
            && next.hit_chance * self.laps_held > self.hit_chance * next.laps_held
        {
            (self, later) = (self.followed_by(*next), rest);
        }
        (self, later.len())
    }

    fn worth(self) -> f32 {
        self.hit_chance / self.laps_held
    }
}

/// A page's worth in each band is the most hits a lap that it yields over any horizon: its Gittins
/// index. One pass from the oldest band finds them all, with a stack that holds a convex hull.
pub(super) fn ranks(hazards: [f32; BANDS]) -> [Rank; BANDS] {
    let bands: [Span; BANDS] = array::from_fn(|band| Span::of_band(band, hazards[band]));
    let mut ranks = [0; BANDS];
    let mut hull = [Span::default(); BANDS];
    let mut depth = 0;
    for (band, span) in bands.into_iter().enumerate().rev() {
        let (whole, left) = span.extended(&hull[..depth]);
        ranks[band] = rank_of(match band {
            0 | 1 => whole.worth(),
            // On average a page is half way through a wider band.
            _ => {
                let half = Span::new(span.hit_chance / 2.0, span.laps_held / 2.0);
                half.extended(&hull[..depth]).0.worth()
            }
        });
        hull[left] = whole;
        depth = left + 1;
    }
    ranks
}

/// Never the coldest rank, which is left for pages that are only passing through.
fn rank_of(worth: f32) -> Rank {
    let steps = worth.to_bits().saturating_sub(LEAST_WORTH.to_bits()) >> DROPPED_BITS;
    steps.clamp(1, WARMEST.into()) as Rank
}
