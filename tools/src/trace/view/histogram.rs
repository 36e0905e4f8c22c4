//! Percentiles in bounded memory.

use std::collections::BTreeMap;

/// Values keep this many bits, so a percentile is off by less than 1 part in 64.
const PRECISION: u32 = 7;

#[derive(Default)]
pub(super) struct Histogram {
    counts: BTreeMap<u64, u64>,
    total: u64,
    max: u64,
}

impl Histogram {
    pub(super) fn add(&mut self, value: u64) {
        let dropped = (u64::BITS - value.leading_zeros()).saturating_sub(PRECISION);
        *self.counts.entry(value | ((1 << dropped) - 1)).or_default() += 1;
        (self.total, self.max) = (self.total + 1, self.max.max(value));
    }

    /// The least value that `percent` of them do not exceed.
    pub(super) fn percentile(&self, percent: u64) -> Option<u64> {
        let (rank, mut seen) = ((self.total * percent).div_ceil(100), 0);
        let (top, _) = self.counts.iter().find(|(_, count)| {
            seen += **count;
            seen >= rank
        })?;
        Some(self.max.min(*top))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn percentiles_are_close_and_the_maximum_is_exact() {
        let mut histogram = super::Histogram::default();
        assert_eq!(histogram.percentile(50), None);
        (1..=100_000).for_each(|value| histogram.add(value));
        for (percent, exact) in [(50, 50_000), (99, 99_000)] {
            assert!((exact..exact + exact / 64).contains(&histogram.percentile(percent).unwrap()));
        }
        assert_eq!(histogram.percentile(100), Some(100_000));
        assert!(histogram.counts.len() < 1000);
    }
}
