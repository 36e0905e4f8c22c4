//! Which acknowledged changes a server may hold only in its cache.

use std::collections::VecDeque;
use std::ops::Range;

/// Past this many, the latest range grows to cover the new ones.
const CAPACITY: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// How many changes have ever been recorded.
    changes: u64,
    /// Each range with the count that a flush must cover to settle it, oldest first.
    unflushed: VecDeque<(u64, Range<u64>)>,
    /// What was unflushed when a connection ended: sorted, and apart from each other.
    doubtful: Vec<Range<u64>>,
}

impl Ledger {
    pub(super) fn record(&mut self, mut range: Range<u64>) {
        self.changes += 1;
        if self.unflushed.len() == CAPACITY
            && let Some((_, latest)) = self.unflushed.pop_back()
        {
            range = range.start.min(latest.start)..range.end.max(latest.end);
        }
        self.unflushed.push_back((self.changes, range));
    }

    /// What a flush covers if it is sent now.
    pub(super) fn mark(&self) -> u64 {
        self.changes
    }

    pub(super) fn flushed(&mut self, mark: u64) {
        let settled = self.unflushed.partition_point(|(count, _)| *count <= mark);
        self.unflushed.drain(..settled);
    }

    /// The connection has ended, and its cache may have gone with it. Says whether that matters.
    pub(super) fn lose_cache(&mut self) -> bool {
        let matters = !self.unflushed.is_empty();
        self.doubtful.extend(self.unflushed.drain(..).map(|(_, range)| range));
        self.doubtful.sort_unstable_by_key(|range| range.start);
        self.doubtful.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        matters
    }

    pub(super) fn has_doubts(&self) -> bool {
        !self.doubtful.is_empty()
    }

    /// Whether reading `range` might give bytes that an acknowledged change had replaced.
    pub(super) fn doubts(&self, range: &Range<u64>) -> bool {
        let first = self.doubtful.partition_point(|doubtful| doubtful.end <= range.start);
        self.doubtful.get(first).is_some_and(|doubtful| doubtful.start < range.end)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn exactly_the_changes_after_the_flush_are_doubted(
            changes in prop::collection::vec((0u64..90, 1u64..10), 0..12),
            flushed in 0u64..12,
        ) {
            let mut ledger = Ledger::default();
            changes.iter().for_each(|(start, len)| ledger.record(*start..start + len));
            ledger.flushed(flushed);
            let late = changes.get(flushed as usize..).unwrap_or_default();
            prop_assert_eq!(ledger.lose_cache(), !late.is_empty());
            for at in 0..100 {
                let was_changed = late.iter().any(|(start, len)| *start < at + 2 && at < start + len);
                prop_assert_eq!(ledger.doubts(&(at..at + 2)), was_changed);
            }
        }
    }

    #[test]
    fn a_full_ledger_forgets_nothing() {
        let (mut ledger, count) = (Ledger::default(), CAPACITY as u64 + 10);
        (0..count).for_each(|at| ledger.record(2 * at..2 * at + 1));
        assert_eq!(ledger.unflushed.len(), CAPACITY);
        ledger.lose_cache();
        assert!((0..count).all(|at| ledger.doubts(&(2 * at..2 * at + 1))));
    }
}
