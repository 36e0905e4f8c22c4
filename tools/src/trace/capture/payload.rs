//! What a recorder copies of the buffers that descriptors name.
//!
//! A guest's data is left out unless it was asked for. So is whatever a buffer held before its
//! reply was written, which may be such data.

use ldoms_ldc::Cookie;
use ldoms_ldc::trace::Buffers;
use ldoms_vdisk::wire::{Descriptor, EfiHeader, Operation, Status};
use ldoms_vio::ring::{HEADER_SIZE, State};
use ldoms_vio::wire::{Body, Message};

use super::{PerSide, Side};
use crate::trace::protocol::disk::Request;
use crate::trace::protocol::net::FrameDescriptor;
use crate::trace::protocol::scsi::Command;
use crate::trace::protocol::{Context, Device, Fields, Packet};

/// The tag and the sequence number.
const PKT_DATA_HEADER: usize = 16;

pub(super) struct Payloads {
    with_data: bool,
    context: Context,
    /// Whether the message in progress is known to hold no frame.
    is_harmless: PerSide<bool>,
}

impl Payloads {
    /// The most that is kept of one buffer.
    pub(super) const LIMIT: usize = 256 << 10;

    pub(super) fn new(with_data: bool) -> Self {
        Self { with_data, context: Context::default(), is_harmless: PerSide::default() }
    }

    pub(super) fn learn(&mut self, from: Side, message: &[u8]) {
        self.context.learn(from, message);
    }

    /// A packet went by unseen.
    pub(super) fn lose_track(&mut self) {
        self.is_harmless = PerSide::default();
    }

    /// If `packet` holds part of a frame that is not wanted, puts it in `copy` without that.
    pub(super) fn blank_frame(
        &mut self,
        from: Side,
        mode: u8,
        packet: &[u8],
        copy: &mut Vec<u8>,
    ) -> bool {
        let packet_view = Packet::new(packet, mode);
        let Some(fragment) = packet_view.fragment().filter(|_| !self.with_data) else {
            return false;
        };
        if fragment.first {
            let body = Message::parse(fragment.data).map(|message| message.body);
            self.is_harmless[from] = !matches!(body, Ok(Body::Packet { .. }));
        }
        if !self.is_harmless[from] {
            let kept = packet_view.header_size() + if fragment.first { PKT_DATA_HEADER } else { 0 };
            copy.extend(packet.iter().take(kept));
            copy.resize(packet.len(), 0);
        }
        !self.is_harmless[from]
    }

    /// Copies the buffer of a ring's descriptor, and gives the part of the descriptor in use.
    pub(super) fn of_ring<'a>(
        &self,
        (owner, address): (Side, u64),
        bytes: &'a [u8],
        buffers: Buffers<'_>,
        copy: &mut Vec<u8>,
    ) -> &'a [u8] {
        let is_request = State(bytes.u8_at(0)) == State::READY;
        match self.context.device {
            Some(Device::Disk) => {
                let request = Request::new(bytes.tail(HEADER_SIZE));
                self.of_disk(&request, is_request, buffers, copy);
                return bytes.head(HEADER_SIZE + request.used_len());
            }
            Some(Device::Network) if is_request && self.with_data => {
                let frame = FrameDescriptor::in_ring(bytes);
                let area = self
                    .context
                    .ring_at(owner, address)
                    .and_then(|ring| ring.shape.data_area.as_ref());
                let cookies = area.map_or(&frame.cookies, |area| &area.cookies);
                fetch(buffers, cookies, frame.offset, frame.len, copy);
            }
            _ => {}
        }
        bytes
    }

    pub(super) fn of_in_band(
        &self,
        is_request: bool,
        bytes: &[u8],
        buffers: Buffers<'_>,
        copy: &mut Vec<u8>,
    ) {
        match self.context.device {
            Some(Device::Disk) => self.of_disk(&Request::new(bytes), is_request, buffers, copy),
            Some(Device::Network) if is_request && self.with_data => {
                let frame = FrameDescriptor::in_band(bytes);
                fetch(buffers, &frame.cookies, 0, frame.len, copy);
            }
            _ => {}
        }
    }

    fn of_disk(
        &self,
        request: &Request<'_>,
        is_request: bool,
        buffers: Buffers<'_>,
        copy: &mut Vec<u8>,
    ) {
        let Descriptor { operation, status, size, .. } = request.head;
        let len = match operation {
            _ if !is_request && status != Status::OK => 0,
            Operation::BREAD | Operation::BWRITE if !self.with_data => 0,
            Operation::GET_EFI if is_request => size.min(EfiHeader::LEN as u64),
            _ if is_request && operation.sends_data() => size,
            _ if !is_request && operation.returns_data() => size,
            _ => 0,
        };
        fetch(buffers, request.cookies, 0, len, copy);
        if operation == Operation::SCSICMD {
            self.trim_scsi(is_request, copy);
        }
    }

    fn trim_scsi(&self, is_request: bool, payload: &mut Vec<u8>) {
        let command = Command::new(payload);
        let has_data = if is_request { command.data_out_len() } else { command.data_in_len() } > 0;
        let sense = command.sense_range();
        if !has_data || !(self.with_data || command.is_administrative()) {
            payload.truncate(if is_request { sense.start } else { sense.end });
        } else if is_request {
            payload.iter_mut().take(sense.end).skip(sense.start).for_each(|byte| *byte = 0);
        }
    }
}

/// Leaves `copy` empty if the buffer cannot be read.
fn fetch(buffers: Buffers<'_>, cookies: &[Cookie], offset: u64, len: u64, copy: &mut Vec<u8>) {
    copy.resize(len.min(Payloads::LIMIT as u64) as usize, 0);
    if !usize::try_from(offset).is_ok_and(|offset| buffers.read(cookies, offset, copy)) {
        copy.clear();
    }
}
