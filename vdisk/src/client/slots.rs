//! One connection: the client's part in the handshake, and the calls that are in flight.

use ldoms_hv::{PAGE_SIZE, Region, Rights};
use ldoms_ldc::{Cookie, Export, Memory};
use ldoms_vio::ring::{ExportedRing, HEADER_SIZE, State};
use ldoms_vio::wire::{Attributes, Body, RingOptions, RingRegistration, Version};
use ldoms_vio::{Device, Port, Refusal};
use zerocopy::IntoBytes;

use super::call::{Call, check};
use super::{ClientError, DiskInfo, TransferMode};
use crate::Media;
use crate::wire::{Descriptor, DiskAttributes, Operation, Status, V1_1, V1_2};

const SLOTS: usize = 64;
const SLOT_LEN: usize = 256 << 10;
/// Each buffer is in one piece, so a descriptor has one cookie.
const REQUEST_LEN: usize = Descriptor::LEN + 16;
/// The most memory that callers can borrow.
const LENDABLE: usize = 8 << 20;
pub(super) const EXPORT_CAPACITY: usize = SLOTS * SLOT_LEN + PAGE_SIZE + LENDABLE;

/// A slot is a descriptor and its buffer.
#[derive(Debug)]
pub(super) struct Slots {
    mode: TransferMode,
    /// What the server said in this handshake.
    pub(super) info: Option<DiskInfo>,
    buffers: Option<Export>,
    /// Memory of our callers', which the server reaches directly.
    pub(super) lent: Vec<Export>,
    ring: Option<ExportedRing>,
    ident: u64,
    /// By slot, each with its request id.
    calls: Vec<Option<(u64, Call)>>,
    /// The last one freed is used first, while its buffer is still in the cache.
    free: Vec<usize>,
    last_id: u64,
}

impl Slots {
    pub(super) fn new(mode: TransferMode) -> Self {
        let (calls, free) = ((0..SLOTS).map(|_| None).collect(), (0..SLOTS).rev().collect());
        Self {
            mode,
            info: None,
            buffers: None,
            lent: Vec::new(),
            ring: None,
            ident: 0,
            calls,
            free,
            last_id: 0,
        }
    }

    #[inline]
    pub(super) fn in_flight(&self) -> usize {
        SLOTS - self.free.len()
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        !self.free.is_empty()
    }

    /// Forgets the connection, and gives back what was unanswered, oldest first.
    pub(super) fn reset(&mut self) -> impl DoubleEndedIterator<Item = Call> + use<> {
        let mut calls = std::mem::replace(self, Self::new(self.mode)).calls;
        calls.sort_by_key(|slot| slot.as_ref().map(|(id, _)| *id));
        calls.into_iter().flatten().map(|(_, call)| call)
    }

    /// Sends a call that fits a slot. The port is ready, and there is room.
    #[inline]
    pub(super) fn send(&mut self, port: &mut Port, call: Call) {
        let slot = self.free.pop().expect("there is room");
        let (buffer, in_place) = (self.buffer(slot, call.len()), self.lent_cookie(&call));
        let cookie =
            in_place.unwrap_or_else(|| self.export().cookie().part(slot * SLOT_LEN, call.len()));
        if call.operation == Operation::BWRITE && in_place.is_none() {
            call.data.gather_into(buffer);
        } else if !call.moves_blocks() {
            buffer.write(0, &call.payload).expect("the buffer was cut to fit");
        }
        self.last_id += 1;
        let is_absolute =
            call.moves_blocks() && self.info.as_ref().is_some_and(|info| !info.is_slice);
        let descriptor = Descriptor {
            id: self.last_id,
            operation: call.operation,
            slice: if is_absolute { Descriptor::ABSOLUTE } else { 0 },
            status: Status::PENDING,
            offset: call.offset,
            size: call.len() as u64,
            // Solaris wants a cookie in every in-band message.
            cookie_count: u32::from(call.len() > 0 || self.ring.is_none()),
        };
        let mut request = [0; REQUEST_LEN];
        request[..Descriptor::LEN].copy_from_slice(&descriptor.to_bytes());
        request[Descriptor::LEN..].copy_from_slice(cookie.as_bytes());
        self.calls[slot] = Some((self.last_id, call));

        let Some(ring) = &self.ring else { return port.send_in_band(slot as u64, &request) };
        let index = slot as u32;
        ring.descriptor(index)
            .write(HEADER_SIZE, &request)
            .expect("the descriptor holds a request");
        ring.publish(index, true);
        port.send_ring(self.ident, index, Some(index));
    }

    /// Ends the call that an ACK is for. An ACK that is for none is no fault.
    #[inline]
    pub(super) fn receive(
        &mut self,
        ack: &Body<'_>,
    ) -> Option<(Call, Result<Vec<u8>, ClientError>)> {
        let (slot, bytes) = match (ack, &self.ring) {
            (Body::Ring(data), Some(ring))
                if data.start < ring.count() && ring.state(data.start) == State::DONE =>
            {
                (data.start as usize, ring.descriptor(data.start).get(HEADER_SIZE).ok()?)
            }
            (Body::InBand { handle, descriptor, .. }, None) => {
                (usize::try_from(*handle).ok()?, *descriptor.first_chunk()?)
            }
            _ => return None,
        };
        let (_, call) = self.calls.get_mut(slot)?.take()?;
        self.free.push(slot);
        let result = self.collect(slot, &call, &Descriptor::parse(&bytes));
        Some((call, result))
    }

    #[inline]
    fn collect(
        &self,
        slot: usize,
        call: &Call,
        reply: &Descriptor,
    ) -> Result<Vec<u8>, ClientError> {
        check(call.operation, reply.status)?;
        let (buffer, mut payload) = (self.buffer(slot, call.len()), call.payload.clone());
        match call.operation {
            Operation::BREAD | Operation::BWRITE if reply.size < call.len() as u64 => {
                return Err(ClientError::Short);
            }
            Operation::BREAD if self.lent_cookie(call).is_none() => {
                _ = call.data.scatter_from(buffer)
            }
            Operation::BREAD | Operation::BWRITE => {}
            _ => buffer.read(0, &mut payload).expect("the buffer was cut to fit"),
        }
        Ok(payload)
    }

    /// Names a call's data, if it is one piece of lent memory that a hypervisor can copy.
    #[inline]
    fn lent_cookie(&self, call: &Call) -> Option<Cookie> {
        let [data] = call.data.segments() else { return None };
        self.lent.iter().find_map(|lent| {
            let offset = lent.region().offset_of(data).filter(|offset| offset.is_multiple_of(8))?;
            Some(lent.cookie().part(offset, data.len()))
        })
    }

    #[inline]
    fn export(&self) -> &Export {
        self.buffers.as_ref().expect("the handshake exported the buffers")
    }

    #[inline]
    fn buffer(&self, slot: usize, len: usize) -> &Region {
        self.export().region().slice(slot * SLOT_LEN, len).expect("the call fits a slot")
    }

    fn mode_code(&self) -> u8 {
        if self.mode == TransferMode::Ring { DiskAttributes::RING } else { DiskAttributes::IN_BAND }
    }
}

impl Device for Slots {
    fn attributes(&mut self, _: Version, _: &Memory) -> Attributes {
        let (mode, max_transfer) = (self.mode_code(), SLOT_LEN as u64 / 512);
        DiskAttributes { mode, block_size: 512, max_transfer, ..Default::default() }.to_bytes()
    }

    fn attributes_acked(&mut self, version: Version, ack: &Attributes) -> Result<(), Refusal> {
        let ack = DiskAttributes::parse(ack);
        let block_size = ack.block_size;
        if !block_size.is_power_of_two() || !(512..=65536).contains(&block_size) {
            return Err(Refusal::new(format_args!(
                "the server's blocks of {block_size} bytes are not possible"
            )));
        }
        if ack.mode != self.mode_code() || ack.max_transfer == 0 {
            return Err(Refusal::new(
                "the server changed the transfer mode, or allows no transfer",
            ));
        }
        let physical =
            Some(ack.physical_block_size).filter(|size| version >= V1_2 && size.is_power_of_two());
        self.info = Some(DiskInfo {
            protocol: version,
            mode: self.mode,
            is_slice: ack.kind == DiskAttributes::SLICE,
            media: if version >= V1_1 { ack.medium() } else { Media::Fixed },
            block_size,
            physical_block_size: physical.unwrap_or(0).max(block_size),
            blocks: ack.blocks,
            max_transfer: ack.max_transfer_bytes().min(SLOT_LEN as u64) as usize,
            operations: ack.operations,
            write_cache: None,
            discard: false,
            name: None,
        });
        Ok(())
    }

    fn export_rings(&mut self, memory: &mut Memory) -> Result<Vec<RingRegistration>, Refusal> {
        self.buffers =
            Some(memory.export(SLOTS * SLOT_LEN, Rights::READ_WRITE).map_err(Refusal::new)?);
        if self.mode == TransferMode::Ring {
            let ring = ExportedRing::new(memory, SLOTS as u32, HEADER_SIZE + REQUEST_LEN);
            self.ring = Some(ring.map_err(Refusal::new)?);
        }
        Ok(self
            .ring
            .iter()
            .map(|ring| ring.registration(RingOptions::TX | RingOptions::RX))
            .collect())
    }

    fn ring_registered(&mut self, ident: u64) {
        self.ident = ident;
    }
}
