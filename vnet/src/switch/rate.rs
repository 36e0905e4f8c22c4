//! A cap on a port's bandwidth.

use std::time::{Duration, Instant};

use crate::Bandwidth;

/// How much unused time a port may make up for at once.
const BURST: Duration = Duration::from_millis(50);

/// Each frame books its time on an imagined wire, and the next waits until that wire is free.
#[derive(Debug)]
pub(super) struct RateLimit {
    bits_per_second: u64,
    free_at: Option<Instant>,
}

impl RateLimit {
    pub(super) fn new(bandwidth: Bandwidth) -> Self {
        Self { bits_per_second: bandwidth.bits_per_second(), free_at: None }
    }

    /// When the next frame may pass, if not now.
    #[inline]
    pub(super) fn blocked_until(&self, now: Instant) -> Option<Instant> {
        self.free_at.filter(|&free_at| free_at > now)
    }

    /// Books `len` bytes, unless the wire is busy.
    pub(super) fn admit(&mut self, len: usize, now: Instant) -> bool {
        if self.blocked_until(now).is_some() {
            return false;
        }
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let start = self.free_at.map_or(earliest, |free_at| free_at.max(earliest));
        let nanoseconds = (len as u64 * 8_000_000_000).div_ceil(self.bits_per_second);
        self.free_at = Some(start + Duration::from_nanos(nanoseconds));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_held_to_the_rate_and_idle_time_buys_only_a_burst() {
        let mut limit = RateLimit::new("10M".parse().unwrap());
        let start = Instant::now() + BURST;
        let mut flood = |millisecond| {
            let now = start + Duration::from_millis(millisecond);
            (0..1000).filter(|_| limit.admit(1250, now)).count()
        };
        assert_eq!(flood(0), 51);
        assert_eq!((1..=1000).map(&mut flood).sum::<usize>(), 1000);
        assert_eq!(flood(60_000), 51);
    }
}
