//! What every transfer mode does with a frame that arrives.

use std::time::{Duration, Instant};

use crate::frame::MIN_FRAME;
use crate::sink::{Batch, Sink};
use crate::{Agreement, DropReason, Frame, Traffic};

/// How long an empty ring is watched before its owner is told STOPPED. Meanwhile frames need no
/// message in either direction, but Linux gets no descriptors back.
const LINGER: Duration = Duration::from_micros(50);

/// Checks frames, hands them to a sink and counts them.
pub(super) struct Intake<'a, S> {
    pub(super) sink: &'a mut S,
    traffic: &'a mut Traffic,
    pub(super) batch: Batch,
    pub(super) agreed: &'a Agreement,
    pub(super) now: Instant,
}

impl<'a, S: Sink> Intake<'a, S> {
    #[inline]
    pub(super) fn new(
        sink: &'a mut S,
        traffic: &'a mut Traffic,
        agreed: &'a Agreement,
        now: Instant,
    ) -> Self {
        Self { sink, traffic, batch: Batch::default(), agreed, now }
    }

    /// Whether to take one more frame from a ring in this turn.
    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        !self.batch.is_full() && self.sink.has_room()
    }

    /// Judges a length before any of the frame is read.
    #[inline]
    pub(super) fn check(&self, len: usize) -> Result<(), DropReason> {
        check_len(len, MIN_FRAME, self.agreed.max_frame)
    }

    #[inline(always)]
    pub(super) fn take(&mut self, frame: Result<Frame<'_>, DropReason>) {
        self.batch.deliver(frame, self.sink, self.traffic);
    }
}

#[inline]
pub(super) fn check_len(len: usize, shortest: usize, longest: usize) -> Result<(), DropReason> {
    match len {
        _ if len < shortest => Err(DropReason::Runt),
        _ if len > longest => Err(DropReason::Oversize),
        _ => Ok(()),
    }
}

/// Times how long a ring has been empty.
#[derive(Debug, Default)]
pub(super) struct Linger(Option<Instant>);

impl Linger {
    /// Whether to stop watching, after a look that `found` frames or none.
    #[inline]
    pub(super) fn is_over(&mut self, found: bool, now: Instant) -> bool {
        if found {
            self.0 = Some(now + LINGER);
        }
        self.0.is_none_or(|until| now >= until)
    }
}
