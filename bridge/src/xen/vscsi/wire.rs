//! vscsiif's requests and responses (`io/vscsiif.h`), which are the same in every ABI.

use ldoms_vdisk::scsi;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::xen::address::UnitAddress;
use crate::xen::hypervisor::Span;

pub(super) const COMMAND: u8 = 1;
pub(super) const ABORT: u8 = 2;
pub(super) const RESET: u8 = 3;

pub(super) const TO_DEVICE: u8 = 1;
pub(super) const FROM_DEVICE: u8 = 2;
pub(super) const NO_DATA: u8 = 3;

/// In `nr_segments`: the segments hold the list of the data's segments.
pub(super) const LISTED: u8 = 0x80;

/// Values of `rslt`, beside a command's SCSI status.
pub(super) const HOST_ERROR: u32 = 7 << 16;
pub(super) const MANAGEMENT_DONE: u32 = 0x2002;
pub(super) const MANAGEMENT_FAILED: u32 = 0x2003;

#[derive(Debug, Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Segment {
    gref: U32,
    offset: U16,
    length: U16,
}

impl Segment {
    pub(super) fn len(&self) -> usize {
        self.length.get().into()
    }

    pub(super) fn span(&self) -> Option<Span> {
        Span::new(self.gref.get(), self.offset.get().into(), self.len())
    }
}

#[derive(Debug, FromBytes)]
#[repr(C)]
pub(super) struct Request {
    pub(super) rqid: U16,
    pub(super) act: u8,
    pub(super) cmd_len: u8,
    pub(super) cmnd: [u8; 16],
    timeout_per_command: U16,
    channel: U16,
    id: U16,
    lun: U16,
    pub(super) ref_rqid: U16,
    pub(super) sc_data_direction: u8,
    pub(super) nr_segments: u8,
    pub(super) seg: [Segment; 26],
    reserved: [u8; 12],
}

impl Request {
    pub(super) fn address(&self) -> UnitAddress {
        UnitAddress { channel: self.channel.get(), target: self.id.get(), lun: self.lun.get() }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Response {
    rqid: U16,
    padding: u8,
    sense_len: u8,
    sense_buffer: [u8; 96],
    rslt: U32,
    residual_len: U32,
    reserved: [u8; 144],
}

impl Response {
    pub(super) fn new(rqid: u16, result: u32) -> Self {
        Self { rqid: rqid.into(), rslt: result.into(), ..Self::new_zeroed() }
    }

    /// The end of a command that had `len` bytes of buffers.
    pub(super) fn of_command(rqid: u16, ending: &scsi::Response, len: usize) -> Self {
        let mut response = Self::new(rqid, ending.status as u32);
        response.residual_len.set((len - ending.transferred) as u32);
        if let Some(sense) = ending.sense.map(|sense| sense.to_bytes()) {
            response.sense_buffer[..sense.len()].copy_from_slice(&sense);
            response.sense_len = sense.len() as u8;
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xen::tests::layout::{check_offsets, check_size};

    #[test]
    fn layouts_are_those_of_the_header() {
        check_offsets!("vscsiif_request", Request, Request:
            rqid act cmd_len cmnd channel id lun ref_rqid sc_data_direction nr_segments seg);
        check_offsets!("scsiif_request_segment", Segment, Segment: gref offset length);
        check_offsets!("vscsiif_response", Response, Response:
            rqid sense_len sense_buffer rslt residual_len);
        check_size("vscsiif_request", [size_of::<Request>(); 2]);
        check_size("scsiif_request_segment", [size_of::<Segment>(); 2]);
        check_size("vscsiif_response", [size_of::<Response>(); 2]);
    }
}
