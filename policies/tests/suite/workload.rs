//! Seeded requests, in phases of different shapes, so that lists fill, ghosts return and expire,
//! and targets swing from end to end.

use fastrand::Rng;

use crate::models::Page;

/// Endless requests for a pool of `size` frames.
pub fn requests(size: usize, seed: u64) -> impl Iterator<Item = Page> {
    let (size, mut random) = (size as u64, Rng::with_seed(seed));
    std::iter::repeat_with(move || phase(size, &mut random)).flatten()
}

fn phase(size: u64, random: &mut Rng) -> Vec<Page> {
    // Half of the phases share their pages. The rest range over more than any policy remembers.
    let first = if random.bool() { 0 } else { random.u64(..24 * size) };
    let widest = [size / 2, size, 2 * size, 4 * size, 12 * size][random.u32(..5) as usize];
    let span = 1 + random.u64(widest / 2..=widest);
    let (shape, length) = (random.u8(..6), random.u64(size..12 * size + 40));
    let offset = |step: u64| match shape {
        0 => random.u64(..span),
        1 => (random.f64().powi(3) * span as f64) as u64,
        // A loop, and one that turns back at each end.
        2 => step % span,
        3 => (step % (2 * span)).abs_diff(span),
        // A window that slides.
        4 => step / 4 + random.u64(..=size / 2),
        // A scan among requests for a few hot pages.
        _ if random.bool() => size + step,
        _ => random.u64(..=size / 3),
    };
    let pages = Vec::from_iter((0..length).map(offset).map(|offset| first + offset));
    let with_repeats = |page| vec![page; if random.u8(..12) == 0 { 2 } else { 1 }];
    pages.into_iter().flat_map(with_repeats).collect()
}
