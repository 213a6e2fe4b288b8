//! When to start a child again.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// A child that has run for this long is forgiven its earlier failures.
const STABLE_AFTER: Duration = Duration::from_secs(5);

/// Doubles the pause with each failure in a row.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
    running_since: Option<Instant>,
    retry_at: Option<Instant>,
}

impl Backoff {
    pub fn started(&mut self, now: Instant) {
        (self.running_since, self.retry_at) = (Some(now), None);
    }

    /// Returns the pause before the next start.
    pub fn failed(&mut self, now: Instant) -> Duration {
        let earlier = self.recent_failures(now);
        let pause = (FIRST_PAUSE * (1 << earlier.min(16))).min(LONGEST_PAUSE);
        self.failures = earlier.saturating_add(1);
        (self.running_since, self.retry_at) = (None, Some(now + pause));
        pause
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.retry_at.is_none_or(|retry_at| retry_at <= now)
    }

    /// Whether the child is down, or up only for a moment after failing repeatedly.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.retry_at.is_some() || self.recent_failures(now) > 1
    }

    fn recent_failures(&self, now: Instant) -> u32 {
        match self.running_since {
            Some(since) if now - since >= STABLE_AFTER => 0,
            _ => self.failures,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_a_stable_run_resets_them() {
        let now = Instant::now();
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..40).map(|_| backoff.failed(now).as_millis()).collect();
        assert_eq!(pauses[..3], [100, 200, 400]);
        assert_eq!(pauses[39], 30_000);
        assert!(!backoff.is_due(now) && backoff.is_due(now + LONGEST_PAUSE));

        backoff.started(now);
        assert!(backoff.is_failing(now) && !backoff.is_failing(now + STABLE_AFTER));
        assert_eq!(backoff.failed(now + STABLE_AFTER), FIRST_PAUSE);
    }
}
