//! RX_DRING_DATA mode: each end exports the ring and the buffers of the frames that it receives.

use std::mem::offset_of;

use ldoms_hv::{Region, Rights, SharedRegion};
use ldoms_ldc::{Cookie, Export, ExportError, Memory};
use ldoms_vio::ring::{ExportedRing, ImportedRing, State};
use ldoms_vio::wire::{
    Body, DataArea, ProcessingState, RingData, RingOptions, RingRegistration, Subtype,
};
use ldoms_vio::{Port, Refusal};
use zerocopy::{FromZeros, IntoBytes};

use super::intake::{Intake, Linger};
use crate::frame::scratch;
use crate::sink::Sink;
use crate::wire::{DataDescriptor, RING_PAD};
use crate::{DropReason, Frame};

const LEN: usize = offset_of!(DataDescriptor, len);
const OFFSET: usize = offset_of!(DataDescriptor, offset);
/// The start index of an ACK in this mode.
const NO_START: u32 = u32::MAX;

/// The number of our buffers, and the size of each. Solaris takes no ring under 128.
fn shape(max_frame: usize) -> (u32, usize) {
    let size = (RING_PAD + max_frame).next_multiple_of(64);
    (if size <= 16 << 10 { 512 } else { 128 }, size)
}

/// The most that a data area takes, for any MTU up to this one.
pub(super) fn max_area_size(max_frame: usize) -> usize {
    let area = |(count, size): (u32, usize)| count as usize * size;
    area(shape(max_frame)).max(area(shape(max_frame.min((16 << 10) - RING_PAD))))
}

/// Our ring.
#[derive(Debug)]
pub(super) struct Reader {
    ring: ExportedRing,
    area: Export,
    buffer_size: usize,
    next: u32,
    /// The request that we have yet to answer with STOPPED.
    request: Option<RingData>,
    linger: Linger,
}

impl Reader {
    pub(super) fn new(
        memory: &mut Memory,
        max_frame: usize,
    ) -> Result<(Self, RingRegistration), ExportError> {
        let (count, buffer_size) = shape(max_frame);
        let ring = ExportedRing::new(memory, count, size_of::<DataDescriptor>())?;
        let area = memory.export(count as usize * buffer_size, Rights::READ_WRITE)?;
        let data_area =
            Some(DataArea { size: area.region().len() as u32, cookies: vec![area.cookie()] });
        let registration =
            RingRegistration { data_area, ..ring.registration(RingOptions::RX_DATA) };
        let reader =
            Self { ring, area, buffer_size, next: 0, request: None, linger: Linger::default() };
        (0..count).for_each(|index| reader.set_offset(index));
        Ok((reader, registration))
    }

    /// The request's start index is not used: we keep our own place.
    pub(super) fn begin(&mut self, request: RingData) {
        self.request = Some(request);
    }

    /// Takes a batch of frames, and says whether there were any.
    #[inline]
    pub(super) fn poll<S: Sink>(&mut self, port: &mut Port, intake: &mut Intake<'_, S>) -> bool {
        if self.request.is_none() {
            return false;
        }
        while intake.has_room() && self.ring.state(self.next) == State::READY {
            let frame = self.frame(self.next, intake);
            intake.take(frame);
            self.ring.set_state(self.next, State::DONE);
            self.next = (self.next + 1) & (self.ring.count() - 1);
        }
        let found = !intake.batch.is_empty();
        if self.linger.is_over(found, intake.now) && intake.sink.has_room() {
            self.stop(port);
        }
        found
    }

    pub(super) fn stop(&mut self, port: &mut Port) {
        if let Some(request) = self.request.take() {
            let end = Some(self.next.wrapping_sub(1) & (self.ring.count() - 1));
            let ack = RingData { start: NO_START, end, state: ProcessingState::STOPPED, ..request };
            port.send(Subtype::Ack, Body::Ring(ack));
        }
    }

    #[inline]
    fn frame<S: Sink>(&self, index: u32, intake: &Intake<'_, S>) -> Result<Frame<'_>, DropReason> {
        let descriptor: DataDescriptor =
            self.ring.descriptor(index).get(0).map_err(|_| DropReason::Malformed)?;
        if descriptor.offset.get() != self.offset(index) as u64 {
            self.set_offset(index);
            return Err(DropReason::Malformed);
        }
        let len = descriptor.len.get() as usize;
        intake.check(len)?;
        Frame::parse(
            self.area.region().slice(self.offset(index), len).map_err(|_| DropReason::Malformed)?,
        )
    }

    #[inline]
    fn offset(&self, index: u32) -> usize {
        index as usize * self.buffer_size + RING_PAD
    }

    fn set_offset(&self, index: u32) {
        let _ = self.ring.descriptor(index).put(OFFSET, &(self.offset(index) as u64).to_be_bytes());
    }
}

/// The peer's ring.
#[derive(Debug)]
pub(super) struct Writer {
    ring: ImportedRing,
    area: DataArea,
    /// The whole data area, if it is one piece.
    mapping: Option<SharedRegion>,
    copy: Vec<u8>,
    next: u32,
    /// Where the peer is, if it is stopped.
    stopped_at: Option<u32>,
}

impl Writer {
    pub(super) fn new(ring: &RingRegistration, memory: &Memory) -> Result<Self, Refusal> {
        let area = ring
            .data_area
            .clone()
            .filter(|area| Cookie::total_size(&area.cookies) >= area.size.into());
        let area = area.ok_or_else(|| {
            Refusal::new("the peer's receive ring has no data area, or a short one")
        })?;
        let ring =
            ImportedRing::new(ring, size_of::<DataDescriptor>(), memory).map_err(Refusal::new)?;
        // The ring comes FREE, but a sender takes only descriptors that are DONE.
        (0..ring.count())
            .try_for_each(|index| ring.set_state(memory, index, State::DONE))
            .map_err(Refusal::new)?;
        let whole = area.cookies.first().map(|cookie| cookie.part(0, area.size as usize));
        let whole = whole.filter(|cookie| cookie.size() == area.size.into());
        let mapping = whole
            .and_then(|cookie| memory.window(cookie, Rights::MAP_WRITE))
            .map(|window| window.keep());
        Ok(Self { ring, area, mapping, copy: Vec::new(), next: 0, stopped_at: Some(0) })
    }

    #[inline]
    pub(super) fn send(&mut self, memory: &Memory, frame: &Frame<'_>) -> Result<(), DropReason> {
        if !self.is(memory, self.next, State::DONE) {
            return Err(DropReason::Congested);
        }
        self.fill(memory, frame).ok_or(DropReason::Malformed)?;
        self.next = self.after(self.next, 1);
        Ok(())
    }

    #[inline]
    fn fill(&mut self, memory: &Memory, frame: &Frame<'_>) -> Option<()> {
        // The peer may have put another buffer in the descriptor since its last use.
        let mut descriptor = DataDescriptor::new_zeroed();
        self.ring.read(memory, self.next, 0, descriptor.as_mut_bytes()).ok()?;
        let (offset, len) = (usize::try_from(descriptor.offset.get()).ok()?, frame.padded_len());
        match &self.mapping {
            Some(area) => frame.write(area.slice(offset, len).ok()?).ok()?,
            None if offset.checked_add(len)? > self.area.size as usize => return None,
            None => {
                let copy = Region::from_mut(scratch(&mut self.copy, len));
                frame.write(copy).ok()?;
                memory.copy_out(&self.area.cookies, offset, copy).ok()?;
            }
        }
        self.ring.write(memory, self.next, LEN, (len as u32).to_be_bytes()).ok()?;
        self.ring.set_state(memory, self.next, State::READY).ok()
    }

    /// Whether a quarter of the ring is free. The peer frees descriptors in order.
    #[inline]
    pub(super) fn has_room(&self, memory: &Memory) -> bool {
        self.is(memory, self.after(self.next, self.ring.count() / 4), State::DONE)
    }

    /// The peer has stopped after descriptor `last`.
    pub(super) fn peer_stopped(&mut self, last: Option<u32>) {
        self.stopped_at = Some(
            last.filter(|&last| last < self.ring.count()).map_or(0, |last| self.after(last, 1)),
        );
    }

    /// Where the peer must start, if it is stopped and our latest frame is still waiting.
    #[inline]
    pub(super) fn trigger(&mut self, memory: &Memory) -> Option<u32> {
        self.stopped_at?;
        let latest = self.after(self.next, self.ring.count() - 1);
        if self.is(memory, latest, State::READY) { self.stopped_at.take() } else { None }
    }

    #[inline]
    fn is(&self, memory: &Memory, index: u32, state: State) -> bool {
        self.ring.header(memory, index).is_ok_and(|header| header.state == state)
    }

    #[inline]
    fn after(&self, index: u32, steps: u32) -> u32 {
        (index + steps).checked_sub(self.ring.count()).unwrap_or(index + steps)
    }
}
