//! A pool's size as the user gives it: frames, bytes or a share of the trace's pages.

use pagepool_cli_support::output::Failure;
use pagepool_shmem::limits;
use pagepool_text::parse_size;

/// As in a real pool.
const MAX_FRAMES: u64 = *limits::FRAMES.end() as u64;
/// Percentages are kept in millionths, so that 29% of 100 pages is exactly 29.
const PER_PERCENT: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub enum Size {
    Frames(u64),
    Bytes(u64),
    Share(u64),
}

impl Size {
    pub const DEFAULTS: [Self; 3] =
        [Self::Share(PER_PERCENT), Self::Share(10 * PER_PERCENT), Self::Share(30 * PER_PERCENT)];

    /// Even steps on a logarithmic axis, from about 0.1% to a half.
    pub const FOR_CURVES: [Self; 10] = {
        let (mut sizes, mut step) = ([Self::Share(0); 10], 0);
        while step < sizes.len() {
            sizes[step] = Self::Share((50 * PER_PERCENT) >> (sizes.len() - 1 - step));
            step += 1;
        }
        sizes
    };

    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(percent) = text.strip_suffix('%') {
            let percent = percent.trim().parse::<f64>().ok();
            let percent = percent.filter(|&percent| percent > 0.0 && percent <= 100.0);
            let percent = percent.ok_or("a percentage is above 0 and at most 100")?;
            Ok(Self::Share((percent * PER_PERCENT as f64).round() as u64))
        } else if text.to_ascii_lowercase().ends_with(['k', 'm', 'g', 't']) {
            Err(format!("it may mean frames or bytes; write the frames in full, or {text}B"))
        } else {
            let size = if text.ends_with(char::is_alphabetic) { Self::Bytes } else { Self::Frames };
            let hint =
                "give frames (4096), bytes (64MB) or a percentage of the trace's pages (10%)";
            parse_size(text).map(size).map_err(|_| hint.to_owned())
        }
    }

    pub fn needs_pages(&self) -> bool {
        matches!(self, Self::Share(_))
    }

    /// Rounds down, but a share is at least one frame.
    pub fn frames(self, page_size: u64, pages: u32) -> Result<u32, Failure> {
        let frames = match self {
            Self::Frames(frames) => frames,
            Self::Bytes(bytes) => bytes / page_size,
            Self::Share(share) => (u64::from(pages) * share / (100 * PER_PERCENT)).max(1),
        };
        if !(1..=MAX_FRAMES).contains(&frames) {
            return Err(Failure::usage(format!(
                "--frames comes to {frames} frames of {page_size} bytes; give 1 to {MAX_FRAMES}"
            )));
        }
        Ok(frames as u32)
    }
}

pub fn page_size(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?).filter(|&bytes| bytes > 0).ok_or("a page has at least one byte".into())
}
