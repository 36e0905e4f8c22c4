//! Where each field is. A struct ends with its last field; the padding is added on sending.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Dds, DeviceClass, ProcessingState, RingData, RingRegistration, Version};

/// An end index of -1.
const OPEN_END: u32 = u32::MAX;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Tag {
    pub(super) kind: u8,
    pub(super) subtype: u8,
    pub(super) envelope: U16,
    pub(super) sid: U32,
}

const _: () = assert!(size_of::<Tag>() == 8);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct VersionBody {
    pub(super) major: U16,
    pub(super) minor: U16,
    pub(super) class: u8,
}

const _: () = assert!(size_of::<VersionBody>() == 5);

impl VersionBody {
    pub(super) fn new(version: Version, class: DeviceClass) -> Self {
        Self { major: version.major.into(), minor: version.minor.into(), class: class.0 }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RingHead {
    pub(super) ident: U64,
    pub(super) count: U32,
    pub(super) descriptor_size: U32,
    pub(super) options: U16,
    reserved: [u8; 2],
    pub(super) cookie_count: U32,
}

const _: () = assert!(size_of::<RingHead>() == 24);

impl RingHead {
    pub(super) fn new(ident: u64, ring: &RingRegistration) -> Self {
        Self {
            ident: ident.into(),
            count: ring.count.into(),
            descriptor_size: ring.descriptor_size.into(),
            options: ring.options.bits().into(),
            reserved: [0; 2],
            cookie_count: (ring.cookies.len() as u32).into(),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct DataAreaHead {
    pub(super) cookie_count: U32,
    pub(super) size: U32,
}

const _: () = assert!(size_of::<DataAreaHead>() == 8);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct DdsHead {
    pub(super) class: u8,
    pub(super) subclass: u8,
    pub(super) reserved: [u8; 2],
    pub(super) request_id: U32,
}

const _: () = assert!(size_of::<DdsHead>() == 8);

impl DdsHead {
    pub(super) fn new(dds: &Dds) -> Self {
        Self {
            class: dds.class,
            subclass: dds.subclass,
            reserved: [0; 2],
            request_id: dds.request_id.into(),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RingDataBody {
    sequence: U64,
    ident: U64,
    start: U32,
    end: U32,
    state: u8,
}

const _: () = assert!(size_of::<RingDataBody>() == 25);

impl RingDataBody {
    #[inline]
    pub(super) fn new(data: &RingData) -> Self {
        Self {
            sequence: data.sequence.into(),
            ident: data.ident.into(),
            start: data.start.into(),
            end: data.end.unwrap_or(OPEN_END).into(),
            state: data.state.0,
        }
    }
}

impl From<RingDataBody> for RingData {
    #[inline]
    fn from(body: RingDataBody) -> Self {
        Self {
            sequence: body.sequence.get(),
            ident: body.ident.get(),
            start: body.start.get(),
            end: Some(body.end.get()).filter(|end| *end != OPEN_END),
            state: ProcessingState(body.state),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct InBandHead {
    pub(super) sequence: U64,
    pub(super) handle: U64,
}

const _: () = assert!(size_of::<InBandHead>() == 16);
