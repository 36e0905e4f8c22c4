//! The backend's half of a shared ring (`io/ring.h`).

use std::sync::atomic::{Ordering, fence};

use ldoms_hv::SharedRegion;

const REQUEST_PRODUCER: usize = 0;
const REQUEST_EVENT: usize = 4;
const RESPONSE_PRODUCER: usize = 8;
const RESPONSE_EVENT: usize = 12;
/// The last word of the header's padding. We keep a copy of our consumer index there, from which
/// the next backend can tell whether we died with requests in hand.
const CONSUMER_COPY: usize = 60;
const FIRST_SLOT: usize = 64;

const INSIDE: &str = "the header and the slots lie inside the ring";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RingError {
    #[error("the guest put the ring's producer at {producer}, with {answered} requests answered")]
    WildProducer { producer: u32, answered: u32 },
    /// Responses overwrite requests in any order, so the slots no longer tell which are open.
    #[error("the previous backend died with requests in flight; attach the device again")]
    Abandoned,
}

/// We trust only the indices in this structure, never those in the shared page.
#[derive(Debug)]
pub(super) struct Ring {
    shared: SharedRegion,
    slot_size: usize,
    slots: u32,
    /// The guest's producer index, as last loaded and checked.
    produced: u32,
    consumed: u32,
    answered: u32,
    published: u32,
}

impl Ring {
    /// Serves a ring from its first unanswered request. `resuming` says that it had a backend.
    pub(super) fn attach(
        shared: SharedRegion,
        slot_size: usize,
        resuming: bool,
    ) -> Result<Self, RingError> {
        let slots = 1 << ((shared.len() - FIRST_SLOT) / slot_size).ilog2();
        let at = u32::from_le(shared.load(RESPONSE_PRODUCER).expect(INSIDE));
        let ring = Self {
            shared,
            slot_size,
            slots,
            produced: at,
            consumed: at,
            answered: at,
            published: at,
        };
        if resuming && ring.load(CONSUMER_COPY) != at {
            return Err(RingError::Abandoned);
        }
        ring.store(CONSUMER_COPY, at);
        Ok(ring)
    }

    /// Copies the next request to the start of `buffer`, if there is one.
    pub(super) fn take<'a>(&mut self, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>, RingError> {
        if self.consumed == self.produced {
            self.load_producer()?;
        }
        if self.consumed == self.produced {
            return Ok(None);
        }
        let request = &mut buffer[..self.slot_size];
        self.shared.read(self.slot(self.consumed), request).expect(INSIDE);
        self.set_consumed(self.consumed.wrapping_add(1));
        Ok(Some(request))
    }

    /// Undoes the last [`take`](Self::take). The request will be copied and checked afresh.
    pub(super) fn put_back(&mut self) {
        self.set_consumed(self.consumed.wrapping_sub(1));
    }

    /// Answers one request that was taken. The guest sees it once it is published.
    pub(super) fn respond(&mut self, response: &[u8]) {
        self.shared.write(self.slot(self.answered), response).expect(INSIDE);
        self.answered = self.answered.wrapping_add(1);
    }

    /// Shows the guest the new responses, and says whether it has asked to be signalled.
    pub(super) fn publish(&mut self) -> bool {
        let (old, new) = (std::mem::replace(&mut self.published, self.answered), self.answered);
        if old == new {
            return false;
        }
        self.store(RESPONSE_PRODUCER, new);
        // Either the guest sees the responses before it sleeps, or we see its wish.
        fence(Ordering::SeqCst);
        new.wrapping_sub(self.load(RESPONSE_EVENT)) < new.wrapping_sub(old)
    }

    /// Asks for a signal with the next request, and says whether the ring is still empty.
    pub(super) fn arm(&mut self) -> bool {
        self.store(REQUEST_EVENT, self.consumed.wrapping_add(1));
        fence(Ordering::SeqCst);
        self.load(REQUEST_PRODUCER) == self.consumed
    }

    fn load_producer(&mut self) -> Result<(), RingError> {
        let (producer, answered) = (self.load(REQUEST_PRODUCER), self.answered);
        let possible = self.consumed.wrapping_sub(answered)..=self.slots;
        if !possible.contains(&producer.wrapping_sub(answered)) {
            return Err(RingError::WildProducer { producer, answered });
        }
        self.produced = producer;
        Ok(())
    }

    fn set_consumed(&mut self, index: u32) {
        self.consumed = index;
        self.store(CONSUMER_COPY, index);
    }

    fn slot(&self, index: u32) -> usize {
        FIRST_SLOT + (index & (self.slots - 1)) as usize * self.slot_size
    }

    fn load(&self, field: usize) -> u32 {
        u32::from_le(self.shared.load(field).expect(INSIDE))
    }

    fn store(&self, field: usize, value: u32) {
        self.shared.store(field, value.to_le()).expect(INSIDE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A ring of 32 slots whose indices are about to wrap, with `count` requests on it.
    fn ring_with(count: u32) -> Ring {
        let shared = SharedRegion::anonymous(4096).unwrap();
        shared.write(8, &(u32::MAX - 1).to_le_bytes()).unwrap();
        shared.write(0, &(u32::MAX - 1).wrapping_add(count).to_le_bytes()).unwrap();
        Ring::attach(shared, 112, false).unwrap()
    }

    fn takes(ring: &mut Ring) -> Result<bool, RingError> {
        ring.take(&mut [0; 112]).map(|request| request.is_some())
    }

    #[test]
    fn the_layout_is_that_of_the_header() {
        let fields = [
            ("req_prod", REQUEST_PRODUCER),
            ("req_event", REQUEST_EVENT),
            ("rsp_prod", RESPONSE_PRODUCER),
            ("rsp_event", RESPONSE_EVENT),
            ("ring", FIRST_SLOT),
        ];
        for (field, offset) in fields {
            crate::xen::tests::layout::check_field("blkif_sring", field, [offset; 2]);
        }
    }

    #[test]
    fn the_guest_is_signalled_only_for_the_response_that_it_named() {
        let mut ring = ring_with(4);
        ring.store(RESPONSE_EVENT, 1);
        let signals = [(); 4].map(|()| {
            assert_eq!(takes(&mut ring), Ok(true));
            ring.respond(&[0; 16]);
            ring.publish()
        });
        assert_eq!(signals, [false, false, true, false]);
    }

    #[test]
    fn arming_asks_for_the_next_request_and_looks_once_more() {
        let mut ring = ring_with(1);
        assert!(!ring.arm());
        assert_eq!(takes(&mut ring), Ok(true));
        assert!(ring.arm());
        assert_eq!(ring.load(REQUEST_EVENT), 0);
    }

    #[test]
    fn a_producer_too_far_ahead_or_gone_back_is_wild() {
        assert_eq!(takes(&mut ring_with(32)), Ok(true));
        assert!(takes(&mut ring_with(33)).is_err());

        let mut ring = ring_with(2);
        assert_eq!([(); 3].map(|()| takes(&mut ring).unwrap()), [true, true, false]);
        ring.store(REQUEST_PRODUCER, u32::MAX);
        assert!(takes(&mut ring).is_err());
    }

    #[test]
    fn a_ring_can_be_resumed_only_if_all_that_was_taken_is_answered() {
        let mut ring = ring_with(2);
        let shared = ring.shared.clone();
        let resumed = || Ring::attach(shared.clone(), 112, true).map(|ring| ring.consumed);
        assert_eq!(takes(&mut ring), Ok(true));
        ring.respond(&[0; 16]);
        assert_eq!(resumed(), Err(RingError::Abandoned));
        ring.publish();
        assert_eq!(resumed(), Ok(u32::MAX));
    }
}
