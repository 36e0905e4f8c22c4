//! What the operations other than reads and writes keep in their buffers.

use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::Claim;
use crate::label::{DeviceId, Geometry, SunPartition, Vtoc};

/// Reads the payload of GET_DISKGEOM and SET_DISKGEOM.
pub fn geometry_from(bytes: &[u8]) -> Option<Geometry> {
    let (fields, _) = <[U16; 11]>::read_from_prefix(bytes).ok()?;
    let [ncyl, acyl, bcyl, nhead, nsect, intrlv, apc, rpm, pcyl, write, read] =
        fields.map(U16::get);
    let (write_reinstruct, read_reinstruct) = (write, read);
    Some(Geometry {
        ncyl,
        acyl,
        bcyl,
        nhead,
        nsect,
        intrlv,
        apc,
        rpm,
        pcyl,
        write_reinstruct,
        read_reinstruct,
    })
}

/// That payload, without the two bytes of padding that Solaris wants after it.
pub(crate) fn geometry_to(geometry: &Geometry) -> [u8; 22] {
    let Geometry { ncyl, acyl, bcyl, nhead, nsect, intrlv, apc, rpm, pcyl, .. } = *geometry;
    let (write, read) = (geometry.write_reinstruct, geometry.read_reinstruct);
    let fields = [ncyl, acyl, bcyl, nhead, nsect, intrlv, apc, rpm, pcyl, write, read];
    zerocopy::transmute!(fields.map(U16::new))
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct VtocLayout {
    volume: [u8; 8],
    sector_size: U16,
    partition_count: U16,
    /// 128 bytes of text and 4 of padding; OpenBSD's server has them the other way round.
    text: [u8; 132],
    partitions: [PartitionLayout; 8],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PartitionLayout {
    tag: U16,
    flags: U16,
    reserved: U32,
    start: U64,
    blocks: U64,
}

/// Reads the payload of GET_VTOC and SET_VTOC, which must have 8 partitions. It gives the sector
/// size too.
pub fn vtoc_from(bytes: &[u8]) -> Option<(Vtoc, u16)> {
    let (layout, _) = VtocLayout::read_from_prefix(bytes).ok()?;
    let text = *layout.text.strip_prefix(&[0; 4]).unwrap_or(&layout.text).first_chunk()?;
    let partitions = layout.partitions.map(|slice| SunPartition {
        tag: slice.tag.get(),
        flags: slice.flags.get(),
        start: slice.start.get(),
        blocks: slice.blocks.get(),
    });
    let vtoc = Vtoc { volume: layout.volume, text, partitions };
    (layout.partition_count == 8).then_some((vtoc, layout.sector_size.get()))
}

/// That payload.
pub(crate) fn vtoc_to(vtoc: &Vtoc, sector_size: u16) -> [u8; 336] {
    let mut layout = VtocLayout::new_zeroed();
    (layout.volume, layout.sector_size) = (vtoc.volume, sector_size.into());
    layout.partition_count = 8.into();
    layout.text[..vtoc.text.len()].copy_from_slice(&vtoc.text);
    layout.partitions = vtoc.partitions.map(|slice| PartitionLayout {
        tag: slice.tag.into(),
        flags: slice.flags.into(),
        reserved: U32::ZERO,
        start: slice.start.into(),
        blocks: slice.blocks.into(),
    });
    zerocopy::transmute!(layout)
}

/// Reads the payload of GET_DEVID. An id that did not fit comes back cut short.
pub fn device_id_from(bytes: &[u8]) -> Option<DeviceId> {
    let (([_, kind], rest), (len, _)) =
        (<[U16; 2]>::read_from_prefix(bytes).ok()?, U32::read_from_prefix(bytes.get(4..)?).ok()?);
    let bytes = rest[4..].iter().copied().take(len.get() as usize).collect();
    Some(DeviceId { kind: kind.get(), bytes })
}

/// That payload, whole. Cut it to the client's buffer: the length in it tells what is missing.
pub(crate) fn device_id_to(id: &DeviceId) -> Vec<u8> {
    [&[0, 0][..], &id.kind.to_be_bytes(), &(id.bytes.len() as u32).to_be_bytes(), &id.bytes]
        .concat()
}

/// Reads SET_ACCESS's flags, unless they are 0 or invalid: EXCLUSIVE is 1, PREEMPT 2, PRESERVE 4.
pub(crate) fn claim_from(flags: u64) -> Option<Claim> {
    Claim::from_bits((flags >> 1).try_into().ok()?).filter(|_| flags & 1 == 1)
}

/// Those flags.
pub(crate) fn claim_to(claim: Claim) -> u64 {
    u64::from(claim.bits()) << 1 | 1
}

/// The payload of GET_CAPACITY.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    /// In bytes.
    pub block_size: u32,
    /// The size, or all ones if it is not known.
    pub blocks: u64,
}

impl Capacity {
    /// Reads the payload.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let ([first, blocks], _) = <[U64; 2]>::read_from_prefix(bytes).ok()?;
        Some(Self { block_size: (first.get() >> 32) as u32, blocks: blocks.get() })
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> [u8; 16] {
        zerocopy::transmute!([u64::from(self.block_size) << 32, self.blocks].map(U64::new))
    }
}

/// The start of the payload of GET_EFI and SET_EFI. The disk's bytes follow it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EfiHeader {
    /// Where they start.
    pub block: u64,
    /// How many there are.
    pub len: u64,
}

impl EfiHeader {
    /// Its own length.
    pub const LEN: usize = 16;

    /// Reads the header.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let ([block, len], _) = <[U64; 2]>::read_from_prefix(bytes).ok()?;
        Some(Self { block: block.get(), len: len.get() })
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        zerocopy::transmute!([self.block, self.len].map(U64::new))
    }
}

/// The start of the payload of SCSICMD. In a reply, the last three lengths are the amounts used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ScsiHeader {
    /// The command's SCSI status.
    pub status: u8,
    /// The SCSI status of fetching the sense data.
    pub sense_status: u8,
    /// The task attribute, priority, command reference number, timeout and options, as they came.
    pub options: [u8; 14],
    /// The length of the command.
    pub cdb_len: u64,
    /// The room for sense data.
    pub sense_len: u64,
    /// The room for data from the disk.
    pub data_in_len: u64,
    /// The length of the data for the disk.
    pub data_out_len: u64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ScsiLayout {
    status: u8,
    sense_status: u8,
    options: [u8; 14],
    lengths: [U64; 4],
}

impl ScsiHeader {
    /// Its own length.
    pub const LEN: usize = 48;

    /// Reads the header.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (ScsiLayout { status, sense_status, options, lengths }, _) =
            ScsiLayout::read_from_prefix(bytes).ok()?;
        let [cdb_len, sense_len, data_in_len, data_out_len] = lengths.map(U64::get);
        Some(Self { status, sense_status, options, cdb_len, sense_len, data_in_len, data_out_len })
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let Self { status, sense_status, options, .. } = *self;
        let lengths = self.lengths().map(U64::new);
        zerocopy::transmute!(ScsiLayout { status, sense_status, options, lengths })
    }

    /// Where a request's command, sense data, data in and data out lie, if all fit in `len` bytes.
    pub fn areas(&self, len: usize) -> Option<[Range<usize>; 4]> {
        let (mut areas, mut start) = ([const { 0..0 }; 4], Self::LEN);
        for (area, length) in areas.iter_mut().zip(self.lengths()) {
            let end = start.checked_add(length.try_into().ok()?).filter(|end| *end <= len)?;
            *area = start..end;
            start = end.checked_next_multiple_of(8)?.min(len);
        }
        Some(areas)
    }

    fn lengths(&self) -> [u64; 4] {
        [self.cdb_len, self.sense_len, self.data_in_len, self.data_out_len]
    }
}
