//! blkif's requests and responses (`io/blkif.h`), in both ABIs.

use zerocopy::little_endian::{I16, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::xen::hypervisor::Span;

/// The unit of every address and length, whatever the disk's block size.
pub(super) const SECTOR: u64 = 512;

pub(super) const READ: u8 = 0;
pub(super) const WRITE: u8 = 1;
pub(super) const BARRIER: u8 = 2;
pub(super) const FLUSH: u8 = 3;
pub(super) const DISCARD: u8 = 5;
const INDIRECT: u8 = 6;

const DIRECT_SEGMENTS: usize = 11;

/// The two differ in whether 64-bit fields are aligned to 4 bytes or to 8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Abi {
    X86_32,
    Wide,
}

impl Abi {
    /// Reads a frontend's `protocol`. On x86, those that leave it out are older than 64-bit guests.
    pub(super) fn named(protocol: Option<&str>) -> Option<Self> {
        match protocol {
            Some("x86_32-abi") => Some(Self::X86_32),
            None if cfg!(any(target_arch = "x86", target_arch = "x86_64")) => Some(Self::X86_32),
            Some("x86_64-abi" | "arm-abi") | None => Some(Self::Wide),
            Some(_) => None,
        }
    }

    pub(super) fn slot_size(self) -> usize {
        match self {
            Self::X86_32 => size_of::<Direct<0>>(),
            Self::Wide => size_of::<Direct<4>>(),
        }
    }

    pub(super) fn parse(self, slot: &[u8]) -> Request {
        match self {
            Self::X86_32 => parse::<0>(slot),
            Self::Wide => parse::<4>(slot),
        }
    }

    /// The bytes of `response` that this ABI has.
    pub(super) fn emit(self, response: &Response) -> &[u8] {
        &response.as_bytes()[..if self == Self::Wide { 16 } else { 12 }]
    }
}

#[derive(Debug, Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Segment {
    gref: U32,
    first_sect: u8,
    last_sect: u8,
    padding: [u8; 2],
}

impl Segment {
    pub(super) fn span(&self) -> Option<Span> {
        let sectors = usize::from(self.last_sect.checked_sub(self.first_sect)?) + 1;
        let offset = usize::from(self.first_sect) * SECTOR as usize;
        Span::new(self.gref.get(), offset, sectors * SECTOR as usize)
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct Direct<const PAD: usize> {
    operation: u8,
    nr_segments: u8,
    handle: U16,
    padding: [u8; PAD],
    id: U64,
    sector_number: U64,
    seg: [Segment; DIRECT_SEGMENTS],
}

/// Its flag asks for a secure discard. We offer none, and must then ignore it.
#[derive(FromBytes)]
#[repr(C)]
struct Discard<const PAD: usize> {
    operation: u8,
    flag: u8,
    handle: U16,
    padding: [u8; PAD],
    id: U64,
    sector_number: U64,
    nr_sectors: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct Indirect<const PAD: usize> {
    operation: u8,
    indirect_op: u8,
    nr_segments: U16,
    padding: [u8; PAD],
    id: U64,
    sector_number: U64,
    handle: U16,
    more_padding: [u8; 2],
    indirect_grefs: [U32; 8],
}

/// A request of any form. Nothing in it has been checked.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) id: u64,
    /// What the response must repeat: for an indirect request, the inner operation.
    pub(super) operation: u8,
    pub(super) sector: u64,
    pub(super) body: Body,
}

#[derive(Debug)]
pub(super) enum Body {
    Direct {
        count: usize,
        segments: [Segment; DIRECT_SEGMENTS],
    },
    /// We offer no more segments than the first page holds.
    Indirect {
        count: usize,
        page: u32,
    },
    Discard {
        sectors: u64,
    },
}

fn parse<const PAD: usize>(slot: &[u8]) -> Request {
    fn view<T: FromBytes>(slot: &[u8]) -> T {
        T::read_from_prefix(slot).expect("every form fits in a slot").0
    }
    let (id, operation, sector, body) = match slot[0] {
        DISCARD => {
            let it: Discard<PAD> = view(slot);
            (it.id, it.operation, it.sector_number, Body::Discard { sectors: it.nr_sectors.get() })
        }
        INDIRECT => {
            let it: Indirect<PAD> = view(slot);
            let (count, page) = (it.nr_segments.get().into(), it.indirect_grefs[0].get());
            (it.id, it.indirect_op, it.sector_number, Body::Indirect { count, page })
        }
        _ => {
            let it: Direct<PAD> = view(slot);
            let body = Body::Direct { count: it.nr_segments.into(), segments: it.seg };
            (it.id, it.operation, it.sector_number, body)
        }
    };
    Request { id: id.get(), operation, sector: sector.get(), body }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Okay = 0,
    Error = -1,
    Unsupported = -2,
}

/// Its padding is spelled out, so that none of our memory can travel in it.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Response {
    id: U64,
    operation: u8,
    padding: u8,
    status: I16,
    wide_padding: [u8; 4],
}

impl Response {
    pub(super) fn new(id: u64, operation: u8, status: Status) -> Self {
        let status = I16::new(status as i16);
        Self { id: id.into(), operation, padding: 0, status, wide_padding: [0; 4] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xen::tests::layout::{check_offsets, check_size};

    #[test]
    fn layouts_are_those_of_the_header() {
        check_offsets!("blkif_request", Direct<0>, Direct<4>: operation nr_segments id sector_number seg);
        check_offsets!("blkif_request_discard", Discard<0>, Discard<4>: id sector_number nr_sectors);
        check_offsets!("blkif_request_indirect", Indirect<0>, Indirect<4>:
            indirect_op nr_segments id sector_number indirect_grefs);
        check_offsets!("blkif_request_segment", Segment, Segment: gref first_sect last_sect);
        check_offsets!("blkif_response", Response, Response: id operation status);
        let (abis, response) = ([Abi::X86_32, Abi::Wide], Response::new(0, 0, Status::Okay));
        check_size("blkif_request", abis.map(Abi::slot_size));
        check_size("blkif_request_segment", [size_of::<Segment>(); 2]);
        check_size("blkif_response", abis.map(|abi| abi.emit(&response).len()));
    }
}
