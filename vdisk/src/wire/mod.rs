//! The vDisk protocol's bytes (VIO specification, 1.1.5), in the form that real peers use.
//!
//! Parsing takes anything that holds its fields, and keeps codes that it does not know.

mod payload;

use std::fmt;

use ldoms_ldc::Cookie;
use ldoms_vio::wire::{Attributes, Version};
pub use payload::{Capacity, EfiHeader, ScsiHeader, device_id_from, geometry_from, vtoc_from};
pub(crate) use payload::{claim_from, claim_to, device_id_to, geometry_to, vtoc_to};
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{DiskError, Media};

/// The first version.
pub const V1_0: Version = Version::new(1, 0);
/// Adds the media type, SCSI commands, reset, access rights and the capacity.
pub const V1_1: Version = Version::new(1, 1);
/// Adds the physical block size.
pub const V1_2: Version = Version::new(1, 2);

/// What a request asks for. It displays as the specification's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Operation(pub u8);

impl Operation {
    /// Reads blocks.
    pub const BREAD: Self = Self(0x01);
    /// Writes blocks.
    pub const BWRITE: Self = Self(0x02);
    /// Makes earlier writes durable.
    pub const FLUSH: Self = Self(0x03);
    /// Asks whether the write cache is on.
    pub const GET_WCE: Self = Self(0x04);
    /// Turns the write cache on or off.
    pub const SET_WCE: Self = Self(0x05);
    /// Reads the Sun label's table of contents.
    pub const GET_VTOC: Self = Self(0x06);
    /// Writes a Sun label.
    pub const SET_VTOC: Self = Self(0x07);
    /// Reads the geometry.
    pub const GET_DISKGEOM: Self = Self(0x08);
    /// Sets the geometry for the next label.
    pub const SET_DISKGEOM: Self = Self(0x09);
    /// Runs a SCSI command.
    pub const SCSICMD: Self = Self(0x0a);
    /// Reads the device id.
    pub const GET_DEVID: Self = Self(0x0b);
    /// Reads part of a GPT.
    pub const GET_EFI: Self = Self(0x0c);
    /// Writes part of a GPT.
    pub const SET_EFI: Self = Self(0x0d);
    /// Resets the disk.
    pub const RESET: Self = Self(0x0e);
    /// Asks whether this client may use the disk.
    pub const GET_ACCESS: Self = Self(0x0f);
    /// Takes or gives up exclusive access.
    pub const SET_ACCESS: Self = Self(0x10);
    /// Measures the disk.
    pub const GET_CAPACITY: Self = Self(0x11);

    const NAMES: &str = "BREAD BWRITE FLUSH GET_WCE SET_WCE GET_VTOC SET_VTOC GET_DISKGEOM \
        SET_DISKGEOM SCSICMD GET_DEVID GET_EFI SET_EFI RESET GET_ACCESS SET_ACCESS GET_CAPACITY";

    /// Whether the server reads the request's buffer.
    #[inline]
    pub fn sends_data(self) -> bool {
        Operations::SENDING.contains(self)
    }

    /// Whether the server fills the request's buffer.
    #[inline]
    pub fn returns_data(self) -> bool {
        Operations::RETURNING.contains(self)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_sub(1).and_then(|index| Self::NAMES.split(' ').nth(index.into())) {
            Some(name) => f.write_str(name),
            None => write!(f, "operation {:#04x}", self.0),
        }
    }
}

/// A set of operations: bit `n` stands for code `n`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Operations(pub u64);

impl Operations {
    pub(crate) const ALL: Self = Self(0x3fffe);
    pub(crate) const SINCE_1_1: Self = {
        use Operation as O;
        Self::of(&[O::SCSICMD, O::RESET, O::GET_ACCESS, O::SET_ACCESS, O::GET_CAPACITY])
    };
    /// What a read-only export does not offer.
    pub(crate) const WRITING: Self = {
        use Operation as O;
        Self::of(&[O::BWRITE, O::FLUSH, O::SET_WCE, O::SET_VTOC, O::SET_DISKGEOM, O::SET_EFI])
    };
    const SENDING: Self = {
        use Operation as O;
        let others = Self::of(&[O::SCSICMD, O::GET_EFI, O::SET_ACCESS]);
        Self(Self::WRITING.without(Self::of(&[O::FLUSH])).0 | others.0)
    };
    const RETURNING: Self = {
        use Operation as O;
        Self::ALL.without(Self::WRITING).without(Self::of(&[O::RESET, O::SET_ACCESS]))
    };

    pub(crate) const fn of(operations: &[Operation]) -> Self {
        match operations {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << first.0 | Self::of(rest).0),
        }
    }

    pub(crate) const fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    /// Whether `operation` is in the set.
    #[inline]
    pub fn contains(self, operation: Operation) -> bool {
        self.0.checked_shr(operation.0.into()).is_some_and(|bits| bits & 1 == 1)
    }

    /// The members, in the order of their codes.
    pub fn iter(self) -> impl Iterator<Item = Operation> {
        (1..64).map(Operation).filter(move |operation| self.contains(*operation))
    }
}

/// How a request ended: 0, or an error number of Solaris's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// Success.
    pub const OK: Self = Self(0);
    /// The store failed, or the slice does not exist.
    pub const EIO: Self = Self(5);
    /// Another client has reserved the disk.
    pub const EACCES: Self = Self(13);
    /// The request makes no sense.
    pub const EINVAL: Self = Self(22);
    /// The storage behind the disk is full.
    pub const ENOSPC: Self = Self(28);
    /// The disk is read-only.
    pub const EROFS: Self = Self(30);
    /// The export does not offer the operation.
    pub const ENOTSUP: Self = Self(48);
    /// What a client puts in a ring descriptor until the server has answered.
    pub const PENDING: Self = Self(u32::MAX);

    /// Whether this is how some server says "not supported": Solaris's has two ways, and OpenBSD's
    /// and Oracle Linux's use their own numbers.
    pub fn is_unsupported(self) -> bool {
        matches!(self.0, 25 | 48 | 91 | 524)
    }
}

impl From<&DiskError> for Status {
    fn from(error: &DiskError) -> Self {
        match error {
            DiskError::OutOfRange | DiskError::Misaligned => Self::EINVAL,
            DiskError::ReadOnly => Self::EROFS,
            DiskError::Unsupported => Self::ENOTSUP,
            DiskError::Conflict => Self::EACCES,
            DiskError::NoSpace(_) => Self::ENOSPC,
            DiskError::Io(_) => Self::EIO,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::OK => "success",
            Self::EIO => "I/O error",
            Self::EACCES => "reserved by another client",
            Self::EINVAL => "invalid request",
            Self::ENOSPC => "the storage is full",
            Self::EROFS => "read-only",
            Self::PENDING => "not answered",
            _ if self.is_unsupported() => "not supported",
            _ => "error",
        };
        write!(f, "{meaning} (status {})", self.0)
    }
}

/// The body of ATTR_INFO. A client fills in only the mode, the block size and the transfer limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct DiskAttributes {
    /// [`RING`](Self::RING) or [`IN_BAND`](Self::IN_BAND).
    pub mode: u8,
    /// [`DISK`](Self::DISK) or [`SLICE`](Self::SLICE).
    pub kind: u8,
    /// From 1.1: 1 for a fixed disk, 2 for a CD, 3 for a DVD.
    pub media: u8,
    /// In bytes.
    pub block_size: u32,
    /// What the server offers.
    pub operations: Operations,
    /// The size, or all ones if it is not known.
    pub blocks: u64,
    /// The longest transfer, in blocks; in bytes if the block size is 0.
    pub max_transfer: u64,
    /// From 1.2, in bytes.
    pub physical_block_size: u32,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct AttributesLayout {
    mode: u8,
    kind: u8,
    media: u8,
    reserved: u8,
    block_size: U32,
    operations: U64,
    blocks: U64,
    max_transfer: U64,
    physical_block_size: U32,
    spare: [u8; 12],
}

impl DiskAttributes {
    /// The mode in which descriptors travel in messages.
    pub const IN_BAND: u8 = 2;
    /// The mode in which they lie in a ring.
    pub const RING: u8 = 3;
    /// The kind of export that is one slice, with no label.
    pub const SLICE: u8 = 1;
    /// The kind of export that is a whole disk.
    pub const DISK: u8 = 2;
    const MEDIA: [(Media, u8); 3] = [(Media::Fixed, 1), (Media::Cd, 2), (Media::Dvd, 3)];

    /// Reads the attributes.
    pub fn parse(bytes: &Attributes) -> Self {
        let layout: AttributesLayout = zerocopy::transmute!(*bytes);
        Self {
            mode: layout.mode,
            kind: layout.kind,
            media: layout.media,
            block_size: layout.block_size.get(),
            operations: Operations(layout.operations.get()),
            blocks: layout.blocks.get(),
            max_transfer: layout.max_transfer.get(),
            physical_block_size: layout.physical_block_size.get(),
        }
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> Attributes {
        zerocopy::transmute!(AttributesLayout {
            mode: self.mode,
            kind: self.kind,
            media: self.media,
            block_size: self.block_size.into(),
            operations: self.operations.0.into(),
            blocks: self.blocks.into(),
            max_transfer: self.max_transfer.into(),
            physical_block_size: self.physical_block_size.into(),
            ..Default::default()
        })
    }

    /// The longest transfer, in bytes.
    pub fn max_transfer_bytes(&self) -> u64 {
        self.max_transfer.saturating_mul(self.block_size.max(1).into())
    }

    pub(crate) fn media_code(media: Media) -> u8 {
        Self::MEDIA.iter().find(|known| known.0 == media).map_or(0, |known| known.1)
    }

    pub(crate) fn medium(&self) -> Media {
        Self::MEDIA.iter().find(|known| known.1 == self.media).map_or(Media::Fixed, |known| known.0)
    }
}

/// A request, as it follows a ring descriptor's header or an in-band message's handle. Its
/// cookies come right after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Descriptor {
    /// The client's own number for it.
    pub id: u64,
    /// What to do.
    pub operation: Operation,
    /// The slice that the offset counts from, or [`ABSOLUTE`](Self::ABSOLUTE).
    pub slice: u8,
    /// The server's answer.
    pub status: Status,
    /// In blocks.
    pub offset: u64,
    /// In bytes, although the specification says blocks. The server leaves the bytes moved here.
    pub size: u64,
    /// The number of cookies. It may be stale when the size is 0.
    pub cookie_count: u32,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DescriptorLayout {
    id: U64,
    operation: u8,
    slice: u8,
    reserved: [u8; 2],
    status: U32,
    offset: U64,
    size: U64,
    cookie_count: U32,
    spare: [u8; 4],
}

impl Descriptor {
    /// The length without cookies.
    pub const LEN: usize = 40;
    /// The slice number of an offset from the start of the disk.
    pub const ABSOLUTE: u8 = 0xff;
    /// Where the part starts that a server may change: see [`answer`](Self::answer).
    pub(crate) const ANSWER_AT: usize = 8;

    /// Reads a request.
    #[inline]
    pub fn parse(bytes: &[u8; Self::LEN]) -> Self {
        let layout: DescriptorLayout = zerocopy::transmute!(*bytes);
        Self {
            id: layout.id.get(),
            operation: Operation(layout.operation),
            slice: layout.slice,
            status: Status(layout.status.get()),
            offset: layout.offset.get(),
            size: layout.size.get(),
            cookie_count: layout.cookie_count.get(),
        }
    }

    /// The bytes to send.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        zerocopy::transmute!(DescriptorLayout {
            id: self.id.into(),
            operation: self.operation.0,
            slice: self.slice,
            status: self.status.0.into(),
            offset: self.offset.into(),
            size: self.size.into(),
            cookie_count: self.cookie_count.into(),
            ..Default::default()
        })
    }

    /// The whole words that hold the status and the size, since a hypercall copies no less.
    #[inline]
    pub(crate) fn answer(&self) -> [u8; 24] {
        *self.to_bytes()[Self::ANSWER_AT..].first_chunk().expect("it lies inside")
    }

    /// How many bytes of cookies the request uses.
    #[inline]
    pub(crate) fn cookies_len(&self) -> usize {
        let count = if self.size == 0 { 0 } else { self.cookie_count as usize };
        count.saturating_mul(size_of::<Cookie>())
    }
}

#[cfg(test)]
mod tests;
