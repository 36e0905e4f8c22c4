//! Following one DRING_DATA request through a ring.

use ldoms_ldc::Memory;

use super::{ImportedRing, RingError, State, following};
use crate::wire::{ProcessingState, RingData};

/// A request being served. It covers one lap at most, so a peer cannot keep us in it.
#[derive(Debug, Clone, Copy)]
pub struct Walk {
    request: RingData,
    count: u32,
    next: u32,
    left: u32,
}

impl Walk {
    /// Begins `request`, on a ring of `count` descriptors.
    #[inline]
    pub fn new(request: RingData, count: u32) -> Result<Self, RingError> {
        let furthest = request.start.max(request.end.unwrap_or(0));
        if furthest >= count {
            return Err(RingError::Index(furthest));
        }
        let left = match request.end {
            Some(end) if end >= request.start => end - request.start + 1,
            Some(end) => count - (request.start - end) + 1,
            None => count,
        };
        Ok(Self { request, count, next: request.start, left })
    }

    /// The request.
    #[inline]
    pub fn request(&self) -> &RingData {
        &self.request
    }

    /// Whether nothing is left: the range or the lap has ended.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// Takes the next descriptor, and gives its index and whether it asks for an ACK.
    ///
    /// With an open end, `None` may mean "not yet": try again, or stop with
    /// [`final_ack`](Self::final_ack). Inside a range, every descriptor must be READY.
    #[inline(always)]
    pub fn take(
        &mut self,
        ring: &ImportedRing,
        memory: &Memory,
    ) -> Result<Option<(u32, bool)>, RingError> {
        if self.is_finished() {
            return Ok(None);
        }
        let (index, header) = (self.next, ring.header(memory, self.next)?);
        if header.state != State::READY {
            return self.request.end.map_or(Ok(None), |_| Err(RingError::NotReady(index)));
        }
        self.skip();
        Ok(Some((index, header.wants_ack)))
    }

    /// Passes the next descriptor, which a copy of this walk has taken.
    #[inline]
    pub fn skip(&mut self) {
        (self.next, self.left) = (following(self.next, self.count), self.left.saturating_sub(1));
    }

    /// The ACK for a descriptor that asked for one, when more may follow.
    #[inline]
    pub fn progress_ack(&self, index: u32) -> RingData {
        RingData { end: Some(index), state: ProcessingState::ACTIVE, ..self.request }
    }

    /// The ACK that ends the request. If nothing was ready, it names the descriptor before the start.
    #[inline]
    pub fn final_ack(&self) -> RingData {
        let last = self.next.checked_sub(1).unwrap_or(self.count - 1);
        let took_none = self.request.end.is_none() && self.left == self.count;
        let start = if took_none { last } else { self.request.start };
        RingData { start, end: Some(last), state: ProcessingState::STOPPED, ..self.request }
    }
}
