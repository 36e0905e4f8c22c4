//! Room for frames in exported memory.

use std::collections::VecDeque;

use ldoms_hv::PAGE_SIZE;

pub(super) const CACHE_LINE: usize = 64;

/// Buffers that are given back in the order in which they were taken.
///
/// They are packed end to end, so small frames stay in the cache and large ones need no
/// large buffer for every descriptor. Positions only grow; a position's low bits are its offset.
#[derive(Debug)]
pub(super) struct Arena {
    size: u64,
    next: u64,
    starts: VecDeque<u64>,
    max_buffers: usize,
}

impl Arena {
    /// `size` is a power of two, and at least a page.
    pub(super) fn new(size: usize, max_buffers: usize) -> Self {
        Self {
            size: size as u64,
            next: 0,
            starts: VecDeque::with_capacity(max_buffers),
            max_buffers,
        }
    }

    /// The offset of a new buffer.
    #[inline]
    pub(super) fn take(&mut self, len: usize) -> Option<usize> {
        // OpenBSD fetches a frame with one hypercall, which stops at the end of a page.
        let block = if len <= PAGE_SIZE { PAGE_SIZE as u64 } else { self.size };
        let len = len.next_multiple_of(CACHE_LINE) as u64;
        let left_in_block = block - (self.next & (block - 1));
        let start = self.next + if len > left_in_block { left_in_block } else { 0 };
        if self.starts.len() == self.max_buffers || start + len - self.oldest() > self.size {
            return None;
        }
        self.starts.push_back(start);
        self.next = start + len;
        Some((start & (self.size - 1)) as usize)
    }

    /// Takes back the oldest `count` of the buffers in use.
    #[inline]
    pub(super) fn release(&mut self, count: usize) {
        self.starts.drain(..count);
        if self.starts.is_empty() {
            // Light traffic then touches only the first few pages.
            self.next = 0;
        }
    }

    #[inline]
    pub(super) fn in_use(&self) -> usize {
        self.starts.len()
    }

    /// Whether a quarter of the bytes and of the buffers is free.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.in_use() <= self.max_buffers / 4 * 3 && self.next - self.oldest() <= self.size / 4 * 3
    }

    #[inline]
    fn oldest(&self) -> u64 {
        self.starts.front().copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn buffers_never_overlap_and_small_ones_stay_in_a_page(
            steps in prop::collection::vec((prop_oneof![1..2000usize, 1..30_000usize], 0..3usize), 1..300),
        ) {
            const SIZE: usize = 64 << 10;
            let (mut arena, mut live) = (Arena::new(SIZE, 16), VecDeque::<(usize, usize)>::new());
            for (len, releases) in steps {
                match arena.take(len) {
                    Some(start) => {
                        let end = start + len;
                        prop_assert!(end <= SIZE && start % 8 == 0 && live.len() < 16);
                        prop_assert!(len > PAGE_SIZE || start / PAGE_SIZE == (end - 1) / PAGE_SIZE);
                        prop_assert!(live.iter().all(|other| end <= other.0 || other.1 <= start));
                        live.push_back((start, end));
                    }
                    None => prop_assert!(!live.is_empty()),
                }
                let count = live.len().min(releases / 2);
                arena.release(count);
                live.drain(..count);
            }
        }
    }
}
