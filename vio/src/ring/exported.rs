//! A ring of ours.

use ldoms_hv::{Region, Rights};
use ldoms_ldc::trace::{self, Flow, Probe};
use ldoms_ldc::{Export, ExportError, Memory};

use super::witness::Witness;
use super::{HEADER_SIZE, State, following};
use crate::wire::{RingOptions, RingRegistration};

/// Solaris reads the top bit of the ack byte, and Linux the bottom one.
const WANTS_ACK: u8 = 0x81;
/// How many bytes of descriptors are taken back from the peer's cache before they are filled.
const WRITE_AHEAD: usize = 512;

/// A ring in our memory. An index outside it is a bug of the caller's, and panics.
#[derive(Debug)]
pub struct ExportedRing {
    export: Export,
    count: u32,
    descriptor_size: usize,
    probe: Probe,
    witness: Witness,
}

impl ExportedRing {
    /// Exports `count` zeroed descriptors, all FREE. Their size is a multiple of 8.
    pub fn new(
        memory: &mut Memory,
        count: u32,
        descriptor_size: usize,
    ) -> Result<Self, ExportError> {
        assert!(count > 0 && descriptor_size >= HEADER_SIZE && descriptor_size.is_multiple_of(8));
        let export = memory.export(count as usize * descriptor_size, Rights::READ_WRITE)?;
        export.region().fill(0);
        let witness = Witness::new(export.cookie().address(), count, descriptor_size);
        let ring = Self { export, count, descriptor_size, probe: memory.probe().clone(), witness };
        (0..count).for_each(|index| ring.set_state(index, State::FREE));
        Ok(ring)
    }

    /// How to register it.
    pub fn registration(&self, options: RingOptions) -> RingRegistration {
        let (cookies, descriptor_size) = (vec![self.export.cookie()], self.descriptor_size as u32);
        RingRegistration { count: self.count, descriptor_size, options, cookies, data_area: None }
    }

    /// The number of descriptors.
    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    /// One descriptor, header included. The peer can write to it at any time.
    #[inline]
    pub fn descriptor(&self, index: u32) -> &Region {
        let descriptor =
            self.export.region().slice(index as usize * self.descriptor_size, self.descriptor_size);
        descriptor.expect("the index is inside the ring")
    }

    /// A descriptor's state. All that the peer stored before it is visible afterwards.
    #[inline]
    pub fn state(&self, index: u32) -> State {
        let state = self.descriptor(index).load(0).unwrap_or(0);
        self.report(Flow::Received, index, &[state]);
        State(state)
    }

    /// Sets a descriptor's state, after all that was stored before.
    #[inline]
    pub fn set_state(&self, index: u32, state: State) {
        self.report(Flow::Sent, index, &[state.0]);
        let _ = self.descriptor(index).store(0, state.0);
    }

    /// Marks a filled descriptor READY.
    #[inline]
    pub fn publish(&self, index: u32, wants_ack: bool) {
        let header = [State::READY.0, if wants_ack { WANTS_ACK } else { 0 }];
        self.report(Flow::Sent, index, &header);
        let _ = self.descriptor(index).store(0, u16::from_ne_bytes(header));
    }

    #[inline]
    fn report(&self, flow: Flow, index: u32, header: &[u8]) {
        if trace::is_observed() {
            let read = |into: &mut [u8]| self.descriptor(index).read(0, into).is_ok();
            self.witness.report((&self.probe, self.probe.buffers()), flow, index, header, read);
        }
    }
}

/// The owner's side of a ring that is filled in order, and that the peer follows by itself.
///
/// The peer may say STOPPED just as we publish one more. So after each batch, and after each
/// [`peer_stopped`](Self::peer_stopped), call [`trigger`](Self::trigger): it looks at the ring
/// itself, and trusts no index from the peer.
#[derive(Debug)]
pub struct Producer {
    ring: ExportedRing,
    /// The oldest descriptor not known to be done.
    oldest: u32,
    next: u32,
    outstanding: u32,
    peer_is_stopped: bool,
}

impl Producer {
    /// Starts at descriptor 0, with the peer stopped.
    pub fn new(ring: ExportedRing) -> Self {
        Self { ring, oldest: 0, next: 0, outstanding: 0, peer_is_stopped: true }
    }

    /// The ring.
    #[inline]
    pub fn ring(&self) -> &ExportedRing {
        &self.ring
    }

    /// The descriptor to fill next, unless the ring is full.
    #[inline]
    pub fn next_free(&mut self) -> Option<u32> {
        if self.outstanding == self.ring.count {
            self.reclaim();
        }
        (self.outstanding < self.ring.count).then_some(self.next)
    }

    /// Publishes the descriptor that [`next_free`](Self::next_free) gave.
    #[inline]
    pub fn publish(&mut self, wants_ack: bool) {
        self.ring.publish(self.next, wants_ack);
        self.ring.descriptor(self.next).prefetch_for_write(WRITE_AHEAD);
        self.next = following(self.next, self.ring.count);
        self.outstanding += 1;
    }

    /// The peer replied STOPPED, or with a NACK.
    #[inline]
    pub fn peer_stopped(&mut self) {
        self.peer_is_stopped = true;
    }

    /// The index to send the peer, with an open end, if it is stopped and has work.
    #[inline]
    pub fn trigger(&mut self) -> Option<u32> {
        if !self.peer_is_stopped {
            return None;
        }
        self.reclaim();
        self.peer_is_stopped = self.outstanding == 0;
        (!self.peer_is_stopped).then_some(self.oldest)
    }

    /// Takes back what the peer is done with, and says how many descriptors it still has.
    #[inline]
    pub fn reclaim(&mut self) -> u32 {
        // They are left DONE: no peer needs FREE, and the store would cost it a cache miss.
        while self.outstanding > 0 && self.ring.state(self.oldest) == State::DONE {
            self.oldest = following(self.oldest, self.ring.count);
            self.outstanding -= 1;
        }
        self.outstanding
    }
}
