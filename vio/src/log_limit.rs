//! A cap on the log lines that a peer can cause.

use std::time::{Duration, Instant};

const BURST: u32 = 10;
const PERIOD: Duration = Duration::from_secs(10);

/// Lets ten log lines through in ten seconds, and counts the rest. Keep one for each channel.
#[derive(Debug, Default)]
pub struct LogLimit {
    period_start: Option<Instant>,
    admitted: u32,
    suppressed: u64,
}

impl LogLimit {
    /// Logs a warning about `subject` (a channel or a device), unless there have been too many.
    pub fn warn(&mut self, now: Instant, subject: &str, what: impl std::fmt::Display) {
        match self.admit(now) {
            Some(0) => tracing::warn!("{subject}: {what}"),
            Some(suppressed) => tracing::warn!("{subject}: {what} ({suppressed} lines left out)"),
            None => {}
        }
    }

    /// Whether a line may be logged now and, if so, how many were held back before it.
    pub fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            self.period_start = Some(now);
            self.admitted = 0;
        }
        if self.admitted == BURST {
            self.suppressed += 1;
            return None;
        }
        self.admitted += 1;
        Some(std::mem::take(&mut self.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_and_counted() {
        let (mut limit, start) = (LogLimit::default(), Instant::now());
        assert_eq!((0..25).filter_map(|_| limit.admit(start)).count(), 10);
        assert_eq!(limit.admit(start + PERIOD), Some(15));
        assert_eq!(limit.admit(start + PERIOD), Some(0));
    }
}
