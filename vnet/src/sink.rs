//! Where received frames go.

use crate::{DropReason, Frame, MacAddress, Traffic};

/// The most frames that one source delivers before the others get a turn.
pub(crate) const BATCH: usize = 64;
/// The same in bytes. Large sends then reach their receiver while they are still in the cache,
/// and no batch of them overflows the ring of a port that needs them cut.
const BATCH_BYTES: usize = 256 << 10;

/// What one source has delivered in this turn.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    frames: usize,
    bytes: usize,
}

impl Batch {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.frames == 0
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.frames >= BATCH || self.bytes >= BATCH_BYTES
    }

    /// Gives `sink` what arrived if it is a frame, and counts the outcome in `traffic`.
    #[inline(always)]
    pub(crate) fn deliver(
        &mut self,
        frame: Result<Frame<'_>, DropReason>,
        sink: &mut impl Sink,
        traffic: &mut Traffic,
    ) {
        self.frames += 1;
        traffic.record(frame.and_then(|frame| {
            self.bytes += frame.len();
            sink.take(&frame).map(|()| frame.len())
        }));
    }
}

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
}

impl<F: FnMut(&Frame<'_>) -> Result<(), DropReason>> Sink for F {
    #[inline]
    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        self(frame)
    }
}
