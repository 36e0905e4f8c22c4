//! Our side of the two hardware queues: where we are in them, and the hypercalls that move them.

use std::collections::VecDeque;

use ldoms_hv::{ChannelState, Endpoint, PACKET_SIZE, SharedRegion, Status};
use zerocopy::IntoBytes;

use crate::packet::Packet;
use crate::trace::{self, Event, Flow, Probe};
use crate::{Config, Mode};

#[derive(Debug)]
struct Queue {
    base: u64,
    slots: SharedRegion,
    head: usize,
    tail: usize,
}

impl Queue {
    fn new(endpoint: &dyn Endpoint, offset: usize, entries: usize) -> Result<Self, Status> {
        let memory = endpoint.real_memory();
        let base = memory.base() + offset as u64;
        let slots = memory.window(base, (entries * PACKET_SIZE) as u64)?.keep();
        Ok(Self { base, slots, head: 0, tail: 0 })
    }

    fn entries(&self) -> u64 {
        (self.slots.len() / PACKET_SIZE) as u64
    }

    #[inline]
    fn wrap(&self, offset: usize) -> usize {
        offset & (self.slots.len() - 1)
    }

    #[inline]
    fn free_slots(&self) -> usize {
        self.wrap(self.head.wrapping_sub(self.tail + PACKET_SIZE)) / PACKET_SIZE
    }
}

#[derive(Debug)]
pub(crate) struct Queues {
    id: u64,
    tx: Queue,
    rx: Queue,
    /// The receive head as the hypervisor knows it; ours runs ahead.
    freed_to: usize,
    probe: Probe,
}

impl Queues {
    pub(crate) fn new(
        endpoint: &mut dyn Endpoint,
        config: &Config,
        probe: Probe,
    ) -> Result<Self, Status> {
        if config.queue_entries < 2 {
            return Err(Status::EINVAL);
        }
        let tx = Queue::new(endpoint, 0, config.queue_entries)?;
        let rx = Queue::new(endpoint, config.layout().rx_queue, config.queue_entries)?;
        let mut queues = Self { id: endpoint.channel(), tx, rx, freed_to: 0, probe };
        queues.reset(endpoint)?;
        Ok(queues)
    }

    /// Empties both queues, which the peer sees as a reset.
    pub(crate) fn reset(&mut self, endpoint: &mut dyn Endpoint) -> Result<(), Status> {
        self.discard(endpoint)?;
        self.freed_to = self.rx.head;
        endpoint.rx_qconf(self.id, self.rx.base, self.rx.entries())
    }

    /// Drops what we have not yet read or the peer not yet taken. The peer sees nothing.
    pub(crate) fn discard(&mut self, endpoint: &mut dyn Endpoint) -> Result<(), Status> {
        self.rx.head = self.rx.tail;
        // Looking full makes the next send ask where the new queue's ends are.
        (self.tx.head, self.tx.tail) = (PACKET_SIZE, 0);
        endpoint.tx_qconf(self.id, self.tx.base, self.tx.entries())
    }

    #[inline]
    pub(crate) fn has_unread(&self) -> bool {
        self.rx.head != self.rx.tail
    }

    #[inline]
    pub(crate) fn read(&mut self) -> Option<Packet> {
        let packet: Packet = self.has_unread().then(|| self.rx.slots.get(self.rx.head).ok())??;
        self.rx.head = self.rx.wrap(self.rx.head + PACKET_SIZE);
        self.probe.report(Flow::Received, Event::Packet(packet.as_bytes()));
        Some(packet)
    }

    /// Frees what has been read, and fetches more for [`accept`](Self::accept).
    #[inline]
    pub(crate) fn poll_rx(
        &mut self,
        endpoint: &mut dyn Endpoint,
    ) -> Result<(ChannelState, Fetched), Status> {
        if self.freed_to != self.rx.head {
            endpoint.rx_set_qhead(self.id, self.rx.head as u64)?;
            self.freed_to = self.rx.head;
        }
        let state = endpoint.rx_get_state(self.id)?;
        Ok((state.channel, Fetched { head: state.head as usize, tail: state.tail as usize }))
    }

    /// Makes fetched packets readable. It is a step of its own so that a reset can come between.
    #[inline]
    pub(crate) fn accept(&mut self, fetched: Fetched) {
        (self.rx.head, self.rx.tail, self.freed_to) = (fetched.head, fetched.tail, fetched.head);
    }

    #[inline]
    pub(crate) fn has_room_for(&self, packets: usize) -> bool {
        self.tx.free_slots() >= packets
    }

    /// Learns how much the peer has taken.
    pub(crate) fn poll_tx(&mut self, endpoint: &mut dyn Endpoint) -> Result<ChannelState, Status> {
        let state = endpoint.tx_get_state(self.id)?;
        (self.tx.head, self.tx.tail) = (state.head as usize, state.tail as usize);
        Ok(state.channel)
    }

    /// Sends what fits from `outbox`, with one move of the tail, and says whether anything did.
    #[inline]
    pub(crate) fn write(
        &mut self,
        endpoint: &mut dyn Endpoint,
        outbox: &mut VecDeque<Packet>,
        mode: Mode,
    ) -> Result<bool, Status> {
        let mut count = outbox.len().min(self.tx.free_slots());
        if count < outbox.len() && mode != Mode::Raw {
            // Solaris and Linux spin on a message that has begun, so only one that could never
            // fit is sent in pieces.
            let last_whole = outbox.range(..count).rposition(|packet| !packet.continues());
            count = last_whole
                .map_or(if self.tx.head == self.tx.tail { count } else { 0 }, |last| last + 1);
        }
        if count == 0 {
            return Ok(false);
        }
        let mut tail = self.tx.tail;
        for packet in outbox.range(..count) {
            self.tx.slots.put(tail, packet).map_err(|_| Status::EINVAL)?;
            tail = self.tx.wrap(tail + PACKET_SIZE);
        }
        endpoint.tx_set_qtail(self.id, tail as u64)?;
        self.tx.tail = tail;
        if trace::is_observed() {
            for packet in outbox.range(..count) {
                self.probe.report(Flow::Sent, Event::Packet(packet.as_bytes()));
            }
        }
        outbox.drain(..count);
        Ok(true)
    }
}

/// The receive queue's ends after a pull.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fetched {
    head: usize,
    tail: usize,
}
