//! TX_DRING mode: each end exports the ring and the buffers of the frames that it sends.

use std::collections::VecDeque;
use std::num::NonZeroU16;

use ldoms_hv::Region;
use ldoms_ldc::{ExportError, Memory};
use ldoms_vio::Port;
use ldoms_vio::ring::{ExportedRing, HEADER_SIZE, ImportedRing, Producer, RingError, State, Walk};
use ldoms_vio::wire::{Body, RingData, RingOptions, RingRegistration, Subtype};
use zerocopy::{FromZeros, IntoBytes};

use super::buffers::{Outbox, copied, in_place};
use super::intake::{Intake, Linger, check_len};
use crate::frame::MIN_FRAME;
use crate::offload::Offload;
use crate::sink::Sink;
use crate::wire::{Buffer, Extension, RING_PAD, frame_flag};
use crate::{Frame, Protocol};

const DESCRIPTORS: u32 = 1024;
const EXTENSION_OFFSET: usize = HEADER_SIZE + size_of::<Buffer>();
/// Real peers have one request open at a time.
const MAX_WAITING_REQUESTS: usize = 1024;
/// How many descriptors are read before the first of their frames, so that the cache misses overlap.
const RUN: usize = 16;

fn descriptor_size(protocol: Protocol) -> usize {
    EXTENSION_OFFSET + if protocol >= Protocol::LARGE_SEND { size_of::<Extension>() } else { 0 }
}

/// Our ring.
#[derive(Debug)]
pub(super) struct Writer {
    producer: Producer,
    outbox: Outbox,
    has_extension: bool,
}

impl Writer {
    pub(super) fn new(
        memory: &mut Memory,
        protocol: Protocol,
    ) -> Result<(Self, RingRegistration), ExportError> {
        let ring = ExportedRing::new(memory, DESCRIPTORS, descriptor_size(protocol))?;
        let registration = ring.registration(RingOptions::TX);
        let outbox = Outbox::new(memory, DESCRIPTORS as usize)?;
        let has_extension = protocol >= Protocol::LARGE_SEND;
        Ok((Self { producer: Producer::new(ring), outbox, has_extension }, registration))
    }

    #[inline]
    pub(super) fn send(&mut self, frame: &Frame<'_>) -> Option<()> {
        match self.outbox.store::<RING_PAD>(frame) {
            Some(buffer) => self.publish(&buffer, frame.offload),
            None => self.send_when_full(frame),
        }
    }

    #[inline(always)]
    fn publish(&mut self, buffer: &Buffer, offload: Offload) -> Option<()> {
        let index = self.producer.next_free()?;
        let descriptor = self.producer.ring().descriptor(index);
        descriptor.put(HEADER_SIZE, buffer).ok()?;
        if self.has_extension {
            descriptor.put(EXTENSION_OFFSET, &extension(offload)).ok()?;
        }
        self.producer.publish(false);
        Some(())
    }

    #[cold]
    fn send_when_full(&mut self, frame: &Frame<'_>) -> Option<()> {
        self.reclaim();
        let buffer = self.outbox.store::<RING_PAD>(frame)?;
        self.publish(&buffer, frame.offload)
    }

    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        if !self.outbox.arena.has_room() {
            self.reclaim();
        }
        self.outbox.arena.has_room()
    }

    pub(super) fn peer_stopped(&mut self) {
        self.producer.peer_stopped();
        self.reclaim();
    }

    /// Where the peer must start, if it needs telling.
    #[inline]
    pub(super) fn trigger(&mut self) -> Option<u32> {
        self.producer.trigger()
    }

    fn reclaim(&mut self) {
        let outstanding = self.producer.reclaim() as usize;
        self.outbox.arena.release(self.outbox.arena.in_use() - outstanding);
    }
}

#[inline]
fn extension(offload: Offload) -> Extension {
    let flag = |on: bool, flag: u8| if on { flag } else { 0 };
    let mut extension = Extension::new_zeroed();
    extension.flags = flag(offload.ip_checksum, frame_flag::IP_CHECKSUM)
        | flag(offload.transport_checksum, frame_flag::TRANSPORT_CHECKSUM)
        | flag(offload.mss.is_some(), frame_flag::LARGE_SEND);
    extension.mss.set(offload.mss.map_or(0, NonZeroU16::get));
    extension
}

/// The copy of a descriptor of the peer's.
struct Arrival<'a> {
    index: u32,
    wants_ack: bool,
    buffer: Buffer,
    extension: Extension,
    in_place: Option<&'a Region>,
}

impl Arrival<'_> {
    #[inline]
    fn new((index, wants_ack): (u32, bool)) -> Self {
        let (buffer, extension) = (Buffer::new_zeroed(), Extension::new_zeroed());
        Self { index, wants_ack, buffer, extension, in_place: None }
    }
}

/// The peer's ring.
#[derive(Debug)]
pub(super) struct Reader {
    ring: ImportedRing,
    /// The first is being served.
    walks: VecDeque<Walk>,
    linger: Linger,
    copy: Vec<u8>,
}

impl Reader {
    pub(super) fn new(
        ring: &RingRegistration,
        protocol: Protocol,
        memory: &Memory,
    ) -> Result<Self, RingError> {
        let ring = ImportedRing::new(ring, descriptor_size(protocol), memory)?;
        Ok(Self { ring, walks: VecDeque::new(), linger: Linger::default(), copy: Vec::new() })
    }

    /// Queues a DRING_DATA request, or refuses it.
    pub(super) fn begin(&mut self, port: &mut Port, request: RingData) {
        match Walk::new(request, self.ring.count()) {
            Ok(walk) if self.walks.len() < MAX_WAITING_REQUESTS => self.walks.push_back(walk),
            _ => super::refuse_request(port, request),
        }
    }

    /// Takes a batch of frames, and says whether anything happened.
    #[inline]
    pub(super) fn poll<S: Sink>(
        &mut self,
        port: &mut Port,
        intake: &mut Intake<'_, S>,
    ) -> Result<bool, RingError> {
        let Some(mut walk) = self.walks.front().copied() else { return Ok(false) };
        let ran_dry = loop {
            let Some(memory) = port.memory().filter(|_| intake.has_room()) else {
                break false;
            };
            let (index, wants_ack) = match self.receive_run(&mut walk, memory, intake) {
                Ok(Some(descriptor)) => descriptor,
                Ok(None) => break true,
                Err(RingError::NotReady(_)) => {
                    self.walks.pop_front();
                    super::refuse_request(port, *walk.request());
                    return Ok(true);
                }
                Err(error) => return Err(error),
            };

            // Each ACK covers those before it, so none need pile up for a peer that is behind.
            if wants_ack && !walk.is_finished() && port.has_room() {
                port.send(Subtype::Ack, Body::Ring(walk.progress_ack(index)));
            }
        };
        self.walks[0] = walk;
        let found = !intake.batch.is_empty();
        let has_waited = self.linger.is_over(found, intake.now) || self.walks.len() > 1;
        let stops = walk.is_finished() || ran_dry && has_waited;
        if stops {
            self.stop(port);
        }
        Ok(found || stops && !self.walks.is_empty())
    }

    /// Ends the request that is being served, if any, and says whether another is waiting.
    pub(super) fn stop(&mut self, port: &mut Port) -> bool {
        if let Some(walk) = self.walks.pop_front() {
            port.send(Subtype::Ack, Body::Ring(walk.final_ack()));
        }
        !self.walks.is_empty()
    }

    /// Takes a few frames, up to one that asks for an ACK. Answers as `Walk::take` did for the last.
    #[inline]
    fn receive_run<S: Sink>(
        &mut self,
        walk: &mut Walk,
        memory: &Memory,
        intake: &mut Intake<'_, S>,
    ) -> Result<Option<(u32, bool)>, RingError> {
        let (mut ahead, mut last) = (*walk, None);
        let Some(mut next) = ahead.take(&self.ring, memory)? else { return Ok(None) };
        let mut run = [const { None }; RUN];
        for (position, place) in run.iter_mut().enumerate() {
            self.look_at(memory, place.insert(Arrival::new(next)), intake.agreed.protocol)?;
            // An error comes again once its descriptor is the first.
            let goes_on = !next.1 && position + 1 < RUN;
            let Some(Ok(Some(following))) = goes_on.then(|| ahead.take(&self.ring, memory)) else {
                break;
            };
            next = following;
        }
        for arrival in run.iter().map_while(Option::as_ref) {
            self.receive(memory, arrival, intake)?;
            walk.skip();
            last = Some((arrival.index, arrival.wants_ack));
            if !intake.has_room() {
                break;
            }
        }
        Ok(last)
    }

    /// Fills in `arrival` where it lies: moving what was just stored would stall the CPU.
    #[inline]
    fn look_at<'a>(
        &self,
        memory: &'a Memory,
        arrival: &mut Arrival<'a>,
        protocol: Protocol,
    ) -> Result<(), RingError> {
        let Arrival { index, ref mut buffer, ref mut extension, .. } = *arrival;
        self.ring.read(memory, index, HEADER_SIZE, buffer.as_mut_bytes())?;
        if protocol >= Protocol::LARGE_SEND {
            self.ring.read(memory, index, EXTENSION_OFFSET, extension.as_mut_bytes())?;
        }
        self.ring.prefetch(index);
        // The length is not checked yet, and mapping takes time in proportion to it.
        let is_plausible = buffer.len.get() <= 2 << 16;
        arrival.in_place = is_plausible.then(|| in_place(memory, buffer, RING_PAD)).flatten();
        Ok(())
    }

    #[inline]
    fn receive<S: Sink>(
        &mut self,
        memory: &Memory,
        arrival: &Arrival<'_>,
        intake: &mut Intake<'_, S>,
    ) -> Result<(), RingError> {
        let Arrival { index, buffer, extension, in_place, .. } = arrival;
        let (agreed, flagged) = (intake.agreed, |flag| extension.flags & flag != 0);
        let is_large = flagged(frame_flag::LARGE_SEND) && agreed.large_send.is_some();
        let offload = Offload {
            ip_checksum: flagged(frame_flag::IP_CHECKSUM) && agreed.checksum_offload(),
            transport_checksum: flagged(frame_flag::TRANSPORT_CHECKSUM)
                && agreed.checksum_offload(),
            mss: NonZeroU16::new(extension.mss.get()).filter(|_| is_large),
        };
        let longest =
            if offload.mss.is_some() { agreed.limits().max_large_send } else { agreed.max_frame };
        let frame = check_len(buffer.len.get() as usize, MIN_FRAME, longest)
            .and_then(|()| {
                in_place.map_or_else(|| copied(memory, buffer, RING_PAD, &mut self.copy), Ok)
            })
            .and_then(Frame::parse)
            .map(|frame| frame.with_payload(frame.payload, offload));
        intake.take(frame);
        self.ring.set_state(memory, *index, State::DONE)
    }
}
