//! The fixed store of pages that one connection's data is copied through.

use std::io;
use std::ops::Range;

use ldoms_hv::SharedRegion;

use crate::xen::hypervisor::PAGE;

/// 16 MiB. A page costs nothing until it is used, and the lowest free ones are used first.
pub(in crate::xen) const PAGES: usize = 4096;

pub(super) struct Arena {
    memory: SharedRegion,
    /// The runs of free pages, in order, with gaps between them.
    free: Vec<Range<usize>>,
}

impl Arena {
    pub(super) fn new() -> io::Result<Self> {
        let free = std::iter::once(0..PAGES).collect();
        Ok(Self { memory: SharedRegion::anonymous(PAGES * PAGE)?, free })
    }

    /// `len` bytes from the start of a page; `None` until enough has been given back.
    pub(super) fn take(&mut self, len: usize) -> Option<SharedRegion> {
        let pages = pages_for(len);
        let position = self.free.iter().position(|run| run.len() >= pages)?;
        let run = &mut self.free[position];
        let buffer = self.memory.part(run.start * PAGE, len).ok()?;
        run.start += pages;
        if run.start == run.end {
            self.free.remove(position);
        }
        Some(buffer)
    }

    pub(super) fn give_back(&mut self, buffer: &SharedRegion) {
        let start = self.memory.offset_of(buffer).expect("the buffer came from here") / PAGE;
        let mut run = start..start + pages_for(buffer.len());
        let mut position = self.free.partition_point(|free| free.start < start);
        if self.free.get(position).is_some_and(|next| next.start == run.end) {
            run.end = self.free.remove(position).end;
        }
        if position > 0 && self.free[position - 1].end == run.start {
            position -= 1;
            run.start = self.free.remove(position).start;
        }
        self.free.insert(position, run);
    }
}

fn pages_for(len: usize) -> usize {
    len.div_ceil(PAGE).max(1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn buffers_never_overlap_and_all_comes_back(
            steps in prop::collection::vec((0..PAGES * PAGE / 4, any::<Option<u8>>()), 0..40),
        ) {
            let (mut arena, mut held) = (Arena::new().unwrap(), Vec::new());
            for (len, victim) in steps {
                held.extend(arena.take(len));
                held.sort_by_key(|buffer: &SharedRegion| buffer.as_ptr());
                for pair in held.windows(2) {
                    prop_assert!(pair[0].as_ptr().addr() + pair[0].len() <= pair[1].as_ptr().addr());
                }
                if let Some(victim) = victim.filter(|victim| victim % 2 == 0 && !held.is_empty()) {
                    arena.give_back(&held.remove(usize::from(victim / 2) % held.len()));
                }
            }
            held.iter().for_each(|buffer| arena.give_back(buffer));
            prop_assert!(arena.take(PAGES * PAGE).is_some());
        }
    }
}
