//! The descriptors of a network channel, in its three layouts.

use ldoms_ldc::Cookie;
use ldoms_vio::ring::HEADER_SIZE;
use ldoms_vnet::wire::{Attributes, Buffer, DataDescriptor, Extension, RING_PAD, transfer_mode};

use super::{Context, Fields};

pub(super) const IN_BAND_SIZE: usize = size_of::<Buffer>();
pub(in crate::trace) const RX_DESCRIPTOR_SIZE: usize = size_of::<DataDescriptor>();
pub(in crate::trace) const TX_DESCRIPTOR_SIZE: usize = HEADER_SIZE + size_of::<Buffer>();
/// From protocol 1.7.
pub(in crate::trace) const EXTENDED_DESCRIPTOR_SIZE: usize =
    TX_DESCRIPTOR_SIZE + size_of::<Extension>();

pub(super) fn is_descriptor_size(size: usize) -> bool {
    [RX_DESCRIPTOR_SIZE, TX_DESCRIPTOR_SIZE, EXTENDED_DESCRIPTOR_SIZE].contains(&size)
}

/// Whether attributes announce a descriptor ring.
pub(in crate::trace) fn wants_ring(attributes: &Attributes, context: &Context) -> bool {
    let mode = attributes.transfer_mode;
    if context.may_have(2) {
        mode & transfer_mode::RING != 0
    } else {
        mode == transfer_mode::OLD_RING
    }
}

/// Where a frame is.
pub(in crate::trace) struct FrameDescriptor {
    pub(in crate::trace) len: u64,
    /// Where the frame starts in the cookies or, in RX_DRING_DATA mode, in the data area.
    pub(in crate::trace) offset: u64,
    /// `None` in RX_DRING_DATA mode.
    pub(in crate::trace) cookie_count: Option<u32>,
    pub(in crate::trace) cookies: Vec<Cookie>,
    pub(in crate::trace) extension: Option<Extension>,
}

impl FrameDescriptor {
    pub(in crate::trace) fn in_ring(bytes: &[u8]) -> Self {
        if bytes.len() == RX_DESCRIPTOR_SIZE {
            let DataDescriptor { len, offset, .. } = bytes.view();
            let (len, offset) = (len.get().into(), offset.get());
            return Self { len, offset, cookie_count: None, cookies: Vec::new(), extension: None };
        }
        let extension = (bytes.len() >= EXTENDED_DESCRIPTOR_SIZE)
            .then(|| bytes.tail(TX_DESCRIPTOR_SIZE).view());
        Self { offset: RING_PAD as u64, extension, ..Self::in_band(bytes.tail(HEADER_SIZE)) }
    }

    pub(in crate::trace) fn in_band(bytes: &[u8]) -> Self {
        let buffer: Buffer = bytes.view();
        Self {
            len: buffer.len.get().into(),
            offset: 0,
            cookie_count: Some(bytes.u32_at(4)),
            cookies: buffer.cookies().unwrap_or_default().to_vec(),
            extension: None,
        }
    }
}
