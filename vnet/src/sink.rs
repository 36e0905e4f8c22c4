//! Where received frames go.

use crate::{DropReason, Frame, MacAddress};

/// The most frames that one source delivers before the others get a turn.
pub(crate) const BATCH: usize = 64;

/// Takes frames while they still lie in the sender's memory.
pub(crate) trait Sink {
    /// While this is false, frames that can wait at their source are left there.
    fn has_room(&mut self) -> bool {
        true
    }

    /// Whether a peer that announces `address` may send here.
    fn admits(&self, _address: MacAddress) -> bool {
        true
    }

    /// An error is counted against the source.
    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason>;

    /// [`take`](Self::take), with the result in the form that counters record.
    #[inline]
    fn take_counted(&mut self, frame: &Frame<'_>) -> Result<usize, DropReason> {
        self.take(frame).map(|()| frame.len())
    }
}

impl<F: FnMut(&Frame<'_>) -> Result<(), DropReason>> Sink for F {
    #[inline]
    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        self(frame)
    }
}
