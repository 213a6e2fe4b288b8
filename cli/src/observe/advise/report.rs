//! Choosing among a pool's predictions, and saying how to apply the choice.

use pagepool::CacheStats;
use pagepool_cli_support::output::{Table, printable};
use pagepool_shmem::Geometry;
use pagepool_text::rounded_size;
use serde::Serialize;

use super::predict::Prediction;
use super::sample::Sample;

/// Another policy must spare this share of the misses, and this share of the accesses.
const WORTH_A_SWITCH: (f64, f64) = (0.02, 0.0005);
/// A size is enough if the largest would add less than this to the hit ratio.
const NEAR_ENOUGH: f64 = 0.005;
/// A sample is too short to advise on unless it has this many accesses for each frame.
const ACCESSES_PER_FRAME: u64 = 4;
/// Nor may sampling scale the pool down to fewer frames than this.
const FEWEST_SCALED_FRAMES: f64 = 64.0;

#[derive(Serialize)]
pub struct Advice {
    name: String,
    policy: String,
    nbuffers: u64,
    accesses: u64,
    /// As measured meanwhile; null for an idle pool.
    hit_ratio: Option<f64>,
    sample: f64,
    is_too_short: bool,
    predictions: Vec<Prediction>,
    best_policy: Option<Change>,
    best_size: Option<Change>,
}

#[derive(Serialize)]
struct Change {
    #[serde(flatten)]
    prediction: Prediction,
    /// A line for a shell.
    command: String,
}

fn shell_word(text: &str) -> String {
    if text.chars().all(|it| it.is_ascii_alphanumeric() || "_-=".contains(it)) {
        text.to_owned()
    } else if !text.contains(['"', '$', '`', '\\', '!']) {
        format!("\"{text}\"")
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

fn sql_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn alter(pool: &str, clause: &str) -> String {
    format!("ctl sql {}", shell_word(&format!("ALTER BUFFER POOL {} SET {clause}", sql_name(pool))))
}

fn policy_command(pool: &str, policy: &str) -> String {
    match pool {
        "default" => format!("ctl set {}", shell_word(&format!("buffer_pool_algorithm={policy}"))),
        _ => alter(pool, &format!("HANDLER {}", sql_name(policy))),
    }
}

/// The default pool is what the others leave, so it changes with the whole. So does a pool that would
/// take more than `spare` frames of it.
fn size_command(sample: &Sample, frames: u64, geometry: Geometry, spare: u64) -> String {
    let size = |frames: u64| match frames * u64::from(geometry.page_size) / 1024 {
        kilobytes if kilobytes % 1024 == 0 => format!("{}MB", kilobytes / 1024),
        kilobytes => format!("{kilobytes}kB"),
    };
    let whole = u64::from(geometry.frames) - sample.pool.nbuffers + frames;
    let restart = format!("ctl set shared_buffers={} && ctl restart", size(whole));
    let resize = match sample.pool.name.as_str() {
        "default" => return restart,
        "recycle" => format!("ctl set recycle_pool_buffers={}", size(frames)),
        name => alter(name, &format!("SIZE {}", frames * u64::from(geometry.page_size))),
    };
    if frames > sample.pool.nbuffers + spare { format!("{restart} && {resize}") } else { resize }
}

/// The first prediction is of the pool's own policy.
fn best_policy(predictions: &[Prediction], frames: u64) -> Option<&Prediction> {
    let mut here = predictions.iter().filter(|prediction| prediction.frames == frames);
    let own = here.next()?;
    let best = here.filter(|it| it.evicts).min_by(|a, b| b.hit_ratio.total_cmp(&a.hit_ratio))?;
    let least_gain = (WORTH_A_SWITCH.0 * (1.0 - own.hit_ratio)).max(WORTH_A_SWITCH.1);
    (best.hit_ratio - own.hit_ratio >= least_gain).then_some(best)
}

fn best_size<'p>(predictions: &'p [Prediction], policy: &str) -> Option<&'p Prediction> {
    let mut sizes = predictions.iter().filter(|prediction| prediction.policy == policy);
    let most = sizes.clone().map(|prediction| prediction.hit_ratio).fold(0.0, f64::max);
    sizes.find(|prediction| most - prediction.hit_ratio < NEAR_ENOUGH)
}

fn is_too_thin(frames: u64, share: f64) -> bool {
    share < 1.0 && frames as f64 * share < FEWEST_SCALED_FRAMES
}

/// A keyed cache's figures since it was made. The advice for its pool counts pages, not values.
pub fn cache_text(cache: &CacheStats) -> String {
    let CacheStats { name, pool, hits, misses, entries, bytes, .. } = cache;
    let bytes = rounded_size(*bytes);
    let line = format!(
        "cache {name} in pool {pool}: {hits} hits, {misses} misses, {entries} entries, {bytes}"
    );
    format!("\n{}\n", printable(&line))
}

impl Advice {
    pub fn new(
        sample: &Sample,
        predictions: Vec<Prediction>,
        geometry: Geometry,
        spare: u64,
    ) -> Self {
        let (name, nbuffers) = (&sample.pool.name, sample.pool.nbuffers);
        let is_too_short =
            sample.accesses < ACCESSES_PER_FRAME * nbuffers || is_too_thin(nbuffers, sample.share);
        let trusted = if is_too_short { &[] } else { &predictions[..] };
        // The recycle pool's policy is fixed.
        let switch = best_policy(trusted, nbuffers).filter(|_| name != "recycle");
        let policy = switch.map_or(sample.pool.policy.as_str(), |best| best.policy);
        let resize = best_size(trusted, policy).filter(|best| best.frames != nbuffers);
        let change =
            |prediction: &Prediction, command| Change { prediction: prediction.clone(), command };
        Self {
            name: name.clone(),
            policy: sample.pool.policy.clone(),
            nbuffers,
            accesses: sample.accesses,
            hit_ratio: (sample.accesses > 0).then(|| sample.hits as f64 / sample.accesses as f64),
            sample: sample.share,
            is_too_short,
            best_policy: switch.map(|best| change(best, policy_command(name, best.policy))),
            best_size: resize
                .map(|best| change(best, size_command(sample, best.frames, geometry, spare))),
            predictions,
        }
    }

    pub fn text(&self, page_size: u32) -> String {
        let size = |frames: u64| rounded_size(frames * u64::from(page_size)).replace(".0 ", " ");
        let percent = |ratio: f64| format!("{:.2}%", 100.0 * ratio);
        let title = printable(&format!(
            "pool {}: {} under {}",
            self.name,
            size(self.nbuffers),
            self.policy
        ));
        if is_too_thin(self.nbuffers, self.sample) {
            return format!("{title}, of which the sample leaves too few frames; raise --sample\n");
        }
        let Some(hit_ratio) = self.hit_ratio.filter(|_| !self.predictions.is_empty()) else {
            return format!("{title}, no accesses to sample; run this while it is in use\n");
        };
        let mut rows = Vec::from_iter(self.predictions.chunk_by(|a, b| a.policy == b.policy));
        let here = |row: &[Prediction]| {
            row.iter().find(|it| it.frames == self.nbuffers).map_or(0.0, |it| it.hit_ratio)
        };
        let mark = |is_now: bool| if is_now { " (now)" } else { "" };
        let sizes = rows[0].iter().map(|it| size(it.frames) + mark(it.frames == self.nbuffers));
        let mut table = Table::new(["policy".to_owned()].into_iter().chain(sizes));
        rows.sort_by(|a, b| here(b).total_cmp(&here(a)));
        for row in rows {
            let policy = format!("{}{}", row[0].policy, mark(row[0].policy == self.policy));
            table.row([policy].into_iter().chain(row.iter().map(|it| percent(it.hit_ratio))));
        }

        let mut lines = Vec::new();
        if let Some(Change { prediction, command }) = &self.best_policy {
            lines.push(format!(
                "{} would give {} at this size:",
                prediction.policy,
                percent(prediction.hit_ratio)
            ));
            lines.push(format!("    {command}"));
        }
        if let Some(Change { prediction, command }) = &self.best_size {
            let verb = if prediction.frames < self.nbuffers { "still give" } else { "give" };
            let (size, hits) = (size(prediction.frames), percent(prediction.hit_ratio));
            lines.push(format!("{size} would {verb} {hits} under {}:", prediction.policy));
            lines.push(format!("    {command}"));
        }
        let unsettled = self.predictions.iter().map(|it| it.unsettled).fold(0.0, f64::max);
        if self.is_too_short {
            lines.push(
                "too few accesses for a pool of this size to advise on; raise --seconds".to_owned(),
            );
        } else if lines.is_empty() {
            lines.push("no other policy or size is worth a change".to_owned());
        }
        if unsettled >= 0.02 {
            lines.push(format!(
                "the larger sizes start part empty, and may gain up to {:.0} points more",
                100.0 * unsettled
            ));
        }
        let lines = String::from_iter(lines.iter().map(|line| printable(line) + "\n"));
        format!(
            "{title}, {} hits in {} accesses\n\n{table}\n{lines}",
            percent(hit_ratio),
            self.accesses
        )
    }
}
